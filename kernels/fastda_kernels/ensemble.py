"""Between an ensemble's members and the rows of perturbations, mean and variance.

A state is `layers` fields of `points` values. In the rows each field is padded to whole tiles.
"""

import math

from .jit import Array, inline, kernel
from .product import at, multiply_transposed
from .simd import (
    LANES,
    Vec,
    fma,
    lanes_of,
    load,
    load_doubles,
    load_line,
    splat,
    splat_like,
    store,
    store_doubles,
    total,
)


@kernel
def address(raw: Array) -> int:
    """Where an array starts. Asking NumPy takes ten times as long."""
    return raw.ctypes.data


@kernel
def all_finite(values: Array) -> bool:
    """Whether a two-dimensional array holds no NaN and no infinity."""
    lanes = lanes_of(values)
    whole = values.size - values.size % (4 * lanes)
    a = b = c = d = zero = splat_like(values, 0.0)
    for i in range(0, whole, 4 * lanes):  # x * 0 is zero unless x is infinite or NaN
        a = fma(load(values, 0, i), zero, a)
        b = fma(load(values, 0, i + lanes), zero, b)
        c = fma(load(values, 0, i + 2 * lanes), zero, c)
        d = fma(load(values, 0, i + 3 * lanes), zero, d)
    finite = total((a + b) + (c + d)) == 0
    for i in range(whole, values.size):
        finite &= values[0, i] * 0 == 0
    return finite


@inline
def _locate(tile: int, points: int) -> tuple[int, int]:
    """A tile's first index in a member, and how many of its lanes are not padding."""
    per_layer = (points + LANES - 1) // LANES
    layer, place = (0, tile) if tile < per_layer else divmod(tile, per_layer)
    return layer * points + place * LANES, min(LANES, points - place * LANES)


@inline
def _variance(rows: Array, column: int) -> Vec:
    members = rows.shape[0] - 2
    squares = splat(0.0)
    for k in range(members):
        value = load(rows, k, column)
        squares = fma(value, value, squares)
    return squares * (1.0 / (members - 1))


@kernel
def split(first: int, last: int, rows: Array, points: int, scale: float, ensemble: Array) -> None:
    """Fill the rows with the ensemble's mean, and its perturbations times `scale`."""
    members = ensemble.shape[0]
    for tile in range(first, last):
        index, filled = _locate(tile, points)
        column = tile * LANES
        # Working relative to the first member makes identical members give exact zeros.
        offset = splat(0.0)
        if filled == LANES:
            origin = load_doubles(ensemble, 0, index)
            for k in range(members):
                value = load_doubles(ensemble, k, index) - origin
                store(rows, k, column, value)
                offset += value
        else:
            for k in range(members):
                for lane in range(filled):
                    rows[k, column + lane] = ensemble[k, index + lane]
            origin = load(rows, 0, column)
            for k in range(members):
                value = load(rows, k, column) - origin
                store(rows, k, column, value)
                offset += value
        offset *= 1.0 / members
        for k in range(members):
            store(rows, k, column, (load(rows, k, column) - offset) * scale)
        store(rows, members, column, origin + offset)


@kernel
def merge(first: int, last: int, rows: Array, points: int, ensemble: Array) -> int:
    """Write the members and the variance row. Return how many tiles are not finite."""
    members = ensemble.shape[0]
    limit = 1e76 if ensemble.itemsize == 4 else math.inf  # the square of what float32 can hold
    failures = 0
    for tile in range(first, last):
        index, filled = _locate(tile, points)
        column = tile * LANES
        mean, variance = load(rows, members, column), _variance(rows, column)
        store(rows, members + 1, column, variance)
        if not total(fma(mean, mean, variance * members)) < limit:
            failures += 1
        elif filled == LANES:
            for k in range(members):
                store_doubles(ensemble, k, index, mean + load(rows, k, column))
        else:
            for k in range(members):
                for i in range(filled):
                    ensemble[k, index + i] = rows[members, column + i] + rows[k, column + i]
    return failures


@kernel
def measure_variance(first: int, last: int, rows: Array) -> None:
    """Bring the variance row up to date."""
    for column in range(first * LANES, last * LANES, LANES):
        store(rows, rows.shape[0] - 1, column, _variance(rows, column))


@kernel
def recombine(first: int, last: int, lines: Array, rows: Array, weights: Array) -> None:
    """Replace perturbation i by the sum of weights[k, i] times perturbation k.

    Column K of the weights gives, in the same way, an increment to the mean.
    """
    members = rows.shape[0] - 2
    for column in range(first * LANES, last * LANES, LANES):
        block = at(rows, 0, column)
        multiply_transposed(at(weights, 0, 0), block, at(lines, 0, 0), members + 1, members)
        for k in range(members):
            store(rows, k, column, load_line(lines, k))
        store(rows, members, column, load(rows, members, column) + load_line(lines, members))
