"""Conjugate gradients for (I + matrix) x = b, where the matrix is laid out like a taper.

Unlike a banded factorization, this has no fill-in at the seam of a ring or on a grid of any
dimension. A *system* is (spans, sources, matrix). `work` is five rows of scratch, which start as
zeros. The padding needs no care: its rows of the matrix and of b are zero.
"""

from .jit import Array, helper, inline, kernel
from .simd import LANES, Vec, fma, lines_from, load, splat, store, total
from .taper import weighted_sum

_TOLERANCE = 1e-12  # on the residual, which bounds the error of the increment
_MOST_ITERATIONS = 2000
_SOLUTION, _RESIDUAL, _DIRECTION, _IMAGE, _SCALE = range(5)


@inline
def _product(system: tuple[Array, Array, Array], tile: int, vectors: Array, row: int) -> Vec:
    spans, sources, matrix = system
    near, lines = sources[spans[tile, 0] : spans[tile, 1]], lines_from(matrix, spans[tile, 0])
    return load(vectors, row, tile * LANES) + weighted_sum(near, lines, vectors, row)


@inline
def _wrapped(tile: int, tiles: int) -> int:
    return tile + tiles if tile < 0 else tile - tiles if tile >= tiles else tile


@helper
def _iterate(
    system: tuple[Array, Array, Array], variance: Array, b: Array, work: Array, begin: int, end: int
) -> bool:
    """Improve the solution in `work` on tiles `begin` to `end`, around the ring if need be.

    The solution and the direction must be zero on all other tiles. The diagonal preconditions.
    """
    tiles = system[0].shape[0]
    norms = sizes = splat(0.0)
    for place in range(begin, end):
        tile = _wrapped(place, tiles)
        column = tile * LANES
        right, scale = load(b, 0, column), 1.0 / (1.0 + load(variance, 0, column))
        r = right - _product(system, tile, work, _SOLUTION)
        store(work, _SCALE, column, scale)
        store(work, _RESIDUAL, column, r)
        store(work, _DIRECTION, column, r * scale)
        norms, sizes = fma(r * r, scale, norms), fma(right * right, scale, sizes)
    norm, enough = total(norms), _TOLERANCE * _TOLERANCE * total(sizes)
    if end - begin < tiles:  # a part must be better than the whole will ask for
        enough *= 0.1
    for _ in range(_MOST_ITERATIONS):
        if norm <= enough:
            return enough * 0 == 0  # not after an overflow
        curvatures = splat(0.0)
        for place in range(begin, end):
            tile = _wrapped(place, tiles)
            image = _product(system, tile, work, _DIRECTION)
            store(work, _IMAGE, tile * LANES, image)
            curvatures = fma(load(work, _DIRECTION, tile * LANES), image, curvatures)
        if not total(curvatures) > 0:  # a taper wider than half a ring can be indefinite
            return False
        step, norms = norm / total(curvatures), splat(0.0)
        for place in range(begin, end):
            column = _wrapped(place, tiles) * LANES
            r = fma(load(work, _IMAGE, column), -step, load(work, _RESIDUAL, column))
            store(work, _RESIDUAL, column, r)
            norms = fma(r * r, load(work, _SCALE, column), norms)
        ratio, norm = total(norms) / norm, total(norms)
        for place in range(begin, end):
            column = _wrapped(place, tiles) * LANES
            p = load(work, _DIRECTION, column)
            z = load(work, _RESIDUAL, column) * load(work, _SCALE, column)
            store(work, _SOLUTION, column, fma(p, step, load(work, _SOLUTION, column)))
            store(work, _DIRECTION, column, fma(p, ratio, z))
    return False


@kernel
def guess(
    first: int,
    last: int,
    work: Array,
    system: tuple[Array, Array, Array],
    variance: Array,
    right: Array,
    out: Array,
    length: int,
    margin: int,
) -> None:
    """Solve pieces of `length` tiles one by one, each with a `margin` that is then thrown away.

    On a long line this is the solution but for round-off, since an observation's influence dies
    out with distance, and it iterates in cache instead of in main memory.
    """
    tiles = system[0].shape[0]
    for piece in range(first, last):
        begin, end = piece * length, min((piece + 1) * length, tiles)
        for row in range(right.shape[0]):
            done = _iterate(system, variance, right[row], work, begin - margin, end + margin)
            for column in range(begin * LANES, end * LANES, LANES):
                store(out, row, column, load(work, _SOLUTION, column) if done else splat(0.0))
            for place in range(begin - margin, end + margin):
                store(work, _SOLUTION, _wrapped(place, tiles) * LANES, splat(0.0))
                store(work, _DIRECTION, _wrapped(place, tiles) * LANES, splat(0.0))


@kernel
def solve(
    first: int,
    last: int,
    work: Array,
    spans: Array,
    sources: Array,
    matrix: Array,
    variance: Array,
    right: Array,
    out: Array,
    guessed: bool,
) -> int:
    """Solve for each row of `right`, from `out` if `guessed`. Return how many did not converge."""
    failures = 0
    for row in range(first, last):
        for column in range(0, right.shape[1], LANES):
            store(work, _SOLUTION, column, load(out, row, column) if guessed else splat(0.0))
        system = spans, sources, matrix
        failures += not _iterate(system, variance, right[row], work, 0, spans.shape[0])
        for column in range(0, right.shape[1], LANES):
            store(out, row, column, load(work, _SOLUTION, column))
    return failures
