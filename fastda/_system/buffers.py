"""Arrays laid out for the SIMD kernels."""

import math

import numpy as np
from numpy.typing import DTypeLike

from fastda_kernels.ensemble import address
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

_CACHE_LINE = 64


def aligned(*shape: int, dtype: DTypeLike = np.float64, zeroed: bool = True) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % _CACHE_LINE)


def lines(count: int) -> Array:
    """Scratch space for `count` float64 vectors."""
    return aligned(count, LANES)


def tiles(count: int) -> int:
    return -(-count // LANES)


def padded(count: int) -> int:
    return tiles(count) * LANES


def staggered(count: int) -> int:
    """A row length of an odd number of tiles. With a power of two, rows evict each other."""
    return (tiles(count) | 1) * LANES
