"""Leave-one-out cross-validation: how well an observation is predicted, as the half-width changes.

The prediction is the LETKF's, from the other observations in reach. For a serial filter, a taper w
becomes the weight w / (1 + v (1 - w)), where v is the background variance in squared errors: that
gives the gain of a tapered regression.

`geometry` has a column for each of `seen`, with three rows of position, one of the level or NaN,
and one of the share of the half-width that is in use there. A *slope* is a derivative with respect
to the logarithm of the half-width.
"""

import math

from .innovations import EXTRA_ROWS, INNOVATION, USED, VARIANCE
from .jit import Array, helper, inline, kernel
from .simd import LANES, absolute, fma, if_less, largest, load, splat, store, total

LEVEL, IN_USE = 3, 4
# A row of the near observations has Y and its padding, and then these, counted from the end.
_INNOVATION, _WEIGHT, _SLOPE, BEYOND = -3, -2, -1, 3
_FARTHEST = 3.0  # expected sizes: one gross error must not steer the radius


@inline
def _taper(r: float) -> tuple[float, float]:
    """Gaspari and Cohn's weight at r half-widths, and its slope."""
    if r < 1:
        weight = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        return weight, r * r * (10 / 3 - r * (15 / 8 + r * (2 - 5 * r / 4)))
    if r < 2:
        cube, rest = (2 - r) ** 3 / (12 * r), r * r + 2 * r - 0.5
        return cube * (2 - r) * rest, cube * ((2 + 3 * r) * rest - 2 * r * (2 - r) * (r + 1))
    return 0.0, 0.0


@helper
def _gather(
    seen: Array,
    geometry: Array,
    periods: Array,
    allowed: Array,
    kinds: Array,
    serial: bool,
    own: int,
    halfwidths: tuple[float, float],
    squares: Array,
    near: Array,
) -> int:
    """Fill a row of `near` for each other observation in reach of this one, and count them."""
    members, found = seen.shape[0] - EXTRA_ROWS, 0
    halfwidth = halfwidths[0] * geometry[IN_USE, own]
    for column in range(0, seen.shape[1], LANES):
        squared = splat(0.0)
        for axis in range(3):
            direct = absolute(load(geometry, axis, column) - geometry[axis, own])
            around = periods[axis] - direct
            shortest = if_less(around, direct, around, direct)
            squared = fma(shortest, shortest, squared)
        if -largest(0.0 - squared) >= 4 * halfwidth**2:
            continue
        store(squares, 0, 0, squared)
        for j in range(column, column + LANES):
            if j == own or not (seen[members + USED, j] and allowed[kinds[j]]):
                continue
            gap = abs(geometry[LEVEL, j] - geometry[LEVEL, own]) / halfwidths[1]
            vertical = 1.0 if math.isnan(gap) else _taper(gap)[0]
            weight, slope = _taper(math.sqrt(squares[j - column]) / halfwidth)
            if weight * vertical > 0 and found < len(near):
                for k in range(members):
                    near[found, k] = seen[k, j]
                near[found, _INNOVATION] = seen[members + INNOVATION, j]
                # This weight on the error gives the gain of a tapered regression.
                strength = seen[members + VARIANCE, j] if serial else 0.0
                lower = 1 + strength * (1 - weight * vertical)
                near[found, _WEIGHT] = weight * vertical / lower
                near[found, _SLOPE] = slope * vertical * (1 + strength) / (lower * lower)
                found += 1
    return found


@inline
def _dot(one: Array, row: int, other: Array, other_row: int) -> float:
    products = splat(0.0)
    for column in range(0, other.shape[1], LANES):
        products = fma(load(one, row, column), load(other, other_row, column), products)
    return total(products)


@helper
def _form(near: Array, members: int, system: Array) -> None:
    """The upper triangle of I + Yᵀ W Y, and in the row below it Yᵀ W d."""
    for row in range(members + 1):
        source = row if row < members else near.shape[1] + _INNOVATION
        for column in range(row % members & -LANES, system.shape[1], LANES):
            even = odd = splat(0.0)
            for j in range(len(near)):
                weighted = near[j, source] * near[j, _WEIGHT]
                even, odd = odd, fma(load(near, j, column), weighted, even)
            store(system, row, column, even + odd)
        if row < members:
            system[row, row] += 1


@helper
def _solve(members: int, system: Array) -> None:
    """The last two rows become the solutions for them, by symmetric elimination."""
    for pivot in range(members):
        inverse = 1 / system[pivot, pivot]
        for row in range(pivot + 1, members):
            factor = -system[pivot, row] * inverse
            for column in range(row & -LANES, system.shape[1], LANES):
                changed = fma(load(system, pivot, column), factor, load(system, row, column))
                store(system, row, column, changed)
            for side in range(members, members + 2):
                system[side, row] += factor * system[side, pivot]
    for side in range(members, members + 2):
        for row in range(members - 1, -1, -1):
            rest = system[side, row]
            for column in range(row + 1, members):
                rest -= system[row, column] * system[side, column]
            system[side, row] = rest / system[row, row]


@kernel
def validate(
    seen: Array,
    geometry: Array,
    periods: Array,
    rules: tuple[Array, Array, Array],
    serial: bool,
    scratch: tuple[Array, Array, Array],
    halfwidths: tuple[float, float],
    first: float,
    step: float,
    count: int,
) -> tuple[float, float, float]:
    """The slope of the log likelihood of `count` evenly spaced columns, and Fisher's information.

    Both are divided by the mean squared residual, in its expected size, if that is over 1. The
    third result is the part of the slope that is only due to that excess.
    `rules` is allowed[class, kind], and the observations' classes and kinds. `scratch` is a tile,
    zeroed rows for the near observations, and members + 2 rows of the padded members.
    """
    members, (squares, rows, system) = seen.shape[0] - EXTRA_ROWS, scratch
    weights, gains = members, members + 1  # the rows that `_solve` leaves
    score = information = surprise = used = wider = 0.0
    for turn in range(count):
        own = int(first + turn * step)
        if not seen[members + USED, own]:
            continue
        allowed = rules[0][rules[1][own]]
        found = _gather(
            seen, geometry, periods, allowed, rules[2], serial, own, halfwidths, squares, rows
        )
        near = rows[:found]
        _form(near, members, system)
        for k in range(members):
            system[gains, k] = seen[k, own]
        _solve(members, system)
        residual, variance = seen[members + INNOVATION, own], 1.0
        for k in range(members):
            residual -= seen[k, own] * system[weights, k]
            variance += seen[k, own] * system[gains, k]
        shift = widening = 0.0  # the slopes of the prediction and of its log variance
        for j in range(found):
            gain = _dot(near, j, system, gains)
            shift += (
                near[j, _SLOPE] * gain * (near[j, _INNOVATION] - _dot(near, j, system, weights))
            )
            widening -= near[j, _SLOPE] * gain * gain / variance
        scale = min(1 / math.sqrt(variance), _FARTHEST / abs(residual))
        if variance > 0 and math.isfinite(residual + shift + widening):  # not lost to round-off
            residual, shift = residual * scale, shift * scale
            score += residual * shift + (residual * residual - 1) * widening / 2
            wider += widening / 2
            information += shift * shift + widening * widening / 2
            surprise, used = surprise + residual * residual, used + 1
    doubt = surprise / used if surprise > used else 1.0
    return score / doubt, information / doubt, wider * (1 - 1 / doubt)
