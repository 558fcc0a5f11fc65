"""The Gaspari-Cohn taper, and which observations are near which points."""

import functools
import itertools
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
from .._system.threads import ranged
from . import placement
from .mesh import Cloud, Geometry, Mesh, Sites
from .mesh_nodes import MeshNodes
from .network import Network
from .nodes import Nodes, of_a_grid, warn_if_coarse
from .tapering import GASPARI_COHN, NearestHalfwidth, PointHalfwidths, Tapering
from .tiling import in_columns

_MOST_CELLS, _ENTRIES_AT_ONCE = 2**22, 2**18
# An automatic radius drops horizontal times vertical weights under this: half of all of them.
_NEGLIGIBLE = 0.01


def gaspari_cohn(distance: ArrayLike, halfwidth: float) -> Array:
    """Evaluate the Gaspari-Cohn localization function.

    Parameters
    ----------
    distance : array_like
        The distances.
    halfwidth : float
        The localization radius c, in the same unit.

    Returns
    -------
    ndarray
        The weights, which are 1 at distance 0, and 0 from 2c on.

    References
    ----------
    Gaspari and Cohn (1999), Quarterly Journal of the Royal Meteorological Society, 125, 723-757.

    Examples
    --------
    >>> fastda.gaspari_cohn([0, 5, 10], halfwidth=5).round(3)
    array([1.   , 0.208, 0.   ])
    """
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
    # If it was asked for `by_columns`: the spans of more entries, which a column's levels share.
    shared: Array = np.empty((0, 3), np.int64)
    tapering: Tapering = GASPARI_COHN  # of the distances

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self[:3]

    @property
    def nbytes(self) -> int:
        return 2 * self.sources.nbytes + self.weights.nbytes

    def sums(self, values: Array) -> Array:
        """Of each row of `values`, tapered, around each target."""
        found = np.empty((1 + bool(self.shared.size), len(values), len(self.spans) * LANES))
        for spans, own in zip((self.spans, self.shared), found):
            kernels.local_sums(0, len(spans), spans, self.sources, self.weights, values, own)
        return found.sum(axis=0)

    def narrow(self, halfwidths: Array | float) -> None:
        """Set the weights anew, with one half-width or one for each target and the padding."""
        assert self.distances is not None
        if isinstance(halfwidths, float):
            self.tapering.weigh(self.distances, halfwidths, self.weights)
            if self.factors is not None:
                np.multiply(self.weights, self.factors, out=self.weights)
        elif self.tapering.taper:
            self._replace(distances=self.distances / self.by_entry(halfwidths)).narrow(1.0)
        elif self.factors is None:
            kernels.weigh_each(self.spans, self.distances, halfwidths, self.weights)
        else:
            own = self.spans, self.distances, self.factors
            kernels.weigh_refined(*own, halfwidths, _NEGLIGIBLE, self.weights)

    def by_entry(self, values: Array) -> Array:
        """Values of the targets, laid out as the weights of tiles that share nothing."""
        return values.reshape(-1, LANES).repeat(self.spans[:, 1] - self.spans[:, 0], axis=0)

    def without_zeros(self) -> "Taper":
        """Drop the entries whose weights are all zero. No two tiles may share entries."""
        is_kept = self.weights.any(axis=1)
        spans = np.append(0, is_kept.cumsum())[self.spans]
        lines = buffers.lines(entries := int(is_kept.sum()))
        self.weights.compress(is_kept, axis=0, out=lines)
        longest = int((spans[:, 1] - spans[:, 0]).max())
        return Taper(spans, self.sources[is_kept], lines, longest, entries)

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
    """The period of each of three axes, which is infinite if it does not wrap."""
    if not isinstance(grid, Grid):
        return grid.periods
    return np.append(
        [np.inf] * (3 - len(grid.points)), np.where(grid.periodic, grid.points, np.inf)
    )


@functools.lru_cache(maxsize=2)
def nearest_halfwidth(halfwidths: PointHalfwidths, grid: Grid) -> NearestHalfwidth:
    if halfwidths.values.shape not in (grid.points, (math.prod(grid.points),)):
        raise ValueError(
            f"halfwidth must be one number, or one for each point, in shape {grid.points}; got "
            f"{halfwidths.values.shape}"
        )
    places = np.indices((1,) * (3 - len(grid.points)) + grid.points, float).reshape(3, -1).T
    return NearestHalfwidth(halfwidths.values.ravel(), places, periods_of(grid), len(grid.points))


class Targets(NamedTuple):
    """Whole tiles of points, as the search wants them. Levels are in vertical half-widths."""

    places: Array
    levels: Array = np.empty(0)
    classes: Array = np.empty(0, np.int64)


def _room_for(tiles: int, entries: int) -> tuple[Array, Array, Array]:
    memory.require(entries * 8 * (LANES + 1), "localization", "use a smaller halfwidth")
    lines = buffers.aligned(entries + 1, LANES, zeroed=False)
    return np.empty((tiles, 3), np.int64), np.empty(entries + 1, np.int64), lines


class Localizer:
    """What every search among some points with one half-width has in common.

    The `vertical` half-width is in the unit of the levels. Where each point has its own half-width,
    `halfwidth` is the widest. No weight reaches farther than twice `half_reach`.
    """

    def __init__(
        self,
        grid: Geometry | Cloud,
        halfwidth: float,
        vertical: float = 1.0,
        adjustable: bool = False,
        tapering: Tapering = GASPARI_COHN,
    ) -> None:
        self.grid, self.halfwidth, self.vertical = grid, halfwidth, vertical
        self.adjustable, self.tapering = adjustable, tapering
        self.half_reach, self._origin = halfwidth * tapering.support / 2, np.zeros((3, 1))
        self._nodes: Nodes | None = None
        if isinstance(grid, Grid):
            unused, points = 3 - len(grid.points), math.prod(grid.points)
            lengths, periods = np.array((1,) * unused + grid.points, float), periods_of(grid)
            # Along the last axis a range of cells is one run of observations however fine they are.
            sides = np.array([max(1.0, self.half_reach / 2)] * 2 + [1.0])
            self.points = np.zeros((3, buffers.padded(points)))
            self.points[unused:] = np.unravel_index(
                np.minimum(np.arange(buffers.padded(points)), points - 1), grid.points
            )
        else:
            lengths, periods, sides = self._around(grid)
        self.domain = np.array([lengths, periods, np.maximum(lengths // sides, 1)])
        self.cells = int(self.domain[kernels.CELLS].prod())

    def _around(self, grid: Mesh | Cloud) -> tuple[Array, Array, Array]:
        """A box around its points and nodes, with a margin so that all in their reach is inside."""
        places, periods = np.ascontiguousarray(grid.places), grid.periods
        if isinstance(grid, Mesh) and grid.nodes:
            places = np.hstack([places, grid.nodes.places.T])
        margin, wraps = 2 * self.half_reach + 1, np.isfinite(periods)
        self._origin = np.where(wraps, 0, places.min(axis=1) - margin)[:, None]
        self.points = np.ascontiguousarray(grid.places - self._origin)
        extent = np.ptp(places, axis=1)
        lengths = np.where(wraps, periods, extent + 2 * margin)
        sides = np.where(wraps | (extent > 0), self.half_reach * np.array([1, 1, 0.25]), lengths)
        while np.maximum(lengths // sides, 1).prod() > min(64 * places.shape[1], _MOST_CELLS):
            sides *= 1.25
        return lengths, periods, sides

    @functools.cached_property
    def targets(self) -> Targets:
        if not isinstance(self.grid, Mesh):
            return Targets(self.points)
        return Targets(self.points, self.grid.levels / self.vertical, self.grid.classes)

    def nodes(self, stride: int) -> Nodes | MeshNodes:
        """The nodes of a stride, with a row for each point and for the padding of the last tile."""
        if isinstance(self.grid, Mesh) and self.grid.nodes:
            return self.grid.nodes
        assert isinstance(self.grid, Grid)
        if self._nodes is None:
            by_point = self.tapering.by_point
            warn_if_coarse(stride, stride, by_point.narrowest if by_point else self.halfwidth)
            found = of_a_grid(self.grid, stride)
            padded = np.arange(self.points.shape[1]).clip(max=len(found.corners) - 1)
            self._nodes = found.of(padded)
        return self._nodes

    def halfwidths_at(self, places: Array) -> Array:
        """The half-width at each of these places, which are relative to the search's box."""
        return self.tapering.at(places + self._origin)

    def inside(self, positions: Array) -> Array:
        """Positions relative to the search's box, wrapped or clipped into it."""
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
        self.localizer, self._sites = localizer, sites
        self._points: Targets = others._as_targets if others else localizer.targets
        self.order = np.empty(buffers.padded(positions.shape[1]), np.int64)
        self._bins = np.zeros(localizer.cells + 2, np.int64)
        self._positions: Array = np.empty((3, len(self.order)))
        kernels.sort_by_cell(positions, localizer.domain, self._bins, self.order, self._positions)
        self._refinement: tuple[Array, ...] | None = None
        if sites and not (
            np.isnan(sites.levels).all() and sites.allowed.all() and (sites.stretch == 1).all()
        ):
            own = sites.levels / localizer.vertical, sites.kinds, sites.stretch
            self._refinement = *(array[self.order] for array in own), sites.allowed

    def _count(self, targets: Array) -> Array:
        before = np.empty(buffers.tiles(targets.shape[1]) + 1, np.int64)
        own = self.localizer
        kernels.count(targets, self._bins, own.domain, own.half_reach, before)
        return before

    def _search(self, targets: Array, room: int, first: int, last: int, share: bool) -> Taper:
        """Find the neighbours. The result's `weights` still hold their distances."""
        own, (spans, sources, distances) = self.localizer, _room_for(last - first, room)
        search = targets, self._positions, self._bins, own.domain, own.half_reach, share or None
        entries, lines, longest = kernels.build(first, *search, spans, sources, distances)
        return Taper(spans, sources[:entries], distances[:lines], longest, entries)

    def _taper(
        self, targets: Targets, before: Array, first: int, last: int, by_columns: bool = False
    ) -> Taper:
        if self._refinement:
            return self._refined(targets, before, first, last, by_columns)
        own, room = self.localizer, int(before[last] - before[first])
        if own.tapering.by_point:
            found = self._search(targets.places, room, first, last, share=False)
            self._weigh(found, targets.places[:, first * LANES : last * LANES])
            return found.without_zeros()
        is_regular = isinstance(own.grid, Grid) and not own.adjustable
        found = self._search(targets.places, room, first, last, share=is_regular)
        distances = weights = found.weights
        if own.adjustable or 2 * len(distances) <= room:
            weights = buffers.aligned(*distances.shape, zeroed=False)
        own.tapering.weigh(distances, own.halfwidth, weights)
        kept = distances if own.adjustable else None
        return found._replace(weights=weights, distances=kept, tapering=own.tapering)

    def _weigh(self, found: Taper, places: Array) -> None:
        """Turn the distances of tiles that share nothing, at these places, into weights."""
        own, lines = self.localizer, found.weights
        if not own.tapering.by_point:
            return own.tapering.weigh(lines, own.halfwidth, lines)
        halfwidths = found.by_entry(own.halfwidths_at(places))
        if own.tapering.symmetric:
            return own.tapering.weigh_pairs(
                lines, halfwidths, self._halfwidths[found.sources, None]
            )
        lines /= halfwidths
        own.tapering.weigh(lines, 1.0, lines)

    @functools.cached_property
    def _halfwidths(self) -> Array:
        return self.localizer.halfwidths_at(self._positions)

    def _refined(
        self, targets: Targets, before: Array, first: int, last: int, by_columns: bool
    ) -> Taper:
        """Tiles that follow each other at the same places share the search and its weights."""
        assert self._refinement
        own, (levels, kinds, stretch, allowed) = self.localizer, self._refinement
        places, heights, classes = (one[..., first * LANES : last * LANES] for one in targets)
        tiles = np.vstack([places, classes]).reshape(4, -1, LANES)
        is_new = np.append(True, (tiles[:, 1:] != tiles[:, :-1]).any(axis=(0, 2)))
        places = np.ascontiguousarray(tiles[:3, is_new].reshape(3, -1))
        room, columns = int(np.diff(before[first : last + 1])[is_new].sum()), is_new.cumsum() - 1
        across = self._search(places, room, 0, columns[-1] + 1, share=False)
        if (stretch != 1).any():
            np.multiply(across.weights, stretch[across.sources, None], out=across.weights)
        if not own.adjustable:
            self._weigh(across, places)
        room = int(np.diff(across.spans)[columns, 0].sum())
        spans, sources, lines = _room_for(last - first, room)
        factors = buffers.aligned(len(lines) * own.adjustable, LANES, zeroed=False)
        radius, levels = 2.0 * own.half_reach * own.adjustable, levels[across.sources]

        def refine(which: Array | slice, levels: Array, spans: Array, kept: int) -> int:
            wanted = tuple(one.reshape(-1, LANES)[which].ravel() for one in (heights, classes))
            given = (levels, kinds), allowed, across.arrays, columns[which], radius
            return kernels.refine(wanted, *given, (spans, sources, lines, factors), kept)

        shared, entries = spans[:0], 0
        if by_columns and not is_new.all() and (no_level := np.isnan(levels)).any():
            shared = np.empty_like(across.spans)
            entries = refine(is_new, np.where(no_level, np.nan, np.inf), shared, 0)
            shared, levels[no_level] = shared[columns], np.inf
        entries = refine(slice(None), levels, spans, entries)
        longest = int(np.diff(spans + shared if shared.size else spans)[:, 0].max())
        sources, lines = sources[:entries], lines[:entries]
        if not own.adjustable:
            return Taper(spans, sources, lines, longest, entries, shared=shared)
        weights = buffers.aligned(entries, LANES, zeroed=False)
        kept = lines, factors[:entries]
        taper = Taper(spans, sources, weights, longest, entries, *kept, tapering=own.tapering)
        taper.narrow(own.halfwidth)
        return taper

    def around(self, places: Array, levels: Array, classes: Array) -> Taper:
        """The weights around a stride's nodes, which come in whole tiles."""
        own = self.localizer
        targets = Targets(own.inside(places), levels / own.vertical, classes)
        before = self._count(targets.places)
        return self._taper(targets, before, 0, len(before) - 1, by_columns=True)

    def sums_around(self, places: Array, levels: Array, classes: Array, values: Array) -> Array:
        """At any points, the tapered sums of each row of `values`, which are in `order`."""
        own, (order, turns) = self.localizer, in_columns(places.T, levels, classes)
        levels = levels[order] / own.vertical
        targets = Targets(own.inside(places[:, order]), levels, classes[order])
        before, found = self._count(targets.places), np.empty((len(values), len(order)))
        edges = np.flatnonzero(np.diff(before[:-1] // _ENTRIES_AT_ONCE, prepend=-1, append=-1))

        def add_up(first: int, last: int) -> None:
            for begin, end in itertools.pairwise(edges[first : last + 1].tolist()):
                sums = self._taper(targets, before, begin, end, by_columns=True).sums(values)
                found[:, begin * LANES : end * LANES] = sums

        ranged(add_up, len(edges) - 1, float(before[-1]) * len(values))()
        return found.take(turns, axis=1)

    @functools.cached_property
    def _as_targets(self) -> Targets:
        if self._sites is None:
            return Targets(self._positions)
        levels = self._sites.levels[self.order] / self.localizer.vertical
        return Targets(self._positions, levels, self._sites.classes[self.order])

    @functools.cached_property
    def candidates(self) -> Array:
        """For each tile of points and the end, a bound on the entries of the tiles before it."""
        return self._count(self._points.places)

    def reached(self, used: Array) -> Array | None:
        """Above 0 at each point that a used observation reaches; None if that is all."""
        if self._refinement or not self.localizer.tapering.is_plain:
            [marks] = self.of_points.sums(used[None])
            return None if marks.all() else marks
        own = self.localizer
        marks = np.empty(own.points.shape[1])
        search = own.points, self._positions, self._bins, own.domain, own.half_reach
        return None if kernels.mark_reached(*search, used, marks) else marks

    @property
    def is_refined(self) -> bool:
        return self._refinement is not None

    @property
    def is_whole(self) -> bool:
        """Whether the points' taper is one that all its users share."""
        return self.localizer.adjustable or "of_points" in vars(self)

    def of_tiles(self, first: int, last: int, by_columns: bool = False) -> Taper:
        """The weights of a range of tiles. With `by_columns`, some may be in `Taper.shared`."""
        if by_columns and not self.is_whole:
            return self._taper(self._points, self.candidates, first, last, by_columns)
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
        lengths = self.localizer.domain[kernels.LENGTH].astype(np.int64)
        z, y, x = self._positions.astype(np.int64)
        return (z * lengths[1] + y) * lengths[2] + x

    @functools.cached_property
    def of_points(self) -> Taper:
        return self._taper(self._points, self.candidates, 0, len(self.candidates) - 1)

    @functools.cached_property
    def of_observations(self) -> Taper:
        before = self._count(self._positions)
        return self._taper(self._as_targets, before, 0, len(before) - 1)
