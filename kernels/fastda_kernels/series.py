"""The LETKF by a Chebyshev series, which is the cheapest way where observations are few and weak.

A point needs only A^(-1/2) x and A⁻¹ x for its own perturbations x, where A = I + Y W Yᵀ and W is
its taper. One Chebyshev sequence T_n(A) x gives both. A is never formed: the points of a tile
share Y, so a term is two products of Y with a column of vectors.
"""

import math

from .jit import Array, helper
from .product import at, multiply, multiply_transposed
from .simd import fma, load, load_line, splat, store, store_line


@helper
def update(
    rows: Array,
    column: int,
    local: Array,
    weights: Array,
    series: Array,
    reach: float,
    lines: Array,
) -> None:
    """Analyse one tile. `local` is Y and d at its observations.

    `series` has the coefficients of the two functions on [1, 1 + reach].
    """
    members, count = rows.shape[0] - 2, weights.shape[0]
    current, previous, image, root = 0, members, 2 * members, 3 * members
    projected = 4 * members
    y, through = at(local, 0, 0), at(lines, projected, 0)
    for k in range(members):
        x = load(rows, k, column)
        store_line(lines, current + k, x)
        store_line(lines, previous + k, splat(0.0))
        store_line(lines, root + k, x * series[0, 0])
    shift = splat(0.0)
    for term in range(series.shape[0]):
        # The mean moves by dᵀ W Yᵀ A⁻¹ x, so its series can use this product as it passes.
        multiply_transposed(y, at(lines, current, 0), through, count, members)
        even = odd = splat(0.0)
        for e in range(count):
            tapered = load_line(lines, projected + e) * load_line(weights, e)
            store_line(lines, projected + e, tapered)
            even, odd = odd, fma(tapered, local[members, e], even)
        shift = fma(even + odd, series[term, 1], shift)
        if term + 1 == series.shape[0]:
            break
        multiply(y, through, at(lines, image, 0), members, count)
        twice = 2.0 if term else 1.0
        stretch, weight = 2.0 * twice / reach, series[term + 1, 0]
        for k in range(members):
            past = fma(load_line(lines, current + k), twice, load_line(lines, previous + k))
            following = load_line(lines, image + k) * stretch - past
            store_line(lines, previous + k, following)
            store_line(lines, root + k, fma(following, weight, load_line(lines, root + k)))
        current, previous = previous, current
    for k in range(members):
        store(rows, k, column, load_line(lines, root + k))
    mean = fma(shift, 1.0 / math.sqrt(members - 1), load(rows, members, column))
    store(rows, members, column, mean)
