"""A state cut into blocks of whole columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.slabs import Chunks, Index, slices
from ..grid.sites import Site
from ..variables import Variable

_ENOUGH_BLOCKS, _SMALLEST_BLOCK = 32, 2**20


def most_columns(variables: Sequence[Variable], limit: int) -> int:
    """The most columns in a block of `limit` bytes. It ignores the workers, so results do too."""
    size = sum(math.prod(own.sizes.values()) * own.dtype.itemsize for own in variables)
    wanted = min(limit, max(size // _ENOUGH_BLOCKS, _SMALLEST_BLOCK))
    assert variables[0].site
    return max(wanted * variables[0].site.count // size, 1)


class BlockOperator(NamedTuple):
    """The observation operator's rows that read one block, with -1 for corners in other blocks."""

    rows: Array
    corners: Array
    weights: Array
    alone: Array  # whether a row reads no other block


class Partition:
    """The blocks of the variables of one site.

    `labels` are those variables' indices in the state.
    """

    def __init__(
        self, site: Site, labels: list[int], variables: list[Variable], chunks: Chunks
    ) -> None:
        self.site, self.labels, self.variables, self.chunks = site, labels, variables, chunks
        self.blocks: list[Index] = [dict(zip(site.dimensions, own)) for own in slices(chunks)]
        self.parts = [variables]
        if len(self.blocks) > 1:
            self._cut()

    def points_of(self, block: int) -> Array:
        """The indices of a block's points among the site's."""
        each = (np.arange(own.start, own.stop) for own in self.blocks[block].values())
        if not self.site.shape:
            return np.zeros(1, np.int64)
        return np.ravel_multi_index(np.ix_(*each), self.site.shape).ravel()

    def _cut(self) -> None:
        site, variables, self.parts = self.site, self.variables, []
        self._owner, self._place = np.empty((2, site.count), np.int32)
        for number, block in enumerate(self.blocks):
            points = self.points_of(number)
            self._owner[points], self._place[points] = number, np.arange(len(points))
            part = site.part(points, tuple(own.stop - own.start for own in block.values()))
            self.parts.append([variable.part(part, points) for variable in variables])

    def share(self, corners: Array, weights: Array) -> list[BlockOperator | None]:
        """Split an observation operator's (rows, count) corners and weights among the blocks."""
        shared: list[BlockOperator | None] = [None] * len(self.blocks)
        count = len(corners)
        if len(self.blocks) == 1:
            return [BlockOperator(np.arange(count), corners, weights, np.ones(count, bool))]
        owners = self._owner[corners % self.site.count]
        alone = (owners == owners[:, :1]).all(axis=1)
        others = np.flatnonzero(~alone)
        keys = np.unique(owners[others] * np.int64(count) + others[:, None])
        keys = np.sort(np.append(keys, owners[alone, 0] * np.int64(count) + np.flatnonzero(alone)))
        edges = np.searchsorted(keys, count * np.arange(len(self.blocks) + 1))
        for number in np.flatnonzero(np.diff(edges)):
            rows = keys[edges[number] : edges[number + 1]] % count
            layer, point = np.divmod(corners[rows], self.site.count)
            inside, site = owners[rows] == number, self.parts[number][0].site
            assert site
            own = np.where(inside, layer * site.count + self._place[point], -1)
            shared[number] = BlockOperator(
                rows, own.astype(np.int32), weights[rows] * inside, alone[rows]
            )
        return shared
