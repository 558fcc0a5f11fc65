"""What a table says of each row's surroundings, which a change of quantity may need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.vertical.levels import Vertical
from ..._formats.tables.columns import Columns
from ..._geometry import units
from .level_columns import levels_along

_DEPTH = Vertical("a depth", "", np.ones((1, 1)), "m", "down")
_PRESSURE = Vertical("a pressure", "", np.ones((1, 1)), "Pa")


class Surroundings(NamedTuple):
    """Each observation's position, depth and air pressure, with NaN where the table has none."""

    lat: Array
    lon: Array
    depth: Array  # m
    pressure: Array  # of the air, in Pa

    @classmethod
    def of(cls, parts: Sequence[Columns]) -> "Surroundings":
        return cls(*map(np.concatenate, zip(*map(_of_a_part, parts))))

    def subset(self, rows: Array | slice) -> "Surroundings":
        return Surroundings(*(own[rows] for own in self))

    def beside(self, times: Array, values: Array) -> Array:
        """For each row, the mean of the `values` that are at its very place and time."""
        keys = [self.lat, self.lon, self.depth, times]
        return pandas.Series(values).groupby(keys, dropna=False).transform("mean").to_numpy()


def _of_a_part(columns: Columns) -> list[Array]:
    none = np.full(len(columns.data["value"]), np.nan)
    found = [
        columns.data.get(name, none) * units.to_degrees(columns.units.get(name), way, name)
        for name, way in (("lat", "north"), ("lon", "east"))
    ]
    for vertical in (_DEPTH, _PRESSURE):
        levels = levels_along(columns, vertical, stated_only=True)
        found.append(none if levels is None else levels.values)
    return found
