"""Between an ensemble's members and the rows of perturbations, mean and variance.

A state is `layers` fields of `points` values. In the rows each field is padded to whole tiles.
"""

import math

from .jit import Array, helper, inline, kernel
from .product import at, four_by_three, transposed
from .simd import (
    LANES,
    Vec,
    fma,
    if_less,
    lanes_of,
    largest,
    lines_at,
    load,
    load_doubles,
    load_line,
    prefetch,
    splat,
    splat_like,
    store,
    store_doubles,
    total,
)

# Values of one member to take before the next member's. Going down the members at each tile would
# be more streams than the hardware follows, and with a power of two they would evict each other.
_RUN = 256

FINE, UNEVEN, NOT_FINITE = range(3)
RANGES = 10  # a member is suspect this many times the others' range outside that range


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
        finite &= values.flat[i] * 0 == 0
    return finite


@inline
def _least(a: Vec, b: Vec) -> Vec:
    return if_less(a, b, a, b)


@inline
def _greatest(a: Vec, b: Vec) -> Vec:
    return if_less(b, a, a, b)


@helper
def _is_uneven(ranges: Array) -> bool:
    """Whether all the values may span over `RANGES` times what those of most members do."""
    members = ranges.shape[1]
    least, greatest, narrowest, middle = math.inf, -math.inf, math.inf, 0.0
    for k in range(members):
        low, high = ranges[0, k], ranges[1, k]
        least, greatest = min(least, low), max(greatest, high)
        narrowest, middle = min(narrowest, high - low), middle + (low + high) / (2 * members)
    enough, below, above = (greatest - least) / RANGES, 0, 0
    for k in range(members):
        below += ranges[0, k] <= middle - enough / 2
        above += ranges[1, k] >= middle + enough / 2
    return narrowest < enough and min(below, above) <= max(members // 4, 1)


@kernel
def screen(ensemble: Array, layers: int, ranges: Array) -> int:
    """Check for values that are `NOT_FINITE`, and return `UNEVEN` if a member may be an outlier.

    `ranges` is (2, members) of scratch.
    """
    lanes, points, verdict = lanes_of(ensemble), ensemble.shape[1] // layers, FINE
    whole = points & -(2 * lanes)
    for begin in range(0, layers * points, points):
        for k in range(ensemble.shape[0]):
            lows = highs = splat_like(ensemble, ensemble[k, begin])
            zeros = splat_like(ensemble, 0.0)
            for i in range(begin, begin + whole, 2 * lanes):
                a, b = load(ensemble, k, i), load(ensemble, k, i + lanes)
                lows, highs = _least(_least(a, b), lows), _greatest(_greatest(a, b), highs)
                zeros += (a - a) + (b - b)
            bottom, top, zero = -largest(0.0 - lows), largest(highs), total(zeros)
            for value in ensemble[k, begin + whole : begin + points]:
                bottom, top, zero = min(bottom, value), max(top, value), zero + (value - value)
            if zero != 0:
                return NOT_FINITE
            ranges[0, k], ranges[1, k] = bottom, top
        if _is_uneven(ranges):
            verdict = UNEVEN
    return verdict


@kernel
def screen_columns(ensemble: Array, layers: int, ranges: Array, ends: Array) -> int:
    """`screen` for (size, members). `ends` is scratch for two rows of a vector for each member."""
    members, lanes = ensemble.shape[1], lanes_of(ensemble)
    points, length, verdict = len(ensemble) // layers, lanes * members, FINE
    for begin in range(0, len(ensemble), points):
        for i in range(0, length, members):
            for k in range(members):
                ends[0, i + k] = ends[1, i + k] = ensemble[begin, k]
        zeros, whole = splat_like(ensemble, 0.0), points - points % (4 * lanes)
        for row in range(begin, begin + whole, 4 * lanes):
            for i in range(0, length, lanes):
                # The hardware does not follow four streams so close together.
                for ahead in range(4 * i, 4 * (i + lanes), 64 // ensemble.itemsize):
                    prefetch(ensemble, row + 8 * lanes, ahead)
                a, b = load(ensemble, row, i), load(ensemble, row + lanes, i)
                c, d = load(ensemble, row + 2 * lanes, i), load(ensemble, row + 3 * lanes, i)
                zeros += ((a - a) + (b - b)) + ((c - c) + (d - d))
                # Comparing with `ends` last would compile to masked stores, which AMD runs slowly.
                low, high = _least(a, load(ends, 0, i)), _greatest(a, load(ends, 1, i))
                store(ends, 0, i, _least(_least(low, b), _least(c, d)))
                store(ends, 1, i, _greatest(_greatest(high, b), _greatest(c, d)))
        zero = total(zeros)
        for k in range(members):
            bottom, top = ends[0, k], ends[1, k]
            for i in range(k, length, members):
                bottom, top = min(bottom, ends[0, i]), max(top, ends[1, i])
            for row in range(begin + whole, begin + points):
                value = ensemble[row, k]
                bottom, top, zero = min(bottom, value), max(top, value), zero + (value - value)
            ranges[0, k], ranges[1, k] = bottom, top
        if zero != 0:
            return NOT_FINITE
        if _is_uneven(ranges):
            verdict = UNEVEN
    return verdict


@inline
def _locate(tile: int, last: int, points: int) -> tuple[int, int]:
    """A tile's first index in a member, and how many values from there to take at once."""
    per_layer = (points + LANES - 1) // LANES
    layer, place = (0, tile) if tile < per_layer else divmod(tile, per_layer)
    return layer * points + place * LANES, min(_RUN, (last - tile) * LANES, points - place * LANES)


@inline
def _variance(rows: Array, column: int) -> Vec:
    members = rows.shape[0] - 2
    squares = splat(0.0)
    for k in range(members):
        value = load(rows, k, column)
        squares = fma(value, value, squares)
    return squares * (1.0 / max(members - 1, 1))


@kernel
def split(first: int, last: int, rows: Array, points: int, scale: float, ensemble: Array) -> None:
    """Fill the rows with the ensemble's mean, and its perturbations times `scale`."""
    members, tile = ensemble.shape[0], first
    while tile < last:
        index, count = _locate(tile, last, points)
        begin, whole = tile * LANES, count & -LANES
        for k in range(members):
            for i in range(0, whole, LANES):
                store(rows, k, begin + i, load_doubles(ensemble, k, index + i))
            for i in range(whole, count):
                rows[k, begin + i] = ensemble[k, index + i]
        for column in range(begin, begin + count, LANES):
            # Working relative to the first member makes identical members give exact zeros.
            origin, offset = load(rows, 0, column), splat(0.0)
            for k in range(members):
                offset += load(rows, k, column) - origin
            offset *= 1.0 / members
            for k in range(members):
                store(rows, k, column, (load(rows, k, column) - origin - offset) * scale)
            store(rows, members, column, origin + offset)
            tile += 1


@inline
def _failures(rows: Array, begin: int, count: int, ensemble: Array) -> int:
    """Fill the variance row of a run of tiles, and count those that the ensemble cannot hold."""
    members, failures = ensemble.shape[0], 0
    limit = 1e76 if ensemble.itemsize == 4 else math.inf  # the square of what float32 can hold
    for column in range(begin, begin + count, LANES):
        mean, variance = load(rows, members, column), _variance(rows, column)
        store(rows, members + 1, column, variance)
        failures += not total(fma(mean, mean, variance * members)) < limit
    return failures


@kernel
def merge(first: int, last: int, rows: Array, points: int, ensemble: Array) -> int:
    """Write the members and the variance row. Return how many tiles are not finite."""
    members, failures, tile = ensemble.shape[0], 0, first
    while tile < last:
        index, count = _locate(tile, last, points)
        begin, whole = tile * LANES, count & -LANES
        failures += _failures(rows, begin, count, ensemble)
        tile -= -count // LANES
        for k in range(0 if failures else members):
            for i in range(0, whole, LANES):
                value = load(rows, members, begin + i) + load(rows, k, begin + i)
                store_doubles(ensemble, k, index + i, value)
            for i in range(whole, count):
                ensemble[k, index + i] = rows[members, begin + i] + rows[k, begin + i]
    return failures


@kernel
def merge_reached(
    first: int,
    last: int,
    rows: Array,
    points: int,
    reached: Array,
    forecast: Array,
    ensemble: Array,
) -> int:
    """As `merge`, but a point where `reached` is 0 gets the forecast, with no round-off."""
    members, failures, tile = ensemble.shape[0], 0, first
    while tile < last:
        index, count = _locate(tile, last, points)
        begin, whole, point = tile * LANES, count & -LANES, index % points
        failures += _failures(rows, begin, count, ensemble)
        tile -= -count // LANES
        for k in range(0 if failures else members):
            for i in range(0, whole, LANES):
                value = load(rows, members, begin + i) + load(rows, k, begin + i)
                kept = load_doubles(forecast, k, index + i)
                store_doubles(
                    ensemble, k, index + i, if_less(0.0, load(reached, 0, point + i), value, kept)
                )
            for i in range(whole, count):
                single = rows[members, begin + i] + rows[k, begin + i]
                ensemble[k, index + i] = single if reached[point + i] else forecast[k, index + i]
    return failures


@kernel
def measure_variance(first: int, last: int, rows: Array) -> None:
    """Bring the variance row up to date."""
    for column in range(first * LANES, last * LANES, LANES):
        store(rows, rows.shape[0] - 1, column, _variance(rows, column))


@kernel
def recombine(first: int, last: int, lines: Array, weights: Array, rows: Array) -> None:
    """Replace perturbation i by the sum of weights[k, i] times perturbation k.

    Column K of the weights gives, in the same way, an increment to the mean.
    """
    members, stride = rows.shape[0] - 2, rows.shape[1] // LANES
    for tile in range(first, last, 3):  # at the end this reads on into the next row, for nothing
        for i in range(0, members + 1, 4):
            a, b = transposed(at(weights, 0, i)), lines_at(rows, tile)
            four_by_three(a, b, 1, stride, lines_at(lines, i), members + 4, members, False)
        for j in range(min(3, last - tile)):
            column, new = (tile + j) * LANES, lines_at(lines, j * (members + 4))
            for k in range(members):
                store(rows, k, column, load_line(new, k))
            store(rows, members, column, load(rows, members, column) + load_line(new, members))
