"""A state cut into blocks of whole columns."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .locating import Probe
from .sites import Site
from .variables import Variable

Chunks: TypeAlias = list[tuple[int, ...]]  # the lengths of the pieces along each axis
_ENOUGH_BLOCKS, _SMALLEST_BLOCK = 32, 2**20


def evenly(length: int, most: int) -> tuple[int, ...]:
    count = max(-(-length // most), 1)
    return tuple(length // count + (piece < length % count) for piece in range(count))


def split(chunks: Chunks, most: int) -> Chunks:
    """Into pieces of at most so many values, along the first axes first."""
    chunks = list(chunks)
    for axis, own in enumerate(chunks):
        longest = max(most * max(own) // math.prod(map(max, chunks)), 1)
        chunks[axis] = tuple(piece for length in own for piece in evenly(length, longest))
    return chunks


def merged(shape: Sequence[int], units: Sequence[int], most: int) -> Chunks:
    """Into whole `units`, as many as stay under so many values, along the last axes first."""
    sizes = [min(unit, length) for unit, length in zip(units, shape)]
    for axis in reversed(range(len(shape))):
        sizes[axis] = min(sizes[axis] * max(most // math.prod(sizes), 1), shape[axis])
    return [
        tuple(min(size, length - start) for start in range(0, length, size))
        for size, length in zip(sizes, shape)
    ]


def slices(chunks: Chunks) -> list[tuple[slice, ...]]:
    """Of all the pieces, with the last axis running fastest."""
    edges = (itertools.pairwise([0, *itertools.accumulate(own)]) for own in chunks)
    return list(itertools.product(*([slice(*pair) for pair in own] for own in edges)))


def most_columns(variables: Sequence[Variable], limit: int) -> int:
    """For a block of at most `limit` bytes. It never depends on the workers, nor do the bits."""
    size = sum(math.prod(own.sizes.values()) * own.dtype.itemsize for own in variables)
    wanted = min(limit, max(size // _ENOUGH_BLOCKS, _SMALLEST_BLOCK))
    assert variables[0].site
    return max(wanted * variables[0].site.count // size, 1)


class BlockProbe(NamedTuple):
    """Those of a probe's rows that read one block, with -1 for their corners elsewhere."""

    rows: Array
    corners: Array
    weights: Array
    alone: Array  # whether a row reads no other block


class Partition:
    """The variables of one site, with these `labels` among the state's."""

    def __init__(
        self, site: Site, labels: list[int], variables: list[Variable], chunks: Chunks
    ) -> None:
        self.site, self.labels, self.variables, self.chunks = site, labels, variables, chunks
        self.blocks = [dict(zip(site.dimensions, own)) for own in slices(chunks)]
        numbers = np.arange(site.count).reshape(site.shape)
        self._owner, self._place = np.empty((2, site.count), np.int32)
        self.parts: list[list[Variable]] = []
        for number, block in enumerate(self.blocks):
            own = np.asarray(numbers[tuple(block.values())])
            points = own.ravel()
            self._owner[points], self._place[points] = number, np.arange(len(points))
            part = site.part(points, own.shape)
            self.parts.append([variable.part(part, points) for variable in variables])

    def share(self, probe: Probe | None) -> list[BlockProbe | None]:
        shared: list[BlockProbe | None] = [None] * len(self.blocks)
        if probe is None:
            return shared
        owners, count = self._owner[probe.corners % self.site.count], len(probe.rows)
        alone = (owners == owners[:, :1]).all(axis=1)
        others = np.flatnonzero(~alone)
        keys = np.unique(owners[others] * np.int64(count) + others[:, None])
        keys = np.sort(np.append(keys, owners[alone, 0] * np.int64(count) + np.flatnonzero(alone)))
        edges = np.searchsorted(keys, count * np.arange(len(self.blocks) + 1))
        for number in np.flatnonzero(np.diff(edges)):
            rows = keys[edges[number] : edges[number + 1]] % count
            layer, point = np.divmod(probe.corners[rows], self.site.count)
            inside, site = owners[rows] == number, self.parts[number][0].site
            assert site
            corners = np.where(inside, layer * site.count + self._place[point], -1)
            shared[number] = BlockProbe(
                rows, corners.astype(np.int32), probe.weights[rows] * inside, alone[rows]
            )
        return shared
