"""The type and the station of each of a table's rows, and which rows are withheld."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.grid.names import as_names
from ..._ensemble.layout import Layout, option
from ..._errors import warn
from ..._formats.tables.columns import Columns, bare, texts
from ..._formats.tables.level_names import kind_of_level
from .. import stations
from ..table import ObsTable

_USUAL_PLACES = ("lon", "lat"), ("x", "y", "index")


def column_of(parts: Sequence[Columns], name: str, heading: str | None) -> Array | None:
    """Return the text of the column that a `Layout` option names; by default the option's name."""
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
    """Return the columns that tell stations apart. The levels of a profile are one station."""
    for usual in _USUAL_PLACES:
        if names := [name for name in usual if name in table.numbers]:
            return names
    across = [name for name in table.numbers if kind_of_level(name, {"units": ""}) is None]
    return across or list(table.numbers)


class Identities(NamedTuple):
    """Each observation's type and station. `types` indexes `type_names`, or is -1 for none."""

    types: Array
    stations: Array
    names: Array | None
    type_names: list[str]
    axes: list[str]

    def types_or(self, variables: Sequence[str], kinds: Array) -> tuple[list[str], Array]:
        """Return the types' names and indices. A row with no type gets its variable's name."""
        lacks = self.types < 0
        return [*self.type_names, *variables], np.where(
            lacks, len(self.type_names) + kinds, self.types
        )


def identities(table: ObsTable, layout: Layout) -> Identities:
    own = table.once(
        ("identities", layout.obs_type, layout.station), lambda: _of(table.entire, layout)
    )
    rows = table.rows
    names = None if own.names is None else own.names[rows]
    return own._replace(types=own.types[rows], stations=own.stations[rows], names=names)


def _of(table: ObsTable, layout: Layout) -> Identities:
    types, type_names, axes = np.broadcast_to(-1, len(table.values)), [], place_names(table)
    if (given := column_of(table.parts, "obs_type", layout.obs_type)) is not None:
        given[given == ""] = None
        types, type_names = pandas.factorize(given)
    places = (table.numbers[n] % 360 if n == "lon" else table.numbers[n] for n in axes)
    of_kinds = stations.keys_of_names(name.casefold() for name in table.kind_names or [""])
    keys = of_kinds[table.kinds]
    for cells in (own for own in map(table.cells, table.named_by) if own is not None):
        codes, distinct = pandas.factorize(as_names(cells))
        keys = stations.keys_of_places(
            keys, [stations.keys_of_names(distinct)[codes].astype(float)]
        )
    keys = stations.keys_of_places(keys, places)
    if (names := column_of(table.parts, "station", layout.station)) is not None:
        codes, distinct = pandas.factorize(names)
        keys = np.where(names == "", keys, stations.keys_of_names(distinct)[codes])
    return Identities(types, keys, names, list(type_names), axes)


def mark_withheld(table: ObsTable, layout: Layout, seed: int, variables: Collection[str]) -> None:
    """Set `table.withheld`. A withheld type may be absent if it is one of the `variables`."""
    if not (layout.withhold or layout.obs_type or layout.station):
        return
    own = identities(table, layout)
    if isinstance(layout.withhold, float):
        table.withheld = stations.are_withheld(own.stations, layout.withhold, seed)
        if not table.withheld.any():
            warn(stations.none_drawn(layout.withhold))
    elif layout.withhold:
        names, types = own.types_or(table.kind_names or ["observed"], table.kinds)
        others = variables if table.kind_names and not own.type_names else ()
        stations.refuse_unknown(layout.withhold, [names[n] for n in np.unique(types)], others)
        table.withheld = stations.are_of_types(names, layout.withhold)[types]
