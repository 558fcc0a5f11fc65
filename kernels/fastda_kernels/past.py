"""The past ensembles of a smoother: `rows` that hold several states side by side.

Their last row is not the variance, but the part of it that the perturbations no longer hold.
"""

from .jit import Array, kernel
from .simd import LANES, fma, load, splat, sqrt, store


@kernel
def deflate(first: int, last: int, rows: Array, shares: Array) -> None:
    """Leave the perturbations these shares of their variance. `shares` is as long as one state."""
    members = rows.shape[0] - 2
    for tile in range(first, last):
        column = tile * LANES
        share, squares = load(shares, 0, column % shares.size), splat(0.0)
        scale = sqrt(share)
        for k in range(members):
            value = load(rows, k, column)
            squares = fma(value, value, squares)
            store(rows, k, column, value * scale)
        rest = (1.0 - share) * (1.0 / (members - 1))
        store(rows, members + 1, column, fma(squares, rest, load(rows, members + 1, column)))


@kernel
def moments(first: int, last: int, rows: Array, out: Array, begin: int) -> None:
    """Write to `out` the mean and the variance of the state that starts at column `begin`."""
    members = rows.shape[0] - 2
    for column in range(first * LANES, last * LANES, LANES):
        squares = splat(0.0)
        for k in range(members):
            value = load(rows, k, begin + column)
            squares = fma(value, value, squares)
        store(out, 0, column, load(rows, members, begin + column))
        rest = load(rows, members + 1, begin + column)
        store(out, 1, column, fma(squares, 1.0 / (members - 1), rest))


@kernel
def insert(first: int, last: int, rows: Array, present: Array, begin: int) -> None:
    """Copy the present's perturbations and mean over the state that starts at column `begin`."""
    for k in range(rows.shape[0]):
        for column in range(first * LANES, last * LANES, LANES):
            value = load(present, k, column) if k + 1 < rows.shape[0] else splat(0.0)
            store(rows, k, begin + column, value)
