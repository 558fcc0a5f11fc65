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
    """Block-sparse weights, as `fastda_kernels.taper` describes. No tile is over `longest`."""

    spans: Array
    sources: Array
    weights: Array
    longest: int
    entries: int
    distances: Array | None = None  # kept only if the half-width is to change
    turns: Array | None = None  # see in_order

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self[:3]

    @property
    def nbytes(self) -> int:
        return 2 * self.sources.nbytes + self.weights.nbytes

    def narrow(self, halfwidths: Array | float) -> None:
        """Set the weights anew, with one half-width or one for each target and the padding."""
        if isinstance(halfwidths, float):
            kernels.weigh(self.distances, halfwidths, self.weights)
        else:
            kernels.weigh_each(self.spans, self.distances, halfwidths, self.weights)

    def by_observation(self, count: int) -> tuple[Array, Array, Array]:
        offsets = np.zeros(count + 2, np.int64)
        links = np.empty((self.entries, 2), np.int64)
        kernels.transpose(self.spans, self.sources, offsets, links)
        return offsets, links, self.weights

    def in_order(self, turns: Array) -> "Taper":
        """With each tile's entries, counted from its first, in the order of their `turns`."""
        begin, end = self.spans[0, 0], self.spans[-1, 1]
        spans, sources = self.spans - (begin, begin, 0), self.sources[begin:end]
        starts = np.repeat(spans[:, 0], spans[:, 1] - spans[:, 0])
        order = np.argsort(starts * len(turns) + turns[sources]) - starts
        return self._replace(spans=spans, sources=sources, turns=order)


def everywhere(targets: int, count: int) -> Taper:
    """No localization: all the tiles share one list of all the observations."""
    spans = np.tile([0, count, 0], (buffers.tiles(targets), 1))
    return Taper(
        spans,
        np.arange(count),
        np.ones((count, LANES)),
        count,
        count * len(spans),
        turns=np.arange(count),
    )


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

    def _count(self, targets: Array) -> Array:
        before = np.empty(buffers.tiles(targets.shape[1]) + 1, np.int64)
        own = self._localizer
        kernels.count(targets, self._bins, own.domain, own.halfwidth, before)
        return before

    def _taper(self, targets: Array, before: Array, first: int, last: int) -> Taper:
        own, room = self._localizer, int(before[last] - before[first]) + 1
        memory.require(room * 8 * (LANES + 1), "localization", "use a smaller halfwidth")
        spans, sources = np.empty((last - first, 3), np.int64), np.empty(room, np.int64)
        weights = buffers.aligned(room, LANES, zeroed=False)
        search = targets, self._positions, self._bins, own.domain, own.halfwidth, not own.adjustable
        entries, lines, longest = kernels.build(first, *search, spans, sources, weights)
        distances = weights[:lines]
        if own.adjustable or 2 * lines < room:
            weights = buffers.aligned(lines, LANES, zeroed=False)
        kernels.weigh(distances, own.halfwidth, weights)
        kept = distances if own.adjustable else None
        return Taper(spans, sources[:entries], weights[:lines], longest, entries, kept)

    @functools.cached_property
    def candidates(self) -> Array:
        """For each tile of points and the end, a bound on the entries of the tiles before it."""
        return self._count(self._localizer.points)

    def reached(self, used: Array) -> Array | None:
        """1 at each point that a used observation reaches, and else 0; None if that is all."""
        own = self._localizer
        marks = np.empty(own.points.shape[1])
        search = own.points, self._positions, self._bins, own.domain, own.halfwidth
        return None if kernels.mark_reached(*search, used, marks) else marks

    @property
    def is_whole(self) -> bool:
        """Whether the points' taper is one that all its users share."""
        return self._localizer.adjustable or "of_points" in vars(self)

    def of_tiles(self, first: int, last: int) -> Taper:
        if last - first == len(self.candidates) - 1:
            return self.of_points
        if self.is_whole:
            return self.of_points._replace(spans=self.of_points.spans[first:last])
        return self._taper(self._localizer.points, self.candidates, first, last)

    @functools.cached_property
    def cells(self) -> Array:
        """The grid point at or just below each observation, in `order`."""
        lengths = self._localizer.domain[kernels.LENGTH].astype(np.int64)
        z, y, x = self._positions.astype(np.int64)
        return (z * lengths[1] + y) * lengths[2] + x

    @functools.cached_property
    def of_points(self) -> Taper:
        return self._taper(self._localizer.points, self.candidates, 0, len(self.candidates) - 1)

    @functools.cached_property
    def of_observations(self) -> Taper:
        before = self._count(self._positions)
        return self._taper(self._positions, before, 0, len(before) - 1)
