"""White noise that sums to zero over the members, drawn for one member at a time."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fastda_kernels.jit import Array

_IN_CACHE = 2**15  # values


@functools.cache
def _quantiles() -> Array:
    """65,536 normal quantiles, out to 4.3. Picking one is three times as fast as a normal draw."""
    from scipy.special import ndtri

    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return values / values.std()


def centred_noise(
    rng: np.random.Generator, members: int, size: int, dtype: np.dtype[np.floating]
) -> Iterator[Array]:
    """Yield noise distributed as independent normal members less their mean, in one buffer.

    With S the sum so far and n members left, the next is -S/n + sqrt((n - 1)/n) z.
    """
    quantiles = _quantiles().astype(dtype)
    noise, expected = np.empty(size, dtype), np.zeros(size, dtype)  # the latter is -S/n
    for left in range(members, 1, -1):
        for first in range(0, size, _IN_CACHE):
            own, mean = noise[first : first + _IN_CACHE], expected[first : first + _IN_CACHE]
            bits = rng.bit_generator.random_raw(-(-len(own) // 4)).view(np.uint16)
            fresh = quantiles.take(bits[: len(own)], mode="wrap")
            fresh *= math.sqrt((left - 1) / left)
            np.add(mean, fresh, out=own)
            fresh *= 1 / (left - 1)
            mean -= fresh
        yield noise
    yield expected
