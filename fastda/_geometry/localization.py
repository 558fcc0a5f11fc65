"""The Gaspari-Cohn taper, and which observations are near which points."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels import taper as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .. import _checks
from .._grid import Grid
from .._system import buffers, memory


def gaspari_cohn(distance: ArrayLike, halfwidth: float) -> Any:
    """The taper of Gaspari and Cohn (1999): 1 at distance 0, and 0 from twice `halfwidth` on."""
    halfwidth = _checks.positive("halfwidth", halfwidth)
    distances = _checks.doubles("distance", distance)
    if np.isnan(distances).any():
        raise ValueError("distance must not be NaN")
    lines = buffers.lines(buffers.tiles(distances.size))
    weights = lines.reshape(-1)[: distances.size]
    weights[:] = np.abs(distances).ravel()
    kernels.weigh(lines, halfwidth, lines)
    return weights.reshape(distances.shape)[()]


class Taper(NamedTuple):
    """Block-sparse weights, as `fastda_kernels.taper` describes, and the most entries of a tile."""

    spans: Array
    sources: Array
    weights: Array
    longest: int
    distances: Array | None = None  # kept only if the half-width is to change

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self[:3]

    def narrow(self, halfwidths: Array | float) -> None:
        """Set the weights anew, with one half-width or one for each target and the padding."""
        if isinstance(halfwidths, float):
            kernels.weigh(self.distances, halfwidths, self.weights)
        else:
            kernels.weigh_each(self.spans, self.distances, halfwidths, self.weights)

    def by_observation(self, count: int) -> tuple[Array, Array, Array]:
        offsets = np.zeros(count + 2, np.int64)
        links = np.empty((len(self.sources), 2), np.int64)
        kernels.transpose(self.spans, self.sources, offsets, links)
        return offsets, links, self.weights


_NO_SOURCES, _NO_WEIGHTS = np.empty(0, np.int64), np.empty((0, LANES))
EVERYWHERE = np.empty(0, np.int64), np.empty((0, 2), np.int64), _NO_WEIGHTS


class Localizer:
    """What every search on one grid with one half-width has in common."""

    def __init__(self, grid: Grid, halfwidth: float, adjustable: bool = False) -> None:
        self.halfwidth, self.adjustable = halfwidth, adjustable
        unused = 3 - len(grid.points)
        lengths = np.array((1,) * unused + grid.points, float)
        periods = np.where((False,) * unused + grid.periodic, lengths, np.inf)
        # Along the last axis a range of cells is one run of observations however fine they are.
        sides = np.array([max(1.0, halfwidth / 2)] * 2 + [1.0])
        self.domain = np.array([lengths, periods, np.maximum(lengths // sides, 1)])
        self.cells = int(self.domain[kernels.CELLS].prod())
        points = math.prod(grid.points)
        places = np.minimum(np.arange(buffers.padded(points)), points - 1)
        self.points = np.zeros((3, len(places)))
        self.points[unused:] = np.unravel_index(places, grid.points)


class Neighbours:
    """Observations at `positions`, (3, count), put in `order` so that near ones are together."""

    def __init__(self, localizer: Localizer, positions: Array) -> None:
        self._localizer = localizer
        self.order = np.empty(buffers.padded(positions.shape[1]), np.int64)
        self._bins = np.zeros(localizer.cells + 2, np.int64)
        self._positions = np.empty((3, len(self.order)))
        kernels.sort_by_cell(positions, localizer.domain, self._bins, self.order, self._positions)

    def _taper(self, targets: Array) -> Taper:
        spans, own = np.empty((buffers.tiles(targets.shape[1]), 3), np.int64), self._localizer
        search = targets, self._positions, self._bins, own.domain, own.halfwidth, not own.adjustable
        room = kernels.build(*search, spans, _NO_SOURCES, _NO_WEIGHTS)[0] + 1
        memory.require(room * 8 * (LANES + 1), "localization", "use a smaller halfwidth")
        sources, weights = np.empty(room, np.int64), buffers.aligned(room, LANES, zeroed=False)
        entries, lines, longest = kernels.build(*search, spans, sources, weights)
        weights = weights[:lines]
        distances = weights.copy() if own.adjustable else None
        kernels.weigh(weights, own.halfwidth, weights)
        return Taper(spans, sources[:entries], weights, longest, distances)

    @functools.cached_property
    def cells(self) -> Array:
        """The grid point at or just below each observation, in `order`."""
        lengths = self._localizer.domain[kernels.LENGTH].astype(np.int64)
        z, y, x = self._positions.astype(np.int64)
        return (z * lengths[1] + y) * lengths[2] + x

    @functools.cached_property
    def of_points(self) -> Taper:
        return self._taper(self._localizer.points)

    @functools.cached_property
    def of_observations(self) -> Taper:
        return self._taper(self._positions)
