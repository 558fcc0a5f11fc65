"""Observations as verification needs them: their values, and what they are counted under."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry import placement
from ..._geometry.joining import variables_in
from ..._geometry.network import Network
from ..._grid import AXES, Grid
from .. import stations


class Group(NamedTuple):
    variable: str
    obs_type: str
    level: float | None = None
    unit: str = ""
    level_name: str = ""  # the heading of the table's column


class Rows(NamedTuple):
    """`places` is (count, 2) along the `axes`, and `names` are the stations', if they have any."""

    values: Array
    std: Array  # NaN if it is not known
    withheld: Array
    group: Array  # which of the `groups`
    stations: Array
    places: Array
    names: Array | None
    groups: Sequence[Group]
    axes: Sequence[str]

    def subset(self, rows: Array | slice) -> "Rows":
        each = {name: getattr(self, name)[rows] for name in self._fields[:6]}
        return self._replace(**each, names=None if self.names is None else self.names[rows])


def on_two_axes(places: Sequence[Array], count: int) -> Array:
    return np.column_stack([*places[:2], *[np.full(count, np.nan)] * (2 - len(places[:2]))])


def of_a_network(
    network: Network, values: Array, grid: Grid, withhold: stations.Withhold | None, seed: int
) -> Rows:
    """A variable is known by its number. With no positions, each row is a station."""
    count, indirect = network.layout[:2]
    names = ["observed"] if indirect else variable_names(grid)
    variables = np.zeros(count, np.int64) if indirect or not count else variables_in(network, grid)
    axes, places = ["row"], [np.arange(count, dtype=float)]
    if count and not (indirect and network.positions is None):
        places = list(placement.positions_of(network, grid).T[::-1])
        axes = list(AXES[::-1][: len(places)])
    keys = stations.keys_of_places(stations.keys_of_names(names)[variables], places)
    types, group = np.array(names, object)[variables], variables
    groups, named = [Group(name, name) for name in names], None
    if network.names is not None:
        types, named = np.where(network.names[0] == "", types, network.names[0]), network.names[1]
        keys = np.where(named == "", keys, stations.keys_of_names(named))
        found = dict[Group, int]()
        each = (Group(names[n], own) for n, own in zip(variables, types))
        group = np.array([found.setdefault(own, len(found)) for own in each], np.int64)
        groups = list(found)
    withheld = np.zeros(count, bool)
    if isinstance(withhold, float):
        withheld = stations.are_withheld(keys, withhold, seed)
    elif withhold:
        withheld = stations.are_of_types([own.obs_type for own in groups], withhold)[group]
    across = on_two_axes(places, count)
    return Rows(values, network.std, withheld, group, keys, across, named, groups, axes[:2])


def variable_names(grid: Grid) -> list[str]:
    return list(map(str, range(grid.variables))) if grid.variables > 1 else ["state"]
