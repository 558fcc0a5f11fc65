"""The nodes of a `Mesh` with a stride: those of its columns, at each level that is solved.

All of them would take as much memory as the state, so they are made for a run of points at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .nodes import Nodes
from .tiling import in_compact_tiles


class OfAGroup(NamedTuple):
    """The nodes for the points of one class. Each point has a `level` and a `column`."""

    across: Nodes  # of the columns
    heights: Array  # (levels, nodes)
    between: tuple[Array, Array]  # for each level, the solved ones around it and their shares
    kind: int
    level: Array
    column: Array
    places: Array
    levels: Array

    @property
    def rough_count(self) -> float:
        ends, parts = self.between
        return len(self.level) * self.across.density * len(np.unique(ends[parts > 0])) / len(ends)

    def of(self, points: slice) -> Nodes:
        """The nodes of these points, in tiles of columns level by level, to share the search."""
        columns, column = np.unique(self.column[points], return_inverse=True)
        numbered = self.across._replace(levels=np.arange(len(self.across.places)))
        across, level = numbered.of(columns), self.level[points]
        order, rank = in_compact_tiles(across.places)

        needed, depth = self.between[1].any(axis=0), len(self.heights)
        ends, parts = (own[:, needed][level][:, :, None] for own in self.between)
        tile, lane = np.divmod(rank[across.corners][column][:, None], LANES)
        slots = tile * depth + ends  # of a tile at a level
        is_used = np.zeros(len(order) // LANES * depth, bool)
        is_used[slots] = True
        corners = ((is_used.cumsum() - 1)[slots] * LANES + lane).reshape(len(level), -1)
        shares = (parts * across.shares[column][:, None]).reshape(len(level), -1)

        tiles, solved = np.divmod(np.flatnonzero(is_used), depth)
        which = order.reshape(-1, LANES)[tiles].ravel()
        heights = np.broadcast_to(self.heights, (depth, len(self.across.places)))
        own = heights[solved.repeat(LANES), across.levels[which]]
        found = Nodes(corners, shares, across.places[which], own, np.full(len(own), self.kind))
        # Under the sea floor a level may have no height.
        usable = np.isnan(own)[corners] == np.isnan(self.levels[points, None])
        if usable.all():
            return found
        given = self.places[points], self.levels[points], np.full(len(level), self.kind)
        return found.mended(usable, *given)


class MeshNodes:
    """The nodes of all groups, whose points follow each other. Distances are in the `unit`."""

    def __init__(self, groups: Sequence[OfAGroup], unit: float) -> None:
        self._groups, self._unit = groups, unit
        self._edges = np.cumsum([0, *(len(own.level) for own in groups)]).tolist()
        self.places = np.concatenate([own.across.places for own in groups]) / unit
        self.density = sum(own.rough_count for own in groups) / self._edges[-1]

    def of(self, points: slice) -> Nodes:
        each = [
            own.of(slice(max(points.start - begin, 0), points.stop - begin))
            for own, begin, end in zip(self._groups, self._edges, self._edges[1:])
            if begin < points.stop and points.start < end
        ]
        starts = np.cumsum([0, *(len(own.places) for own in each)])
        most = max(own.corners.shape[1] for own in each)

        def widened(own: Array) -> Array:
            return np.pad(own, ((0, 0), (0, most - own.shape[1])))

        parts = (
            (widened(own.corners) + start, widened(own.shares), own.places / self._unit, *own[3:])
            for own, start in zip(each, starts)
        )
        return Nodes(*map(np.concatenate, zip(*parts)))
