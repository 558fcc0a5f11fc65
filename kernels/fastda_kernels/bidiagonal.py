"""The decomposition of `tridiagonal` for S = Cᵀ C, made from C itself.

Forming S rounds away what is smaller than 1e-16 of its largest eigenvalue, which matters when the
observations are very precise. Here C is made triangular a few rows at a time, and then bidiagonal
(Golub and Kahan, 1965), and the poles are factored without a subtraction. It is slower.

C may have a column c before its first, at -1. Then b is Cᵀ c plus the row below the matrix.
"""

from .jit import Array, helper
from .simd import Lines, fma, if_less, lines_at, load_line, splat, sqrt, store_line
from .tridiagonal import Space, dot, factors_of, finish, householder, row_of

ROWS = 8  # of C in a batch, which has entry (r, j) at line ROWS j + r


@helper
def clear(space: Space) -> None:
    for line in range(-1, (space.size + 1) * space.stride):
        store_line(space.matrix, line, splat(0.0))


@helper
def absorb(space: Space, batch: Lines) -> None:
    """Fold a batch of rows into the lower triangle, which then has the same Cᵀ C as both had."""
    for j in range(space.size - 1, -1, -1):
        row, u = row_of(space, j), lines_at(batch, ROWS * j)
        corner = load_line(row, j)
        squares = fma(corner, corner, dot(u, u, ROWS))
        landing = if_less(corner, 0.0, 1.0, -1.0) * sqrt(squares)
        half = squares - corner * landing
        scale, top = if_less(half, 1e-280, 0.0, -1.0 / half), corner - landing
        store_line(row, j, landing)
        for k in range(-1, j):
            x, own = lines_at(batch, ROWS * k), load_line(row, k)
            amount = fma(top, own, dot(u, x, ROWS)) * scale
            store_line(row, k, fma(amount, top, own))
            for r in range(ROWS):
                store_line(x, r, fma(amount, load_line(u, r), load_line(x, r)))


@helper
def _reduce(space: Space) -> None:
    """Leave row i with `diagonal` at i and `beside` at i - 1."""
    w, shadow = space.work, lines_at(space.work, space.size + 1)
    for i in range(space.size, 0, -1):
        v = row_of(space, i)
        store_line(space.beside, i, householder(v, i))
        for r in range(i):
            row = row_of(space, r)
            amount = 0.0 - dot(row, v, i)
            for k in range(i):
                store_line(row, k, fma(amount, load_line(v, k), load_line(row, k)))
            store_line(w, r, load_line(row, i - 1))
            store_line(row, i - 1, splat(0.0))
            store_line(shadow, r - 1, splat(0.0))
        store_line(space.diagonal, i - 1, householder(w, i))
        for r in range(i):
            row, amount = row_of(space, r), load_line(w, r)
            for k in range(-1, i - 1):
                store_line(shadow, k, fma(amount, load_line(row, k), load_line(shadow, k)))
        for r in range(i):
            row, amount = row_of(space, r), 0.0 - load_line(w, r)
            for k in range(-1, i - 1):
                store_line(row, k, fma(amount, load_line(shadow, k), load_line(row, k)))
    store_line(space.beside, 0, splat(0.0))


@helper
def decompose(space: Space, poles: Array) -> None:
    """As `tridiagonal.decompose`, once every batch has been absorbed."""
    _reduce(space)
    excess = space.work  # of each pole's pivot over the square of the diagonal
    for pole in range(poles.shape[0]):
        store_line(excess, pole, splat(poles[pole, 0]))
    carried = load_line(space.beside, space.size)
    for i in range(space.size - 1, -1, -1):
        diagonal, beside = load_line(space.diagonal, i), load_line(space.beside, i)
        c, first = load_line(row_of(space, i), -1), load_line(excess, 0)
        for pole in range(poles.shape[0]):
            inverse = 1.0 / fma(diagonal, diagonal, load_line(excess, pole))
            store_line(factors_of(space, pole), 2 * i, inverse * poles[pole, 1])
            store_line(factors_of(space, pole), 2 * i + 1, (0.0 - beside) * diagonal * inverse)
            share = load_line(excess, pole) * inverse
            store_line(excess, pole, fma(beside * beside, share, poles[pole, 0]))
        # The rotations of a damped least-squares problem (Eldén, 1977), with no square root.
        store_line(space.solution, i, fma(diagonal, c, carried))
        carried = (first * c - diagonal * carried) * load_line(space.factors, 2 * i) * beside
    finish(space)
