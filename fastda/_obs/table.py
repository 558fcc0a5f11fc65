"""The observations of a Dataset, from all their sources, as one table."""

from dataclasses import dataclass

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
    frame: pandas.DataFrame  # as the user knows it, for the feedback and for their own functions
    values: Array  # NaN for missing
    std: Array
    kinds: Array | None  # the text of the column `variable`
    numbers: dict[str, Array]  # the columns that may give a place, by their bare names
    units: dict[str, Array]  # of each row, since files may differ; "" for none
    times: Times
    parts: list[Columns]
    outside_window: Array  # -1 for before that of a forecast of one time, and 1 for after

    @property
    def flagged(self) -> Array:
        return np.concatenate([own.flagged for own in self.parts])

    @property
    def of_products(self) -> Array:
        return np.repeat(
            [bool(own.note("product")) for own in self.parts],
            [len(own.flagged) for own in self.parts],
        )

    def levels(self, vertical: Vertical) -> tuple[Array | None, list[str]]:
        """In its terms, if any column tells them; and the headings of those columns."""
        each, headings = zip(*(levels_along(columns, vertical) for columns in self.parts))
        if all(own is None for own in each):
            return None, []
        filled = [
            np.nan * columns.data["value"] if own is None else own
            for own, columns in zip(each, self.parts)
        ]
        return np.concatenate(filled), [heading for own in headings for heading in own]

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

    def kind_names(self) -> set[str]:
        return set() if self.kinds is None else set(pandas.unique(self.kinds))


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
    return ObsTable(
        frames[0] if len(parts) == 1 else pandas.concat(frames, ignore_index=True),
        numbers.pop("value"),
        numbers.pop("std"),
        np.concatenate(kinds) if kinds else None,
        numbers,
        declared,
        parts[0].times._replace(values=np.concatenate([part.times.values for part in parts])),
        each,
        np.broadcast_to(0, sum(counts)),
    )
