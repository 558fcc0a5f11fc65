"""Whether variables are equal, reading no more of them than it takes to know."""

import functools
from collections.abc import Callable, Hashable

import numpy as np
import xarray

from .slabs import SLAB, merged, slices
from .sources import Source
from .stores import chunk_lengths


def differ(one: xarray.Variable, other: xarray.Variable) -> bool:
    if len(set(one.dims)) < one.ndim:  # which xarray cannot index
        return not np.array_equal(one.values, other.values)
    lengths = chunk_lengths(one) | {name: own[0] for name, own in one.chunksizes.items()}
    chunks = (
        merged(one.shape, [max(n, 1) for n in lengths.values()], SLAB // 16) if one.size else []
    )
    indices = (dict(zip(one.dims, slab)) for slab in slices(chunks))
    return any(
        not one.isel(i).compute().equals(other.isel(i).compute().transpose(*one.dims))
        for i in indices
    )


def differ_as_stored(first: Source, name: Hashable) -> Callable[[Source], bool]:
    """A test of whether another source's stored values of a variable differ from the first's.

    It is valid only where the variable has the same header in both.
    """
    own = first.dataset.variables[name]
    lengths = [max(n, 1) for n in chunk_lengths(own).values()]
    slabs = slices(merged(own.shape, lengths, SLAB // 16)) if own.size else []
    ours = functools.lru_cache(1)(lambda number: first.stored(name, slabs[number]))

    def differs(other: Source) -> bool:
        pairs = ((ours(number), other.stored(name, slab)) for number, slab in enumerate(slabs))
        return any(not np.array_equal(a, b, equal_nan=a.dtype.kind == "f") for a, b in pairs)

    return differs


def is_the_same_along(own: xarray.Variable, dimension: str) -> bool:
    first = own.isel({dimension: 0})
    return not any(differ(first, own.isel({dimension: k})) for k in range(1, own.sizes[dimension]))


def is_close(one: xarray.Variable, other: xarray.Variable) -> bool:
    """Whether two coordinates are equal to within single precision."""
    ours, theirs = one.transpose(*other.dims).values, other.values
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        slack = 1e-6 * np.median(abs(np.nan_to_num(theirs)))  # a 0 may be off by round-off
        return np.allclose(ours, theirs, 1e-6, slack, equal_nan=True)
    return np.array_equal(ours, theirs)
