"""Approximations of the inverse square root, on ladders of ever wider intervals [1, 1 + reach]."""

import functools
import math

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.letkf import Ladder
from fastda_kernels.tridiagonal import MOST_POLES

_TOLERANCE = 1e-11
# The series grows as the root of the interval, and past this it never is the cheaper.
_WIDEST_SERIES = 2.0**10


@functools.cache
def chebyshev() -> Ladder:
    """Coefficients of a^(-1/2) and 1/a."""
    reach = 2.0 ** np.arange(-6, math.log2(_WIDEST_SERIES) + 0.1, 0.25)
    nodes = 2048
    angles = np.pi * np.arange(nodes + 1) / nodes
    a = 1 + reach[:, None] * np.cos(angles / 2) ** 2
    samples = np.stack([a**-0.5, 1 / a], axis=-1)
    even = np.concatenate([samples, samples[:, -2:0:-1]], axis=1)
    series = np.fft.rfft(even, axis=1).real / nodes
    series[:, 0] /= 2
    # The mean's weights multiply the series of 1/a by up to the root of the reach.
    size = np.abs(series).max(axis=-1) * np.sqrt(1 + reach)[:, None]
    terms = (size > _TOLERANCE).argmin(axis=1)
    return reach, terms, np.ascontiguousarray(series[:, : terms.max()])


@np.errstate(under="ignore")  # the moduli vanish, which a caller's NumPy may be set to refuse
def _poles(count: int, top: float) -> tuple[Array, Array]:
    """a^(-1/2) as a sum of weight / (a + shift) on [1, top] (Hale, Higham and Trefethen, 2008).

    The shifts are squares of Jacobi's sc. SciPy's loses its accuracy as the modulus nears 1, so
    it comes from Landen's transformation of the complementary modulus, which is small.
    """
    moduli, arithmetic, geometric = [top**-0.5], 1.0, top**-0.5
    for _ in range(12):
        moduli.append((moduli[-1] / (1 + math.sqrt(1 - moduli[-1] ** 2))) ** 2)
        arithmetic, geometric = (arithmetic + geometric) / 2, math.sqrt(arithmetic * geometric)
    step = math.pi / (2 * arithmetic * count)
    sc = np.sinh((np.arange(count) + 0.5) * step / math.prod(1 + k for k in moduli[1:]))
    for k in reversed(moduli[1:]):
        sc = (1 + k) * sc / (1 - k * sc * sc)
    shifts = sc * sc
    return shifts, 2 * step / math.pi * np.sqrt((1 + shifts) * (1 + shifts / top))


@functools.cache
def rational() -> Ladder:
    """The poles in s = a - 1: of a^(-1/2) among the members, and of g(s) among the observations.

    `fastda_kernels.letkf` defines g. The number of poles grows as the logarithm of the interval.
    Beyond the last interval the root is below 1e-16, and so is its approximation.
    """
    counts = np.array([*range(5, 28), *range(28, MOST_POLES, 4)])
    reach = np.exp(2 * math.pi**2 * counts / math.log(4 / _TOLERANCE)) / 16 - 1
    table = np.ones((2, len(counts), MOST_POLES, 2))
    for rung, count in enumerate(counts):
        shifts, weights = _poles(count, 1 + reach[rung])
        table[:, rung, 1 : count + 1, 0] = 1 + shifts
        table[:, rung, 1 : count + 1, 1] = weights, -weights / (1 + shifts)
    return reach, counts + 1, table
