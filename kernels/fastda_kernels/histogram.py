"""The rank histogram of one variable's members, and the probits of its quantiles.

A *place* is a quantile times K + 1, so that the sorted members are at 1 to K. Between them the
density is even. Beyond them it is a normal's with the members' deviation, cut at the bound and
scaled to hold one place. A *fit* is the sorted members and then that deviation.

`Tables` hold values and slopes, for cubic interpolation: of the normal distribution from −WIDEST to
WIDEST, and of the probit from place ½ to K + ½.

Equal members share the middle of their places, and the k members on a lower bound are at place k/2.
Ranks come from comparing all pairs in vectors, or above 400 members from a sort.
"""

import math
from typing import TypeAlias

from .jit import Array, helper, inline, kernel
from .simd import LANES, if_less, load, splat, store

Tables: TypeAlias = tuple[Array, Array]
# One variable's members, padded to `RANKED` lines; their ranks; and twice the place of each rank.
Scratch: TypeAlias = tuple[Array, Array, Array]

WIDEST, PER_DEVIATION, PER_PLACE = 7, 128, 32
RANKED = 4 * LANES
_MOST_COUNTED = 400  # members; comparing all pairs in vectors beats sorting up to here
NARROW = 1e-4  # deviations: a tail that the bound cuts shorter is as flat as a gap
_ROOT_HALF, _ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2 * math.pi)
_SMALLEST = 1e-300


@inline
def _cubic(table: Array, position: float) -> float:
    node = int(position)
    t, rise = position - node, table[node + 1, 0] - table[node, 0]
    before, after = table[node, 1] - rise, table[node + 1, 1] - rise
    return table[node, 0] + t * (rise + (1 - t) * (before - t * (before + after)))


@inline
def normal(z: float, tables: Tables) -> float:
    """The standard normal distribution function, accurate to 1e-11."""
    z = z if z > -WIDEST else -WIDEST  # and so is NaN
    return _cubic(tables[0], (min(z, WIDEST) + WIDEST) * PER_DEVIATION)


@inline
def _tail(z: float) -> float:
    return 0.5 * math.erfc(-z * _ROOT_HALF)


@helper
def _probit_of_a_tail(share: float) -> float:
    """The probit of a small probability, by Newton's method on its logarithm, which is concave."""
    wanted = math.log(max(share, _SMALLEST))
    z = -math.sqrt(max(-2 * wanted - math.log(-4 * math.pi * wanted), 0.0))
    for _ in range(8):
        mass = _tail(z)
        step = (math.log(mass) - wanted) * mass * _ROOT_TWO_PI * math.exp(0.5 * z * z)
        z -= step
        if abs(step) < 1e-6:
            break
    return z


@inline
def probit(place: float, members: int, tables: Tables) -> float:
    if 0.5 <= place <= members + 0.5:
        return _cubic(tables[1], (place - 0.5) * PER_PLACE)
    if place < 1:
        return _probit_of_a_tail(place / (members + 1))
    return -_probit_of_a_tail(1 - place / (members + 1))


@inline
def edge(tables: Tables) -> float:
    """The probit of the lowest member. A tail is counted in deviations, from this at its member."""
    return tables[1][PER_PLACE // 2, 0]


@helper
def share_kept(clearance: float, tables: Tables) -> float:
    """The share of the lower tail inside a bound `clearance` deviations below the lowest member."""
    return (
        1 - _tail(edge(tables) - clearance) / _tail(edge(tables)) if clearance < math.inf else 1.0
    )


@helper
def probit_in_a_tail(w: float, clearance: float, tables: Tables) -> float:
    """The probit of the point w of the lower tail, which a bound may cut short."""
    whole = _tail(w)
    if clearance == math.inf or whole < _SMALLEST:
        return w
    inside = max(whole - _tail(edge(tables) - clearance), 1e-16 * whole)
    return _probit_of_a_tail(inside / share_kept(clearance, tables))


@helper
def _beyond(z: float, clearance: float, tables: Tables) -> float:
    """How many deviations below the lowest member this probit is."""
    if clearance < NARROW:
        return clearance * (1 - _tail(z) / _tail(edge(tables)))
    if clearance < math.inf:
        share = _tail(edge(tables) - clearance) + _tail(z) * share_kept(clearance, tables)
        z = _probit_of_a_tail(share) if share > _SMALLEST else z
    return edge(tables) - z


@inline
def value_at(z: float, fit: Array, low: float, high: float, tables: Tables) -> float:
    members, deviation = fit.size - 1, fit[fit.size - 1]
    if z < edge(tables):
        value = fit[0] - deviation * _beyond(z, (fit[0] - low) / deviation, tables)
    elif z <= -edge(tables):
        place = (members + 1) * normal(z, tables)
        gap = min(max(int(place), 1), members - 1)
        value = fit[gap - 1] + (place - gap) * (fit[gap] - fit[gap - 1])
    else:
        top = fit[members - 1]
        value = top + deviation * _beyond(-z, (high - top) / deviation, tables)
    return low if value < low else high if value > high else value  # by round-off alone


@helper
def _count_ranks(values: Array, ranks: Array, members: int) -> None:
    for first in range(0, members, RANKED):
        w, x = load(values, 0, first), load(values, 0, first + LANES)
        y, z = load(values, 0, first + 2 * LANES), load(values, 0, first + 3 * LANES)
        a = b = c = d = splat(0.0)
        for k in range(members):
            own = splat(values[k])
            a, b = a + if_less(own, w, 1.0, 0.0), b + if_less(own, x, 1.0, 0.0)
            c, d = c + if_less(own, y, 1.0, 0.0), d + if_less(own, z, 1.0, 0.0)
        store(ranks, 0, first, a)
        store(ranks, 0, first + LANES, b)
        store(ranks, 0, first + 2 * LANES, c)
        store(ranks, 0, first + 3 * LANES, d)


@helper
def _sort_for_ranks(values: Array, ranks: Array, ordered: Array) -> None:
    """Shell's sort, and a search by halves."""
    members = ordered.size
    for k in range(members):
        ordered[k] = values[k]
    step = members
    while step > 1:
        step = max(int(step / 2.25), 1)
        for k in range(step, members):
            own = ordered[k]
            while k >= step and ordered[k - step] > own:
                ordered[k], k = ordered[k - step], k - step
            ordered[k] = own
    for k in range(members):
        below, above = 0, members - 1
        while below < above:
            middle = (below + above) // 2
            below, above = (middle + 1, above) if ordered[middle] < values[k] else (below, middle)
        ranks[k] = below


@helper
def fit_members(scratch: Scratch, low: float, high: float, fit: Array) -> None:
    """A rank counts the members that are less. Equal ones share the middle of their places."""
    (values, ranks, halves), members = scratch, fit.size - 1
    if members <= _MOST_COUNTED:
        _count_ranks(values, ranks, members)
    else:
        _sort_for_ranks(values, ranks, fit[:members])
    added = squares = 0.0
    for k in range(members):
        halves[k], gap = 0, values[k] - values[0]
        added, squares = added + gap, squares + gap * gap
    fit[members] = math.sqrt(max(squares - added * added / members, 0.0) / (members - 1))
    for k in range(members):
        rank = int(ranks[k])
        fit[rank], halves[rank] = values[k], halves[rank] + 1
    for rank in range(members):
        equal = halves[rank]
        if not equal:
            fit[rank] = fit[rank - 1]
        elif fit[rank] <= low:
            halves[rank] = equal
        elif fit[rank] >= high:
            halves[rank] = 2 * (members + 1) - equal
        else:
            halves[rank] = 2 * rank + equal + 1


@inline
def probit_of_member(scratch: Scratch, k: int, tables: Tables) -> float:
    return tables[1][max(scratch[2][int(scratch[1][k])] - 1, 0) * (PER_PLACE // 2), 0]


@inline
def _column(index: int, layout: tuple[int, int]) -> int:
    layer, point = divmod(index, layout[0])
    return layer * layout[1] + point


@kernel
def to_probits(
    first: int,
    last: int,
    scratch: Scratch,
    tables: Tables,
    layout: tuple[int, int],
    ensemble: Array,
    ends: Array,
    fits: Array,
    probits: Array,
) -> None:
    """Fit histograms to values `first` to `last` of a flat ensemble, and fill their `probits`.

    The bounds are the two rows of `ends`. `layout` is the points of a layer, and its width in the
    `probits`.
    """
    members = ensemble.shape[0]
    for index in range(first, last):
        for k in range(members):
            scratch[0][k] = ensemble[k, index]
        fit_members(scratch, ends[0, index], ends[1, index], fits[index])
        column, varies = _column(index, layout), fits[index, members] > 0
        for k in range(members):
            probits[k, column] = probit_of_member(scratch, k, tables) if varies else 0.0


@kernel
def from_probits(
    first: int,
    last: int,
    tables: Tables,
    layout: tuple[int, int],
    ensemble: Array,
    ends: Array,
    fits: Array,
    probits: Array,
    changed: Array,
) -> None:
    """The inverse of `to_probits`, for the values that have `changed`."""
    members = ensemble.shape[0]
    for index in range(first, last):
        fit, low, high, column = fits[index], ends[0, index], ends[1, index], _column(index, layout)
        if fit[members] > 0 and changed[index]:
            for k in range(members):
                ensemble[k, index] = value_at(probits[k, column], fit, low, high, tables)
