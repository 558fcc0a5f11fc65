"""Cutting an array's shape into slabs."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import TypeAlias

Chunks: TypeAlias = list[tuple[int, ...]]  # the lengths of the pieces along each axis
Index: TypeAlias = dict[Hashable, slice]  # by dimension
SLAB = 2**22  # values to read or write at a time


def evenly(length: int, most: int) -> tuple[int, ...]:
    count = max(-(-length // most), 1)
    return tuple(length // count + (piece < length % count) for piece in range(count))


def split(chunks: Chunks, most: int) -> Chunks:
    """Split chunks into pieces of at most `most` values, along the first axes first."""
    chunks = list(chunks)
    for axis, own in enumerate(chunks):
        longest = max(most * max(own) // math.prod(map(max, chunks)), 1)
        chunks[axis] = tuple(piece for length in own for piece in evenly(length, longest))
    return chunks


def merged(shape: Sequence[int], units: Sequence[int], most: int) -> Chunks:
    """Chunks of whole `units`, grown along the last axes first up to `most` values."""
    if not math.prod(shape):
        return [() for _ in shape]
    sizes = [min(unit, length) for unit, length in zip(units, shape)]
    for axis in reversed(range(len(shape))):
        sizes[axis] = min(sizes[axis] * max(most // math.prod(sizes), 1), shape[axis])
    return [
        tuple(min(size, length - start) for start in range(0, length, size))
        for size, length in zip(sizes, shape)
    ]


def slices(chunks: Chunks) -> list[tuple[slice, ...]]:
    """The slices of all the pieces, with the last axis running fastest."""
    edges = (itertools.pairwise([0, *itertools.accumulate(own)]) for own in chunks)
    return list(itertools.product(*([slice(*pair) for pair in own] for own in edges)))
