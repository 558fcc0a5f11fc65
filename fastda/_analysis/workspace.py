"""An ensemble taken apart for analysis."""

import functools
import math

import numpy as np

from fastda_kernels import ensemble as kernels
from fastda_kernels.jit import Array

from .._geometry.mesh import Geometry, Mesh, averages, labels_of
from .._system import buffers
from .._system.threads import ranged


class Workspace:
    """The perturbations, mean and variance of one ensemble, in float64 whatever it came in.

    `rows` is the kernels' view of them; the other arrays are views with one axis for the
    layers and one for the points. `rows` may be given, to place several side by side.
    """

    def __init__(self, members: int, grid: Geometry, rows: Array | None = None) -> None:
        self.members, self.grid = members, grid
        self.points = math.prod(grid.points)
        self.width = buffers.padded(self.points)
        self.tiles = grid.variables * buffers.tiles(self.points)
        self.labelled = len(grid.names) if isinstance(grid, Mesh) else grid.variables
        self.rows = self.allocate(1, members, grid)[0] if rows is None else rows
        layers = self.rows[:, : grid.variables * self.width].reshape(members + 2, -1, self.width)
        self.fields = layers[:, :, : self.points]
        self.perturbations = self.fields[:members]
        self.mean, self.variance = self.fields[members], self.fields[members + 1]

        self._scratch = np.empty(0)
        self.pass_cost = 0.5 * members * grid.size
        work = self.tiles, self.pass_cost
        self.split = ranged(kernels.split, *work, self.rows, self.points)
        self.merge = ranged(kernels.merge, *work, self.rows, self.points)
        self.merge_reached = ranged(kernels.merge_reached, *work, self.rows, self.points)
        self.measure_variance = ranged(kernels.measure_variance, *work, self.rows)
        self.recombine = ranged(
            kernels.recombine,
            self.tiles,
            self.pass_cost * (1 + members / 20),
            scratch=lambda: (buffers.lines(3 * (members + 4)),),
        )

    @functools.cached_property
    def labels(self) -> Array:
        """Each value's variable, as (layers, points). Padding has the label `labelled`."""
        return labels_of(self.grid)[0]

    def averages(self, values: Array | float) -> Array:
        return averages(np.asarray(values), self.labels, self.labelled)

    def columns(self, indices: Array) -> Array:
        """Where in the rows the given variables of a flat state are."""
        if self.grid.variables == 1:
            return indices
        layer, point = np.divmod(indices, self.points)
        return layer * self.width + point

    @staticmethod
    def allocate(count: int, members: int, grid: Geometry) -> Array:
        columns = grid.variables * buffers.padded(math.prod(grid.points))
        return buffers.aligned(count, members + 2, buffers.staggered(columns))

    @functools.cached_property
    def forever(self) -> Array:
        """For each tile, a turn after every observation's, so that the EAKF never skips it."""
        return np.full(buffers.tiles(self.points), np.iinfo(np.int64).max)

    def scratch(self, *shape: int) -> Array:
        """Space that the steps of an analysis share, so it holds nothing from one to the next."""
        if self._scratch.size < math.prod(shape):
            self._scratch = buffers.aligned(math.prod(shape))
        return self._scratch[: math.prod(shape)].reshape(shape)

    def weights(self) -> Array:
        """A zeroed matrix for `recombine`."""
        return buffers.aligned(self.members, buffers.padded(self.members + 1))
