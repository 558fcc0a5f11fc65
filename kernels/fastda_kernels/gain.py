"""The Kalman gain of a Hadamard-localized covariance, applied without forming it.

In units of the errors the gain is (L ⊙ X Yᵀ) (I + L ⊙ Y Yᵀ)⁻¹. Both factors are as sparse as
their tapers. The inverse is applied by conjugate gradients: unlike a banded factorization, that
has no fill-in at the seam of a ring or on a grid of any dimension.
"""

import math

from .innovations import EXTRA_ROWS, VARIANCE
from .jit import Array, helper, inline, kernel
from .product import at, multiply_transposed
from .simd import LANES, Vec, fma, load, load_line, splat, store, store_line, total

_TOLERANCE = 1e-12  # on the residual, which bounds the error of the increment
_MOST_ITERATIONS = 2000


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


@inline
def _apply(lines: Array, start: int, sources: Array, vectors: Array, row: int) -> Vec:
    """The sum of lines[start + e] * vectors[row, sources[e]], in four chains to hide latency."""
    a = b = c = d = splat(0.0)
    whole = sources.size & -4
    for e in range(0, whole, 4):
        a = fma(load_line(lines, start + e), vectors[row, sources[e]], a)
        b = fma(load_line(lines, start + e + 1), vectors[row, sources[e + 1]], b)
        c = fma(load_line(lines, start + e + 2), vectors[row, sources[e + 2]], c)
        d = fma(load_line(lines, start + e + 3), vectors[row, sources[e + 3]], d)
    for e in range(whole, sources.size):
        a = fma(load_line(lines, start + e), vectors[row, sources[e]], a)
    return (a + b) + (c + d)


@kernel
def assemble(
    first: int, last: int, seen: Array, starts: Array, sources: Array, weights: Array, out: Array
) -> None:
    """The entries of L ⊙ Y Yᵀ, laid out like the taper among the observations."""
    for tile in range(first, last):
        begin, end = starts[tile], starts[tile + 1]
        near, taper = sources[begin:end], weights[begin:end]
        _covariances(seen, tile * LANES, seen, near, taper, out[begin:end])


@helper
def _solve_one(
    seen: Array, starts: Array, sources: Array, matrix: Array, work: Array, out: Array, row: int
) -> bool:
    residual, direction, image, inverse_diagonal = 0, 1, 2, 3
    width = seen.shape[1]
    norms = splat(0.0)
    for column in range(0, width, LANES):
        r = load(out, row, column)
        diagonal = 1.0 + load(seen, seen.shape[0] - EXTRA_ROWS + VARIANCE, column)
        z = r / diagonal
        store(work, inverse_diagonal, column, 1.0 / diagonal)
        store(work, residual, column, r)
        store(work, direction, column, z)
        store(out, row, column, splat(0.0))
        norms = fma(r, z, norms)
    norm = total(norms)
    enough = _TOLERANCE * _TOLERANCE * norm
    for _ in range(_MOST_ITERATIONS):
        if norm <= enough:
            return True
        curvatures = splat(0.0)
        for tile in range(width // LANES):
            near = sources[starts[tile] : starts[tile + 1]]
            p = load(work, direction, tile * LANES)
            q = p + _apply(matrix, starts[tile], near, work, direction)
            store(work, image, tile * LANES, q)
            curvatures = fma(p, q, curvatures)
        if not total(curvatures) > 0:  # a taper wider than half a ring can be indefinite
            return False
        step = norm / total(curvatures)
        norms = splat(0.0)
        for column in range(0, width, LANES):
            p = load(work, direction, column)
            r = fma(load(work, image, column), -step, load(work, residual, column))
            store(out, row, column, fma(p, step, load(out, row, column)))
            store(work, residual, column, r)
            norms = fma(r * r, load(work, inverse_diagonal, column), norms)
        ratio, norm = total(norms) / norm, total(norms)
        for column in range(0, width, LANES):
            z = load(work, residual, column) * load(work, inverse_diagonal, column)
            store(work, direction, column, fma(load(work, direction, column), ratio, z))
    return False


@kernel
def solve(
    first: int,
    last: int,
    work: Array,
    seen: Array,
    starts: Array,
    sources: Array,
    matrix: Array,
    right: Array,
    out: Array,
) -> int:
    """Solve (I + matrix) out[i] = right[i]. Return the number of rows that did not converge.

    The padding needs no care: its rows of the matrix and of `right` are zero.
    """
    failures = 0
    for row in range(first, last):
        for column in range(0, seen.shape[1], LANES):
            store(out, row, column, load(right, row, column))
        failures += not _solve_one(seen, starts, sources, matrix, work, out, row)
    return failures


@kernel
def correct(
    first: int,
    last: int,
    lines: Array,
    rows: Array,
    seen: Array,
    starts: Array,
    sources: Array,
    weights: Array,
    solutions: Array,
) -> None:
    """Add (L ⊙ X Yᵀ) times the solutions to the rows: the last to the mean, others to members."""
    members = rows.shape[0] - 2
    top = members + 1 - solutions.shape[0]
    scale = 1.0 / math.sqrt(members - 1)
    width = (starts.size - 1) * LANES
    for tile in range(first, last):
        begin, end = starts[tile], starts[tile + 1]
        near = sources[begin:end]
        for column in range(tile * LANES, rows.shape[1] // width * width, width):
            _covariances(rows, column, seen, near, weights[begin:end], lines)
            for i in range(solutions.shape[0]):
                increment = _apply(lines, 0, near, solutions, i)
                store(rows, top + i, column, fma(increment, scale, load(rows, top + i, column)))
