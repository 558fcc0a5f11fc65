"""What the automatic radius measures: the perturbations' roughness, and *trouble* at each point.

Trouble is a running mean of the logarithm by which the squared innovations around a point exceed
1.5 times their expected size. The iterative filter narrows its half-width where there is some.
"""

import math

from .inflation import surprise
from .innovations import EXTRA_ROWS, MISFIT, USED, VARIANCE
from .jit import Array, helper, kernel
from .simd import LANES, fma, load, splat, store, total

_CALM = 1.5  # ratios of squared innovations to their expected size below this are no trouble
_MEMORY = 0.9  # the share of the trouble that outlasts a cycle
_NARROWING = 5.5


@helper
def _squared_differences(rows: Array, begin: int, count: int, apart: int, weight: float) -> float:
    """The sum over the perturbations of (x[i] - weight x[i + apart])², for `count` values of i."""
    whole, rest = count & -LANES, 0.0
    even = odd = splat(0.0)
    for k in range(rows.shape[0] - 2):
        for i in range(begin, begin + whole, LANES):
            gap = fma(load(rows, k, i + apart), -weight, load(rows, k, i))
            even, odd = odd, fma(gap, gap, even)
        for i in range(begin + whole, begin + count):
            rest += (rows[k, i] - weight * rows[k, i + apart]) ** 2
    return total(even + odd) + rest


@kernel
def roughness(rows: Array, width: int, layers: int, lengths: Array) -> float:
    """One minus the correlation of neighbouring perturbations, over all axes and variables."""
    points, added, count = 1, 0.0, 0
    for length in lengths:
        points *= length
    for layer in range(layers):
        power, apart = _squared_differences(rows, layer * width, points, 0, 0.0) / points, points
        for length in lengths:
            block, apart, squares = apart, apart // length, 0.0
            for begin in range(layer * width, layer * width + points, block):
                squares += _squared_differences(rows, begin, block - apart, apart, 1.0)
            ratio = squares / (points - points // length) / (2 * power)
            if math.isfinite(ratio):  # not along an axis of one point, or with no spread
                added, count = added + ratio, count + 1
    return added / count if count else 1.0


@kernel
def collect(seen: Array, values: Array) -> None:
    """Two rows: each observation's squared innovation, and what is expected of it."""
    members = seen.shape[0] - EXTRA_ROWS
    for column in range(0, seen.shape[1], LANES):
        expected = load(seen, members + VARIANCE, column) + load(seen, members + USED, column)
        store(values, 0, column, load(seen, members + MISFIT, column))
        store(values, 1, column, expected)


@kernel
def narrow(sums: Array, widest: float, narrowest: float, trouble: Array, halfwidths: Array) -> None:
    """Update each point's trouble from the tapered `sums` of those rows, and set its half-width."""
    for point in range(trouble.size):
        ratio = surprise(sums[0, point], sums[1, point]) / _CALM
        trouble[point] += (1 - _MEMORY) * ((math.log(ratio) if ratio > 1 else 0.0) - trouble[point])
        halfwidth = widest / (1 + _NARROWING * trouble[point])
        halfwidths[point] = halfwidth if halfwidth > narrowest else narrowest
    for padding in range(trouble.size, halfwidths.size):
        halfwidths[padding] = narrowest
