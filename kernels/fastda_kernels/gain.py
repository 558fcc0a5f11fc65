"""The Kalman gain of a Hadamard-localized covariance, applied without forming it.

In units of the errors the gain is (L ⊙ X Yᵀ) (I + L ⊙ Y Yᵀ)⁻¹. Both factors are as sparse as
their tapers. `solver` applies the inverse.
"""

import math

from .innovations import EXTRA_ROWS
from .jit import Array, helper, kernel
from .product import at, multiply_transposed
from .simd import LANES, fma, load, load_line, store, store_line
from .taper import entries, weighted_sum


@helper
def _covariances(
    rows: Array, column: int, seen: Array, sources: Array, weights: Array, out: Array
) -> None:
    """Tapered covariances between a tile of `rows` and each of the sources."""
    members = seen.shape[0] - EXTRA_ROWS
    begin = 0
    while begin < sources.size:
        end = begin + 1
        while end < sources.size and sources[end] == sources[end - 1] + 1:
            end += 1
        run = at(seen, 0, sources[begin])
        multiply_transposed(run, at(rows, 0, column), at(out, begin, 0), end - begin, members)
        begin = end
    for entry in range(sources.size):
        store_line(out, entry, load_line(out, entry) * load_line(weights, entry))


@kernel
def assemble(
    first: int, last: int, seen: Array, spans: Array, sources: Array, weights: Array, out: Array
) -> None:
    """The entries of L ⊙ Y Yᵀ, one line for each entry of the taper among the observations."""
    for tile in range(first, last):
        near, taper = entries(spans, sources, weights, tile)
        _covariances(seen, tile * LANES, seen, near, taper, out[spans[tile, 0] :])


@kernel
def correct(
    first: int,
    last: int,
    lines: Array,
    rows: Array,
    seen: Array,
    spans: Array,
    sources: Array,
    weights: Array,
    solutions: Array,
) -> None:
    """Add (L ⊙ X Yᵀ) times the solutions to the rows: the last to the mean, others to members."""
    members = rows.shape[0] - 2
    top = members + 1 - solutions.shape[0]
    scale = 1.0 / math.sqrt(members - 1)
    width = spans.shape[0] * LANES
    for tile in range(first, last):
        near, taper = entries(spans, sources, weights, tile)
        for column in range(tile * LANES, rows.shape[1] // width * width, width):
            _covariances(rows, column, seen, near, taper, lines)
            for i in range(solutions.shape[0]):
                increment = weighted_sum(near, lines, solutions, i)
                store(rows, top + i, column, fma(increment, scale, load(rows, top + i, column)))
