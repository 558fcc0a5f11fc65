"""Random fields with a Gaussian correlation at any points, from white noise on a lattice."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# In correlation lengths. Together they leave the correlation within about 0.003.
_SPACING, _REACH = 0.8, 2.6
_AT_ONCE = 2**21  # weights


def blurring(places: Array, periods: Array, length: float) -> "csr_array":
    """A sparse F, with F Fᵀ = exp(-r² / 2 length²) among the (3, count) places.

    A Gaussian is the convolution of two narrower ones, so each row is one of those, sampled.
    """
    from scipy.sparse import csr_array

    varies = np.ptp(places, axis=1) > 0
    places, periods = places[varies].T, periods[varies]
    # The lattice's nodes are numbered through all the axes, and that number must fit an int64.
    extent = np.ptp(places, axis=0).max(initial=1) if len(periods) > 1 else 1
    length = max(length, 1e-5 * extent)
    wraps = np.isfinite(periods)
    places = places - places.min(axis=0)
    counts = np.ceil(np.where(wraps, periods, places.max(axis=0)) / (_SPACING * length))
    spacing = np.where(wraps, periods / counts, _SPACING * length)
    widths = np.minimum(np.floor(_REACH * length / spacing + 0.5), 6).astype(int)
    counts = (counts + np.where(wraps, 0, 2 * widths + 2)).astype(np.int64)
    around = np.array(list(itertools.product(*(range(-w, w + 1) for w in widths))), np.int64)
    strides, parts = np.cumprod([1, *counts])[:-1], []
    for own in np.array_split(places, 1 + len(places) * len(around) // _AT_ONCE):
        nodes = np.rint(own / spacing).astype(np.int64)[:, None] + around
        squares = np.square((nodes * spacing - own[:, None]) / length).sum(axis=2)
        near = squares < _REACH**2
        parts.append((np.exp(-squares[near]), nodes[near] % counts @ strides, near.sum(axis=1)))
    weights, nodes, each = map(np.concatenate, zip(*parts))
    used, columns = np.unique(nodes, return_inverse=True)
    matrix = csr_array((weights, columns, np.append(0, each.cumsum())), (len(places), len(used)))
    matrix.sum_duplicates()
    sizes = np.sqrt(np.add.reduceat(np.square(matrix.data), matrix.indptr[:-1]))
    matrix.data /= sizes.repeat(np.diff(matrix.indptr))
    return matrix
