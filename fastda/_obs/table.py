"""The observations of a Dataset, from all their sources, as one table."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from .._ensemble.vertical.levels import Vertical
from .._formats.tables.columns import Columns, texts
from .._formats.tables.level_names import kind_of_level
from .._geometry import units
from .._time.clock import Times
from .tables import sources
from .tables.level_columns import levels_along
from .tables.reading import Reading


@dataclass(eq=False)
class ObsTable:
    """The rows as columns of arrays. It may be a `subset`, which has these `rows` of the whole."""

    whole: pandas.DataFrame  # as the user knows it, for the feedback and for their own functions
    parts: list[Columns]  # of the whole, one for each source
    values: Array  # NaN for missing
    std: Array
    kind_names: list[str]  # the texts in the whole column `variable`, if there is one
    kinds: Array  # which of those
    numbers: dict[str, Array]  # the columns that may give a place, by their bare names
    units: dict[str, Array]  # of each row, since files may differ; "" for none
    times: Times
    flagged: Array
    of_products: Array
    outside_window: Array  # -1 for before that of the analysis, and 1 for after
    steps: Array  # from the end of a run's window to each row's own time: 0 or fewer
    rows: Array | slice = field(default_factory=lambda: slice(None))
    _levels: dict[str, tuple[Array | None, list[str]]] = field(default_factory=dict)

    @property
    def frame(self) -> pandas.DataFrame:
        return self.whole if isinstance(self.rows, slice) else self.whole.iloc[self.rows]

    def subset(self, rows: Array) -> "ObsTable":
        each = "values", "std", "kinds", "flagged", "of_products", "outside_window", "steps"
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in each},
            numbers={name: own[rows] for name, own in self.numbers.items()},
            units={name: own[rows] for name, own in self.units.items()},
            times=self.times._replace(values=self.times.values[rows]),
            rows=rows if isinstance(self.rows, slice) else self.rows[rows],
        )

    def levels(self, vertical: Vertical) -> tuple[Array | None, list[str]]:
        """In its terms, if any column tells them; and the headings of those columns."""
        if (key := str(vertical)) not in self._levels:
            each, headings = zip(*(levels_along(columns, vertical) for columns in self.parts))
            filled = [
                np.nan * columns.data["value"] if own is None else own
                for own, columns in zip(each, self.parts)
            ]
            found = None if all(own is None for own in each) else np.concatenate(filled)
            self._levels[key] = found, [heading for own in headings for heading in own]
        found, used = self._levels[key]
        return None if found is None else found[self.rows], used

    @property
    def hints(self) -> set[str]:
        """Its columns, and the kinds of its levels."""
        found = set(self.numbers)
        for heading, stated in (own for columns in self.parts for own in columns.stated.items()):
            if (kind := kind_of_level(heading, stated)) == "pressure":
                found.add(kind)
            elif kind or (kind == "" and units.kind_of(stated["units"]) == "length"):
                found.add("length")
        return found


def _units_of(columns: Columns, name: str) -> Array:
    """A column `unit` gives that of each row's value and error."""
    own = np.broadcast_to(np.array(columns.units.get(name, ""), object), len(columns.data["value"]))
    each = columns.words("unit", "units") if name in ("value", "std") else None
    if each is None:
        return own
    each = texts(each)
    for given in set(each) if name == "value" else ():
        if units.conversion(given, own[0], f"{columns.path}: a row", "value") != (1, 0):
            raise ValueError(f"{columns.path}: value is in {own[0]}, but a row's unit is {given}")
    return own if own[0] else each


def names_in(dataset: xarray.Dataset) -> set[str]:
    return {str(name).lower() for name in (*dataset.variables, *dataset.sizes)}


def table_for(
    given: sources.Sources, dataset: xarray.Dataset, reading: Reading, own_operator: bool = False
) -> ObsTable:
    opened = sources.opened(given, names := names_in(dataset), reading, not own_operator)
    parts = sources.checked(opened, reading, None if own_operator else names)
    each, counts = [part.columns for part in parts], [len(part.present) for part in parts]
    kinds = [own.kinds for own in each if own.kinds is not None]
    if 0 < len(kinds) < len(parts):
        raise ValueError("all the tables or none must have a column 'variable'")
    numbers, declared = {}, {}
    for name in dict.fromkeys(name for columns in each for name in columns.data):
        own = [columns.data.get(name, np.full(n, np.nan)) for columns, n in zip(each, counts)]
        numbers[name] = np.concatenate(own) if len(own) > 1 else own[0]
        stated = [_units_of(columns, name) for columns in each]
        declared[name] = np.concatenate(stated) if len(own) > 1 else stated[0]
    frames = [columns.frame if columns.given is None else columns.given for columns in each]
    none = np.broadcast_to(0, sum(counts))
    codes, named = pandas.factorize(np.concatenate(kinds)) if kinds else (none, [])
    return ObsTable(
        whole=frames[0] if len(parts) == 1 else pandas.concat(frames, ignore_index=True),
        parts=each,
        values=numbers.pop("value"),
        std=numbers.pop("std"),
        kind_names=list(named),
        kinds=codes,
        numbers=numbers,
        units=declared,
        times=parts[0].times._replace(values=np.concatenate([own.times.values for own in parts])),
        flagged=np.concatenate([own.flagged for own in each]),
        of_products=np.repeat([bool(own.note("product")) for own in each], counts),
        outside_window=none,
        steps=none,
    )
