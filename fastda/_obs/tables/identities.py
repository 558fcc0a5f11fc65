"""The type and the station of each of a table's rows, and which rows are withheld."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.layout import Layout, option
from ..._errors import warn
from ..._formats.tables.columns import Columns, bare, texts
from ..._formats.tables.level_names import kind_of_level
from .. import stations
from ..table import ObsTable

_USUAL_PLACES = ("lon", "lat"), ("x", "y", "index")


def column_of(parts: Sequence[Columns], name: str, heading: str | None) -> Array | None:
    """The text of the column for this option of a `Layout`, which by default has its name."""
    each = []
    for columns in parts:
        wanted = heading or name
        found = [own for own in columns.stated if own == wanted]
        found = found or [own for own in columns.stated if bare(own) == bare(wanted)]
        each.append(texts(columns.cells(found[0])) if found else None)
    if all(own is None for own in each):
        if heading:
            raise ValueError(
                f"{option(name)} names {heading!r}, but the table's columns are "
                f"{', '.join(parts[0].stated)}"
            )
        return None
    empty = (np.full(len(columns.data["value"]), "", object) for columns in parts)
    return np.concatenate([none if own is None else own for own, none in zip(each, empty)])


def place_names(table: ObsTable) -> list[str]:
    """Of the columns that tell stations apart. The levels of a profile are one station."""
    for usual in _USUAL_PLACES:
        if names := [name for name in usual if name in table.numbers]:
            return names
    across = [name for name in table.numbers if kind_of_level(name, {"units": ""}) is None]
    return across or list(table.numbers)


class Identities:
    """Of a whole table. `variables` are the names of its `kinds`."""

    def __init__(
        self, table: ObsTable, layout: Layout, variables: Sequence[str], kinds: Array
    ) -> None:
        self.type_names, self.types = list(variables), kinds
        if (given := column_of(table.parts, "obs_type", layout.obs_type)) is not None:
            given = np.where(given == "", np.array(variables, object)[kinds], given)
            self.types, names = pandas.factorize(given)
            self.type_names = list(names)
        self.axes = place_names(table)
        places = (table.numbers[n] % 360 if n == "lon" else table.numbers[n] for n in self.axes)
        of_kinds = stations.keys_of_names(name.casefold() for name in table.kind_names or [""])
        self.stations = stations.keys_of_places(of_kinds[table.kinds], places)
        self.names = column_of(table.parts, "station", layout.station)
        if self.names is not None:
            codes, distinct = pandas.factorize(self.names)
            named = stations.keys_of_names(distinct)[codes]
            self.stations = np.where(self.names == "", self.stations, named)


def mark_withheld(table: ObsTable, layout: Layout, seed: int, variables: Collection[str]) -> None:
    """A table may lack a type that is one of the state's `variables`."""
    if not (layout.withhold or layout.obs_type or layout.station):
        return
    own = Identities(table, layout, table.kind_names or ["observed"], table.kinds)
    if isinstance(layout.withhold, float):
        table.withheld = stations.are_withheld(own.stations, layout.withhold, seed)
        if not table.withheld.any():
            warn(stations.none_drawn(layout.withhold))
    elif layout.withhold:
        named = variables if table.kind_names and own.types is table.kinds else ()
        stations.refuse_unknown(layout.withhold, own.type_names, named)
        table.withheld = stations.are_of_types(own.type_names, layout.withhold)[own.types]
