"""The observations of a Dataset, from all their sources, as one table."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from .._ensemble.grid.names import read_as_text
from .._ensemble.grid.without_space import OWN_OPERATOR, ROWS_OF
from .._ensemble.vertical.levels import Vertical
from .._formats.tables.columns import DATUM, Columns, bare, texts
from .._formats.tables.level_names import SURFACE, datum_of, kind_of_level
from .._geometry import units
from .._time.clock import Times
from .tables import sources
from .tables.level_columns import Levels, levels_along, stated_datums
from .tables.reading import Reading
from .tables.surroundings import Surroundings

_Known = TypeVar("_Known")
_OF_THE_SURFACE, _DECIBAR = re.compile("(sea_)?surface_"), units.unit("dbar")


@dataclass(eq=False)
class ObsTable:
    """The observations, with an array for each column. A `subset` has `rows` of the whole."""

    whole: pandas.DataFrame  # as the user knows it, for the feedback and for their own functions
    parts: list[Columns]  # of the whole, one for each source
    values: Array  # NaN for missing
    std: Array
    kind_names: list[str]  # the texts in the whole column `variable`, if there is one
    kinds: Array  # each row's index in `kind_names`
    numbers: dict[str, Array]  # the columns that may give a place, by their bare names
    units: dict[str, Array]  # of each row, since files may differ; "" for none
    times: Times
    standard_names: Array  # of each row; "" for none
    at_the_surface: Array  # whether a row with no level is at the surface
    flagged: Array
    of_products: Array  # whether a row is from a data product, which may have extra variables
    withheld: Array
    outside_window: Array  # -1 for before the analysis's time window, and 1 for after
    steps: Array  # from the end of a run's window to each row's own time: 0 or fewer
    named_by: tuple[str, ...] = ()  # the bare headings of the columns that have a state's names
    own_operator: bool = False
    rows: Array | slice = field(default_factory=lambda: slice(None))
    _entire: "ObsTable | None" = None  # as it was read, if this is a subset or has been converted
    _kept: dict[object, object] = field(default_factory=dict)  # the cache of `once`

    @property
    def frame(self) -> pandas.DataFrame:
        return self.whole if isinstance(self.rows, slice) else self.whole.iloc[self.rows]

    @property
    def entire(self) -> "ObsTable":
        return self._entire or self

    @functools.cached_property
    def surroundings(self) -> Surroundings:
        """The positions, depths and pressures of the `entire` table."""
        return Surroundings.of(self.parts)

    def kept(self, function: Callable[["ObsTable"], Array]) -> Array:
        """Cache a function's result, which must describe the `entire` table, for the run."""
        return self.once(function, lambda: function(self))

    def once(self, key: object, make: Callable[[], _Known]) -> _Known:
        if key not in self._kept:
            self._kept[key] = make()
        return cast(_Known, self._kept[key])

    def with_values(self, values: Array, std: Array) -> "ObsTable":
        return replace(self, values=values, std=std, _entire=self.entire)

    def subset(self, rows: Array) -> "ObsTable":
        each: tuple[str, ...] = "values", "std", "kinds", "standard_names", "at_the_surface"
        each += "flagged", "of_products", "withheld", "outside_window", "steps"
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in each},
            numbers={name: own[rows] for name, own in self.numbers.items()},
            units={name: own[rows] for name, own in self.units.items()},
            times=self.times._replace(values=self.times.values[rows]),
            rows=rows if isinstance(self.rows, slice) else self.rows[rows],
            _entire=self.entire,
        )

    def assimilated(self) -> "ObsTable":
        """Return the table without withheld observations, and variables that only they observe."""
        if not self.entire.withheld.any():
            return self
        own, kept = self.subset(np.flatnonzero(~self.withheld)), self.kept(_assimilated_kinds)
        if self.kind_names and len(kept):
            places = np.zeros(len(self.kind_names), np.int64)
            places[kept] = np.arange(len(kept))
            own.kind_names, own.kinds = [self.kind_names[n] for n in kept], places[own.kinds]
        return own

    def cells(self, name: str) -> Array | None:
        """Return a position column's cells as given, by its bare heading; or None."""

        def of_the_whole() -> Array:
            each = []
            for own in self.parts:
                found = [heading for heading in own.stated if bare(heading) == name]
                heading = own.headings.get(name, found[0] if found else None)
                each.append(own.cells(heading) if heading else np.full(len(own.flagged), None))
            return _all([own.astype(object) for own in each])

        if name not in (*self.numbers, *self.named_by):
            return None
        return self.once(("cells", name), of_the_whole)[self.rows]

    def levels(self, vertical: Vertical) -> Levels | None:
        """Return the levels along this vertical coordinate, or None if no column gives them."""
        if (key := str(vertical)) not in self._kept:
            each = [levels_along(columns, vertical) for columns in self.parts]
            self._kept[key] = _joined(each, self.parts) if any(each) else None
        if not (found := cast(Levels | None, self._kept[key])):
            return None
        return Levels(found.values[self.rows], found.datums[self.rows], found.headings)

    @property
    def hints(self) -> set[str]:
        """What helps to interpret the state: the columns, variables, level kinds and datums."""
        found = {*self.numbers, *self.named_by, *(ROWS_OF + n.casefold() for n in self.kind_names)}
        found |= {OWN_OPERATOR} if self.own_operator else set()
        for columns in (own for own in self.parts if own.words(DATUM) is not None):
            found |= {f"from the {datum}" for datum in pandas.unique(stated_datums(columns))}
        for heading, stated in (own for columns in self.parts for own in columns.stated.items()):
            if (kind := kind_of_level(heading, stated)) == "pressure":
                found.add(kind)
            elif kind or (kind == "" and units.kind_of(stated["units"]) == "length"):
                found |= {"length", f"from the {datum_of(heading, stated)}"}
            found |= {f"from the {SURFACE}"} if units.unit(stated["units"]) == _DECIBAR else set()
        return found


def _assimilated_kinds(table: ObsTable) -> Array:
    return pandas.unique(table.entire.kinds[~table.entire.withheld])


def _joined(each: list[Levels | None], parts: list[Columns]) -> Levels:
    counts = (len(columns.data["value"]) for columns in parts)
    filled = [
        own or Levels(np.full(n, np.nan), np.full(n, "", object), [])
        for own, n in zip(each, counts)
    ]
    values, datums, headings = zip(*filled)
    return Levels(_all(values), _all(datums), [name for own in headings for name in own])


def _all(each: Sequence[Array]) -> Array:
    return np.concatenate(each) if len(each) > 1 else each[0]


def _at_the_surface(columns: Columns) -> Array:
    """Whether each observation is at the surface, by its standard name or its datum."""
    names, datums = columns.standard_names, stated_datums(columns)
    if not (names.strides[0] or datums.strides[0] or names[0]):
        return np.broadcast_to(False, len(names))
    surface = [own for own in pandas.unique(names) if _OF_THE_SURFACE.match(own)]
    return pandas.Series(names).isin(surface).to_numpy() | (datums == SURFACE)


def _units_of(columns: Columns, name: str) -> Array:
    """A column `unit` gives that of each row's value and error."""
    own = np.broadcast_to(np.array(columns.units.get(name, ""), object), len(columns.data["value"]))
    each = columns.words("unit", "units") if name in ("value", "std") else None
    if each is None:
        return own
    each = texts(each)
    for given in set(each) if name == "value" else ():
        if units.conversion(given, own[0], f"{columns.path}: a row", "value") != (1, 0):
            raise ValueError(
                f"{columns.path}: value is in {own[0]}, but its column unit has {given}"
            )
    return own if units.is_declared(own[0]) else each


def names_in(dataset: xarray.Dataset) -> set[str]:
    return {str(name).lower() for name in (*dataset.variables, *dataset.sizes)}


def table_for(
    given: sources.Sources, dataset: xarray.Dataset, reading: Reading, own_operator: bool = False
) -> ObsTable:
    names, as_text = names_in(dataset), read_as_text(dataset)
    opened = sources.opened(given, names, reading, not own_operator, as_text)
    parts = sources.checked(opened, reading, None if own_operator else names)
    each, counts = [part.columns for part in parts], [len(part.present) for part in parts]
    kinds = [own.kinds for own in each if own.kinds is not None]
    if 0 < len(kinds) < len(parts):
        raise ValueError("all the tables or none must have a column 'variable'")
    numbers, declared = {}, {}
    for name in dict.fromkeys(name for columns in each for name in columns.data):
        own = [columns.data.get(name, np.full(n, np.nan)) for columns, n in zip(each, counts)]
        numbers[name] = _all(own)
        declared[name] = _all([_units_of(columns, name) for columns in each])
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
        standard_names=_all([own.standard_names for own in each]),
        at_the_surface=_all(list(map(_at_the_surface, each))),
        flagged=np.concatenate([own.flagged for own in each]),
        of_products=np.repeat([bool(own.note("product")) for own in each], counts),
        withheld=np.broadcast_to(False, len(none)),
        outside_window=none,
        steps=none,
        named_by=tuple(sorted(as_text & {bare(heading) for own in each for heading in own.stated})),
        own_operator=own_operator,
    )
