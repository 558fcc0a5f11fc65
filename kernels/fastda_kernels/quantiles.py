"""The quantile-conserving filter (Anderson, 2022 and 2023), one observation at a time.

Bayes' rule turns the rank `histogram` of an observation's members into a posterior, in which each
keeps its quantile. The change of their probits is regressed onto the probits of all the rest. As in
the `eakf`, a sweep among the observations leaves a row of `steps` for each turn: the centred
probits over their sum of squares, and then their changes.

The posterior is a list of *pieces*, on each of which its logarithm is nearly straight. They are
measured in places, but in a tail in its deviations.

The likelihood is not taken as constant in a gap or a tail, so a precise or a far observation is
followed. A piece is at most a quarter of a standard deviation of the product of prior and
likelihood, which puts the members within 0.5% of the observation error of their exact values.
"""

import math
from typing import NamedTuple

from .eakf import Reach
from .histogram import (
    NARROW,
    WIDEST,
    Scratch,
    Tables,
    edge,
    fit_members,
    normal,
    probit,
    probit_in_a_tail,
    probit_of_member,
    share_kept,
    value_at,
)
from .jit import Array, helper, inline, kernel
from .simd import LANES, Lines, fma, lines_at, load, load_line, splat, store, store_line
from .taper import entries

# A piece's side is -1 in the lower tail, 1 in the upper and 0 between. Its mass is its weight times
# the mean of the exponential between its two logarithms.
_SIDE, _START, _WIDTH, _FIRST, _LAST, _WEIGHT, _RATIO, _MASS, PIECE = range(9)
_REACH, _PIECES_PER_DEVIATION = 6.0, 4.0  # of the product of the prior and the likelihood
MOST_PIECES = int(2 * _REACH * _PIECES_PER_DEVIATION) + 2  # of one gap or tail


class Observation(NamedTuple):
    value: float
    precision: float
    low: float
    high: float


@inline
def _log_density(
    c: float, side: int, line: tuple[float, float], seen: Observation, tables: Tables
) -> float:
    """The log posterior density at c. The likelihood is divided by its mass inside the bounds."""
    x = line[0] + line[1] * c
    found = -0.5 * (((x - seen.value) * seen.precision) ** 2 + (side * c) ** 2)
    below, above = (seen.low - x) * seen.precision, (seen.high - x) * seen.precision
    if below < -WIDEST and above > WIDEST:
        return found
    inside = (normal(above, tables) if above < WIDEST else 1.0) - normal(below, tables)
    return found - math.log(max(inside, 1e-9))


@helper
def _add(
    pieces: Array,
    count: int,
    side: int,
    span: tuple[float, float],
    line: tuple[float, float],
    weight: float,
    seen: Observation,
    tables: Tables,
) -> int:
    """Cut a gap or a tail into pieces, and return the new count of pieces.

    On its `span`, the value is line[0] + line[1] c.
    """
    offset, slope = (line[0] - seen.value) * seen.precision, line[1] * seen.precision
    curvature, (start, end) = side * side + slope * slope, span
    width, number = end - start, 1
    if not width * width * curvature * _PIECES_PER_DEVIATION**2 <= 1:
        peak, reach = -offset * slope / curvature, _REACH / math.sqrt(curvature)
        far = max(start - peak, peak - end, 0.0)
        reach *= reach / (math.sqrt(far * far + reach * reach) + far)
        top = min(max(peak, start), end)
        below = min(reach, top - start)
        start, width = top - below, below + min(reach, end - top)
        needed = width * math.sqrt(curvature) * _PIECES_PER_DEVIATION
        number = int(needed) + 1 if needed < MOST_PIECES - 1 else MOST_PIECES
    width /= number
    weight *= width * (1 + width * width * curvature / 12)
    last = _log_density(start, side, line, seen, tables)
    for piece in pieces[count : count + number]:
        piece[_SIDE], piece[_START], piece[_WIDTH], piece[_FIRST] = side, start, width, last
        start += width
        last = _log_density(start, side, line, seen, tables)
        piece[_LAST], piece[_WEIGHT] = last, weight
    return count + number


@inline
def _add_tail(
    pieces: Array, count: int, side: int, fit: Array, seen: Observation, tables: Tables
) -> int:
    members, deviation = fit.size - 1, fit[fit.size - 1]
    member, bound = (fit[0], seen.low) if side < 0 else (fit[members - 1], seen.high)
    clearance, near = side * (bound - member) / deviation, -side * edge(tables)
    if clearance < NARROW:
        place, slope = 1.0 if side < 0 else float(members), clearance * deviation
        span, line = (
            (min(place, place + side), max(place, place + side)),
            (member - slope * place, slope),
        )
        return _add(pieces, count, 0, span, line, 1.0, seen, tables)
    span = min(near, near + side * clearance), max(near, near + side * clearance)
    weight = (members + 1) / (math.sqrt(2 * math.pi) * share_kept(clearance, tables))
    return _add(
        pieces, count, side, span, (member - deviation * near, deviation), weight, seen, tables
    )


@helper
def _posterior(pieces: Array, fit: Array, seen: Observation, tables: Tables) -> tuple[int, float]:
    """Fill the pieces, and return their count and their mass."""
    members, count = fit.size - 1, _add_tail(pieces, 0, -1, fit, seen, tables)
    for gap in range(1, members):
        slope = fit[gap] - fit[gap - 1]
        line = fit[gap - 1] - slope * gap, slope
        count = _add(pieces, count, 0, (float(gap), gap + 1.0), line, 1.0, seen, tables)
    count = _add_tail(pieces, count, 1, fit, seen, tables)
    top, mass = -math.inf, 0.0
    for piece in pieces[:count]:
        top = max(top, piece[_FIRST], piece[_LAST])
    for piece in pieces[:count]:
        rise = piece[_LAST] - piece[_FIRST]
        fall = -max(abs(rise), 1e-100)
        piece[_RATIO] = math.expm1(fall)  # of its lower end to its higher, less 1
        height = math.exp(max(piece[_FIRST], piece[_LAST]) - top)
        piece[_MASS] = piece[_WEIGHT] * height * piece[_RATIO] / fall
        mass += piece[_MASS]
    return count, mass


@inline
def _within(piece: Array, share: float) -> float:
    """The point below which this share of its mass lies."""
    rise = piece[_LAST] - piece[_FIRST]
    from_the_top = math.log1p((1 - share if rise > 0 else share) * piece[_RATIO])
    along = min(from_the_top / -max(abs(rise), 1e-100), 1.0)
    return piece[_START] + piece[_WIDTH] * (1 - along if rise > 0 else along)


@helper
def _new_probits(
    pieces: Array, halves: Array, fit: Array, seen: Observation, tables: Tables, out: Array
) -> None:
    """For each rank that a member has, the prior's probit at its quantile of the posterior."""
    members, (count, mass) = fit.size - 1, _posterior(pieces, fit, seen, tables)
    number, passed = 0, 0.0
    for rank in range(members):
        if not halves[rank]:
            continue
        wanted = mass * halves[rank] / (2 * (members + 1))
        while number < count - 1 and passed + pieces[number, _MASS] < wanted:
            number, passed = number + 1, passed + pieces[number, _MASS]
        piece = pieces[number]
        point, side = _within(piece, (wanted - passed) / piece[_MASS]), piece[_SIDE]
        if not side:
            out[rank] = probit(point, members, tables)
        else:
            clearance = fit[0] - seen.low if side < 0 else seen.high - fit[members - 1]
            out[rank] = -side * probit_in_a_tail(-side * point, clearance / fit[members], tables)


@inline
def _product(x: Lines, stride: int, step: Array) -> Lines:
    a = b = c = d = splat(0.0)
    for k in range(step.size // 2):
        a, b, c, d = b, c, d, fma(load_line(x, k * stride), step[k], a)
    return (a + b) + (c + d)


@kernel
def sweep(
    scratch: Scratch,
    work: tuple[Array, Array, Array],
    tables: Tables,
    given: Array,
    fits: Array,
    probits: Array,
    sequence: Array,
    among: Reach,
    needed: Array,
    steps: Array,
) -> None:
    """Fill `steps`. `given` has a column for each observation, and a row for each of its fields.

    `work` is scratch for pieces, a fit and the new probits. The rest is as for `eakf.sweep`.
    """
    (pieces, fit, new), (offsets, links, weights) = work, among
    members, stride = probits.shape[0], probits.shape[1] // LANES
    for turn, j in enumerate(sequence):
        seen, step = Observation(given[0, j], given[1, j], given[2, j], given[3, j]), steps[turn]
        fit[members] = 0.0
        if seen.precision and fits[j, members] > 0:
            for k in range(members):
                scratch[0][k] = value_at(probits[k, j], fits[j], seen.low, seen.high, tables)
            fit_members(scratch, seen.low, seen.high, fit)
        if not fit[members] > 0:
            for k in range(2 * members):
                step[k] = fit[members]  # 0, unless something is not finite
            continue
        _new_probits(pieces, scratch[2], fit, seen, tables, new)
        mean = squares = 0.0
        for k in range(members):
            step[k] = z = probit_of_member(scratch, k, tables)
            step[members + k] = new[int(scratch[1][k])] - z
            mean, squares = mean + z, squares + z * z
        scale = 1 / (squares - mean * mean / members)
        for k in range(members):
            step[k] = (step[k] - mean / members) * scale
        for link in range(offsets[j], offsets[j + 1]):
            if turn < needed[links[link, 0]]:
                x = lines_at(probits, links[link, 0])
                slope = _product(x, stride, step) * load_line(weights, links[link, 1])
                for k in range(members):
                    store_line(
                        x, k * stride, fma(slope, step[members + k], load_line(x, k * stride))
                    )


@kernel
def regress(
    lines: Array,
    start: int,
    taper: tuple[Array, Array, Array],
    order: Array,
    steps: Array,
    layout: tuple[int, int],
    probits: Array,
) -> None:
    """Take the steps to the state, as `eakf.update_tiles` does. `lines` is a tile of scratch."""
    spans, sources, weights = taper
    members, (width, layers) = probits.shape[0], layout
    for tile in range(spans.shape[0]):
        near, own = entries(spans, sources, weights, tile)
        turns = order[spans[tile, 0] : spans[tile, 1]]
        for column in range((start + tile) * LANES, layers * width if turns.size else 0, width):
            for k in range(members):
                store_line(lines, k, load(probits, k, column))
            slope, change = splat(0.0), steps[near[0], members:]
            for e in turns:  # each pass also makes the change of the one before
                step = steps[near[e]]
                a = b = c = d = splat(0.0)
                for k in range(members):
                    value = fma(slope, change[k], load_line(lines, k))
                    store_line(lines, k, value)
                    a, b, c, d = b, c, d, fma(value, step[k], a)
                slope, change = ((a + b) + (c + d)) * load_line(own, e), step[members:]
            for k in range(members):
                store(probits, k, column, fma(slope, change[k], load_line(lines, k)))
