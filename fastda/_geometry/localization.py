"""The Gaspari-Cohn taper, and which observations are near which points."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels import taper as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .. import _checks
from .._grid import Grid
from .._system import buffers, memory
from . import placement
from .mesh import Cloud, Geometry, Mesh, Sites
from .network import Network

_MOST_CELLS = 2**22
# Half of the products of two tapers are under this. A radius that sets itself does without them.
_NEGLIGIBLE = 0.01


def gaspari_cohn(distance: ArrayLike, halfwidth: float) -> Array:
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
    factors: Array | None = None  # and so are these, on the weights of the distances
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
            if self.factors is not None:
                np.multiply(self.weights, self.factors, out=self.weights)
        elif self.factors is None:
            kernels.weigh_each(self.spans, self.distances, halfwidths, self.weights)
        else:
            own = self.spans, self.distances, self.factors
            kernels.weigh_refined(*own, halfwidths, _NEGLIGIBLE, self.weights)

    def by_observation(self, count: int) -> tuple[Array, Array, Array]:
        offsets = np.zeros(count + 2, np.int64)
        links = np.empty((self.entries, 2), np.int64)
        kernels.transpose(self.spans, self.sources, offsets, links)
        return offsets, links, self.weights

    def in_order(self, turns: Array) -> "Taper":
        """With `turns` for sources, and each tile's entries, counted from its first, in order."""
        begin, end = self.spans[0, 0], self.spans[-1, 1]
        spans, sources = self.spans - (begin, begin, 0), turns[self.sources[begin:end]]
        starts = np.repeat(spans[:, 0], spans[:, 1] - spans[:, 0])
        order = np.argsort(starts * len(turns) + sources) - starts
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


class Places(NamedTuple):
    """Of observations: (3, count) `positions`, and on a mesh what else decides their weights."""

    positions: Array
    sites: Sites | None = None

    @classmethod
    def of(cls, network: Network, grid: Geometry | None) -> "Places":
        if isinstance(network, Sites):
            assert network.positions is not None
            return cls(network.positions.T, network)
        assert isinstance(grid, Grid)
        return cls(placement.in_three_axes(network, grid))

    def subset(self, rows: Array | slice) -> "Places":
        return Places(self.positions[:, rows], self.sites and self.sites.subset(rows))


def periods_of(grid: Geometry | Cloud) -> Array:
    """Of the three axes; infinite for one that does not wrap."""
    if not isinstance(grid, Grid):
        return grid.periods
    return np.append(
        [np.inf] * (3 - len(grid.points)), np.where(grid.periodic, grid.points, np.inf)
    )


class Localizer:
    """What every search among some points with one half-width has in common.

    The `vertical` half-width is in the unit of the levels.
    """

    def __init__(
        self,
        grid: Geometry | Cloud,
        halfwidth: float,
        vertical: float = 1.0,
        adjustable: bool = False,
    ) -> None:
        self.grid, self.halfwidth, self.vertical = grid, halfwidth, vertical
        self.adjustable = adjustable
        if isinstance(grid, Grid):
            unused, points = 3 - len(grid.points), math.prod(grid.points)
            lengths, periods = np.array((1,) * unused + grid.points, float), periods_of(grid)
            # Along the last axis a range of cells is one run of observations however fine they are.
            sides = np.array([max(1.0, halfwidth / 2)] * 2 + [1.0])
            self.points = np.zeros((3, buffers.padded(points)))
            self.points[unused:] = np.unravel_index(
                np.minimum(np.arange(buffers.padded(points)), points - 1), grid.points
            )
        else:
            lengths, periods, sides = self._around(grid.places, grid.periods)
        self.domain = np.array([lengths, periods, np.maximum(lengths // sides, 1)])
        self.cells = int(self.domain[kernels.CELLS].prod())

    def _around(self, places: Array, periods: Array) -> tuple[Array, Array, Array]:
        """A box around them, with a margin so that all that reaches them is inside."""
        margin, wraps = 2 * self.halfwidth + 1, np.isfinite(periods)
        self._origin = np.where(wraps, 0, places.min(axis=1) - margin)[:, None]
        self.points = np.ascontiguousarray(places - self._origin)
        extent = np.ptp(places, axis=1)
        lengths = np.where(wraps, periods, extent + 2 * margin)
        sides = np.where(wraps | (extent > 0), self.halfwidth * np.array([1, 1, 0.25]), lengths)
        while np.maximum(lengths // sides, 1).prod() > min(64 * places.shape[1], _MOST_CELLS):
            sides *= 1.25
        return lengths, periods, sides

    @functools.cached_property
    def levels_and_classes(self) -> tuple[Array, Array]:
        assert isinstance(self.grid, Mesh)
        return self.grid.levels / self.vertical, self.grid.classes

    def inside(self, positions: Array) -> Array:
        """As the search wants them."""
        if isinstance(self.grid, Grid):
            return np.ascontiguousarray(positions)
        lengths, periods = self.domain[[kernels.LENGTH, kernels.PERIOD], :, None]
        places = positions - self._origin
        return np.ascontiguousarray(
            np.where(periods < np.inf, places % lengths % lengths, places.clip(0, lengths))
        )


class Neighbours:
    """Observations, put in `order` so that near ones are together.

    Their *points* are the localizer's; or `others`, observations in the order that they have there.
    """

    def __init__(
        self, localizer: Localizer, places: Places, others: "Neighbours | None" = None
    ) -> None:
        positions, sites = localizer.inside(places.positions), places.sites
        self._localizer, self._sites, self._others = localizer, sites, others
        self._points: Array = others._positions if others else localizer.points
        self.order = np.empty(buffers.padded(positions.shape[1]), np.int64)
        self._bins = np.zeros(localizer.cells + 2, np.int64)
        self._positions: Array = np.empty((3, len(self.order)))
        kernels.sort_by_cell(positions, localizer.domain, self._bins, self.order, self._positions)
        self._refinement: tuple[tuple[Array, ...], Array] | None = None
        if sites and not (
            np.isnan(sites.levels).all() and sites.allowed.all() and (sites.stretch == 1).all()
        ):
            own = sites.levels / localizer.vertical, sites.kinds, sites.stretch
            self._refinement = tuple(array[self.order] for array in own), sites.allowed

    def _count(self, targets: Array) -> Array:
        before = np.empty(buffers.tiles(targets.shape[1]) + 1, np.int64)
        own = self._localizer
        kernels.count(targets, self._bins, own.domain, own.halfwidth, before)
        return before

    def _taper(self, targets: Array, before: Array, first: int, last: int) -> Taper:
        own, room = self._localizer, int(before[last] - before[first]) + 1
        memory.require(room * 8 * (LANES + 1), "localization", "use a smaller halfwidth")
        spans, sources = np.empty((last - first, 3), np.int64), np.empty(room, np.int64)
        weights, factors = buffers.aligned(room, LANES, zeroed=False), None
        share = not (own.adjustable or self._refinement)
        search = targets, self._positions, self._bins, own.domain, own.halfwidth, share
        entries, lines, longest = kernels.build(first, *search, spans, sources, weights)
        if self._refinement:
            factors = buffers.aligned(entries + 1, LANES, zeroed=False)
            given = self._levels_and_classes(targets), *self._refinement, 2 * own.halfwidth
            entries, longest = kernels.refine(first, *given, spans, sources, weights, factors)
            lines, factors = entries, factors[:entries]
        distances = weights[:lines]
        if own.adjustable or 2 * lines < room:
            weights = buffers.aligned(lines, LANES, zeroed=False)
        taper = Taper(
            spans, sources[:entries], weights[:lines], longest, entries, distances, factors
        )
        taper.narrow(own.halfwidth)
        return taper if own.adjustable else Taper(*taper[:5])

    def _levels_and_classes(self, targets: Array) -> tuple[Array, Array]:
        if observations := self if targets is self._positions else self._others:
            return observations._as_targets
        return self._localizer.levels_and_classes

    @functools.cached_property
    def _as_targets(self) -> tuple[Array, Array]:
        assert self._sites
        levels = self._sites.levels[self.order] / self._localizer.vertical
        return levels, self._sites.classes[self.order]

    @functools.cached_property
    def candidates(self) -> Array:
        """For each tile of points and the end, a bound on the entries of the tiles before it."""
        return self._count(self._points)

    def reached(self, used: Array) -> Array | None:
        """Above 0 at each point that a used observation reaches; None if that is all."""
        own = self._localizer
        marks = np.empty(own.points.shape[1])
        if self._refinement:
            taper = self.of_points
            kernels.local_sums(0, len(taper.spans), *taper.arrays, used[None], marks[None])
            return None if marks.all() else marks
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
        return self._taper(self._points, self.candidates, first, last)

    @functools.cached_property
    def cells(self) -> Array:
        """The grid point at or just below each observation, in `order`."""
        if self._sites:
            return self._sites.cells[self.order]
        lengths = self._localizer.domain[kernels.LENGTH].astype(np.int64)
        z, y, x = self._positions.astype(np.int64)
        return (z * lengths[1] + y) * lengths[2] + x

    @functools.cached_property
    def of_points(self) -> Taper:
        return self._taper(self._points, self.candidates, 0, len(self.candidates) - 1)

    @functools.cached_property
    def of_observations(self) -> Taper:
        before = self._count(self._positions)
        return self._taper(self._positions, before, 0, len(before) - 1)
