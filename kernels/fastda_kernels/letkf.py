"""The LETKF (Hunt, Kostelich and Szunyogh, 2007), one grid point to a SIMD lane.

A point needs only A^(-1/2) x and A⁻¹ x for its own perturbations x, where A = I + Y W Yᵀ and W is
its taper. One Chebyshev sequence T_n(A) x gives both. A is never formed: the points of a tile
share Y, so a term is two products of Y with a column of vectors.

`series[rung]` holds the coefficients of the two functions on [1, 1 + reach[rung]], of which
``terms[rung]`` count.
"""

import math

from .innovations import EXTRA_ROWS, VARIANCE
from .jit import Array, helper, kernel
from .product import at, multiply, multiply_transposed
from .simd import LANES, element, fma, largest, load, load_line, splat, store, store_line
from .taper import entries, weighted_sum


@helper
def _update(
    rows: Array,
    column: int,
    local: Array,
    weights: Array,
    series: Array,
    reach: float,
    lines: Array,
) -> None:
    """Analyse one tile. `local` is Y and d at its observations, and `series` its coefficients."""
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


@kernel
def analyze(
    first: int,
    last: int,
    lines: Array,
    local: Array,
    rows: Array,
    seen: Array,
    taper: tuple[Array, Array, Array],
    chebyshev: tuple[Array, Array, Array],
    skipped: Array,
) -> int:
    """Analyse the tiles in place. Flag in `skipped`, and count, those too badly conditioned."""
    spans, sources, weights = taper
    reach, terms, series = chebyshev
    members = seen.shape[0] - EXTRA_ROWS
    width = spans.shape[0] * LANES
    failures = 0
    for tile in range(first, last):
        near, own = entries(spans, sources, weights, tile)
        # The trace of Y W Yᵀ bounds its eigenvalues.
        bound, rung = largest(weighted_sum(near, own, seen, members + VARIANCE)), 0
        while rung < reach.size and not bound <= reach[rung]:
            rung += 1
        skipped[tile] = rung == reach.size
        if skipped[tile]:
            failures += 1
        elif bound > 0:
            for k in range(members + 1):
                for e in range(near.size):
                    local[k, e] = element(seen, k, near, e)
            coefficients = series[rung, : terms[rung]]
            for column in range(tile * LANES, rows.shape[1] // width * width, width):
                _update(rows, column, local, own, coefficients, reach[rung], lines)
    return failures
