"""The serial EAKF (Anderson, 2001 and 2003): one observation at a time, regressed onto the state.

Only the `sweep` among the observations is serial (Anderson and Collins, 2007). It leaves a row of
`steps` for each turn: its perturbations y when its turn came, then the *shift* of a mean and the
*shrink* along y, for each unit of product with y. Every tile can then take all its observations in
order while it sits in cache, on any thread.

A *reach* is a taper indexed by observation, (offsets, links, weights). Errors are multiplied by
sqrt(1 / share), so that passes whose shares add up to one use each observation exactly once.
"""

import math
from typing import TypeAlias

from . import stacks
from .innovations import EXTRA_ROWS, INNOVATION, PRECISION, VALUE
from .jit import Array, helper, inline, kernel
from .simd import (
    LANES,
    Lines,
    Vec,
    absolute,
    element,
    fma,
    lines_at,
    load,
    load_line,
    splat,
    store,
    store_line,
    total,
)
from .stacks import fma_four, load_four, scaled, store_four, zeros
from .taper import entries

Reach: TypeAlias = tuple[Array, Array, Array]


@inline
def _regress(rows: Array, column: int, y: Array, weight: Vec, shift: float, shrink: float) -> None:
    """Update one tile by one observation."""
    members = y.size
    even = odd = splat(0.0)
    for k in range(0, members - 1, 2):
        even = fma(load(rows, k, column), y[k], even)
        odd = fma(load(rows, k + 1, column), y[k + 1], odd)
    if members & 1:
        even = fma(load(rows, members - 1, column), y[members - 1], even)
    covariance = (even + odd) * weight
    store(rows, members, column, fma(covariance, shift, load(rows, members, column)))
    covariance *= shrink
    for k in range(members):
        store(rows, k, column, fma(covariance, y[k], load(rows, k, column)))


@helper
def _spread(
    rows: Array,
    layout: tuple[int, int],
    reach: Reach,
    j: int,
    y: Array,
    shift: float,
    shrink: float,
    needed: Array,
    turn: int,
    sparse: bool,
) -> None:
    """Update each layer of the tiles that observation j reaches, if needed after this turn.

    It pays to look for weights of 0 only if they may be `sparse`.
    """
    offsets, links, weights = reach
    width, end = layout[0], layout[0] * layout[1]
    for link in range(offsets[j], offsets[j + 1]):
        if turn < element(needed, 0, links, 2 * link):
            weight, column = load_line(weights, links[link, 1]), links[link, 0] * LANES
            if sparse and total(weight) == 0:
                continue
            while column < end:
                _regress(rows, column, y, weight, shift, shrink)
                column += width


@inline
def _coefficients(squares: float, unit: float, innovation: float) -> tuple[float, float]:
    """The shift and shrink for sum(y²) = squares, where unit * sum(y²) is variance over error²."""
    total = 1.0 + unit * squares
    return unit * innovation / total, -unit / (total + math.sqrt(total))


@kernel
def analyze_direct(
    stack: Array,
    layout: tuple[int, int],
    seen: Array,
    sequence: Array,
    columns: Array,
    reach: Reach,
    steps: Array,
    needed: Array,
    share: float,
) -> None:
    """Assimilate observations of single variables, whose current values are in the state itself.

    With no sweep it is the faster way for a state that fits in cache. `stack` is the rows of the
    observed ensemble, then those of any others to update with it, and `layout` a layer's width and
    their number. A tile of the first is updated only before its turn in `needed`. If `steps` has a
    row for each turn, it is filled as by `sweep`; otherwise its one row is scratch.
    """
    members, rows, last = steps.shape[1] - 2, stack[0], steps.shape[0] - 1
    for turn, j in enumerate(sequence):
        precision, column = seen[members + PRECISION, j], columns[j]
        step = steps[min(turn, last)]
        if precision == 0:
            step[members] = step[members + 1] = 0.0
            continue
        y = step[:members]
        even = odd = 0.0
        for k in range(members):
            y[k] = rows[k, column]
            even, odd = odd, even + y[k] * y[k]
        unit = share * precision * precision / (members - 1)
        innovation = seen[members + VALUE, j] - rows[members, column]
        shift, shrink = _coefficients(even + odd, unit, innovation)
        step[members], step[members + 1] = shift, shrink
        for i in range(stack.shape[0]):
            _spread(stack[i], layout, reach, j, y, shift, shrink, needed, -1 if i else turn, False)


@kernel
def sweep(
    seen: Array, sequence: Array, among: Reach, needed: Array, steps: Array, share: float
) -> None:
    """Update the observed ensemble in the order of `sequence`, and fill `steps`.

    A tile of observations is updated only before the turn of its last, which is in `needed`.
    """
    members = seen.shape[0] - EXTRA_ROWS
    for turn, j in enumerate(sequence):
        y, squares = steps[turn, :members], 0.0
        for k in range(members):
            y[k] = seen[k, j]
            squares += y[k] * y[k]
        shift, shrink = _coefficients(squares, share, seen[members + INNOVATION, j])
        steps[turn, members], steps[turn, members + 1] = shift / math.sqrt(members - 1), shrink
        if squares != 0:
            _spread(seen, (seen.shape[1], 1), among, j, y, -shift, shrink, needed, turn, True)


@helper
def _update_one(x: Lines, steps: Array, near: Array, taper: Array, turns: Array) -> None:
    """Apply the steps to one layer, and store its mean's increment after its members.

    Each pass over the members applies one observation and projects on the next one's y.
    """
    members = steps.shape[1] - 2
    amount = shift = splat(0.0)
    u = steps[near[0]]
    for e in turns:
        v = steps[near[e]]
        a = b = c = d = splat(0.0)
        for k in range(members):
            value = fma(amount, u[k], load_line(x, k))
            store_line(x, k, value)
            a, b, c, d = b, c, d, fma(value, v[k], a)
        product = ((a + b) + (c + d)) * load_line(taper, e)
        shift, amount, u = fma(product, v[members], shift), product * v[members + 1], v
    for k in range(members):
        store_line(x, k, fma(amount, u[k], load_line(x, k)))
    store_line(x, members, shift)


@helper
def _update_four(group: Lines, steps: Array, near: Array, taper: Array, turns: Array) -> None:
    """As `_update_one`, for a group of four layers."""
    members = steps.shape[1] - 2
    amounts = shifts = zeros()
    u = steps[near[0]]
    for e in turns:
        v, products = steps[near[e]], zeros()
        for k in range(members):
            values = fma_four(amounts, splat(u[k]), load_four(group, k))
            store_four(group, k, values)
            products = fma_four(values, splat(v[k]), products)
        products = scaled(products, load_line(taper, e))
        shifts = fma_four(products, splat(v[members]), shifts)
        amounts, u = scaled(products, splat(v[members + 1])), v
    for k in range(members):
        store_four(group, k, fma_four(amounts, splat(u[k]), load_four(group, k)))
    store_four(group, members, shifts)


@helper
def _update_three(group: Lines, steps: Array, near: Array, taper: Array, turns: Array) -> None:
    """As `_update_four`, for a group with only three layers: two winds and a temperature, say."""
    members = steps.shape[1] - 2
    a = b = c = shift_a = shift_b = shift_c = splat(0.0)
    u = steps[near[0]]
    for e in turns:
        v = steps[near[e]]
        p = q = r = splat(0.0)
        for k in range(members):
            row, last, now = lines_at(group, 4 * k), splat(u[k]), splat(v[k])
            x, y = fma(a, last, load_line(row, 0)), fma(b, last, load_line(row, 1))
            z = fma(c, last, load_line(row, 2))
            store_line(row, 0, x)
            store_line(row, 1, y)
            store_line(row, 2, z)
            p, q, r = fma(x, now, p), fma(y, now, q), fma(z, now, r)
        shift, shrink = load_line(taper, e) * v[members], load_line(taper, e) * v[members + 1]
        shift_a, shift_b = fma(p, shift, shift_a), fma(q, shift, shift_b)
        shift_c, a, b, c, u = fma(r, shift, shift_c), p * shrink, q * shrink, r * shrink, v
    for k in range(members):
        store_four(group, k, fma_four((a, b, c, c), splat(u[k]), load_four(group, k)))
    store_four(group, members, (shift_a, shift_b, shift_c, shift_c))


@inline
def _layers_with_spread(rows: Array, column: int, width: int, layers: int) -> int:
    """How many layers to update: a mesh's last layers may be only padding in this tile."""
    while layers > 1:
        for k in range(rows.shape[0] - 2):
            if total(absolute(load(rows, k, column + (layers - 1) * width))) != 0:
                return layers
        layers -= 1
    return layers


@inline
def _with_weight(taper: Array, turns: Array, out: Array) -> int:
    """List in `out` the entries that have any weight, and return their number."""
    count = 0
    for e in turns:
        out[count] = e
        count += total(load_line(taper, e)) > 0
    return count


@kernel
def update_tiles(
    groups: Array,
    weights: Array,
    live: Array,
    start: int,
    taper: tuple[Array, Array, Array],
    order: Array,
    steps: Array,
    layout: tuple[int, int],
    rows: Array,
) -> None:
    """Take the `steps` to the taper's tiles, of which the first is tile `start` of the state.

    The taper's sources are turns, and `order` lists each tile's entries as they come. `groups` is
    scratch for two, and `weights` for those of a stack with more layers than members. `live` is
    empty; or if many weights may be 0, scratch for a tile's entries.
    """
    spans, sources, lines = taper
    members, width = rows.shape[0] - 2, layout[0]
    x, out, matrix = lines_at(groups, 0), lines_at(groups, 4 * (members + 4)), lines_at(weights, 0)
    for tile in range(spans.shape[0]):
        near, own = entries(spans, sources, lines, tile)
        turns, column = order[spans[tile, 0] : spans[tile, 1]], (start + tile) * LANES
        if live.size:
            turns = live[: _with_weight(own, turns, live)]
        if turns.size == 0:
            continue
        layers = _layers_with_spread(rows, column, width, layout[1])
        stack = rows, column, width, layers
        if 3 * turns.size * (layers - members) > layers * members:
            for first in range(0, members, 4):  # the update of the unit vectors
                for line in range(4 * members):
                    store_line(x, line, splat(line // 4 == first + line % 4))
                _update_four(x, steps, near, own, turns)
                for k in range(members + 1):
                    for v in range(min(4, members - first)):
                        store_line(matrix, k * members + first + v, load_line(x, 4 * k + v))
            stacks.apply_weights(stack, matrix, x, out)
            continue
        grouped = (layers + 1) & -4
        for first in range(0, grouped, 4):
            stacks.fetch(stack, first, x)
            if first + 3 == layers:
                _update_three(x, steps, near, own, turns)
            else:
                _update_four(x, steps, near, own, turns)
            stacks.deliver(stack, first, x)
        for place in range(column + grouped * width, layers * width, width):
            for k in range(members):
                store_line(x, k, load(rows, k, place))
            _update_one(x, steps, near, own, turns)
            for k in range(members):
                store(rows, k, place, load_line(x, k))
            store(rows, members, place, load(rows, members, place) + load_line(x, members))


@kernel
def sweep_weights(seen: Array, sequence: Array, y: Array, weights: Array, share: float) -> None:
    """Without localization, all that the observations do is a matrix for `ensemble.recombine`.

    Each is seen through the matrix so far, so it costs K² however many others there are. `y` is
    one more row like the matrix's.
    """
    members, root = weights.shape[0], math.sqrt(weights.shape[0] - 1)
    for k in range(members):
        for i in range(weights.shape[1]):
            weights[k, i] = i == k
    for j in sequence:
        for column in range(0, y.size, LANES):
            even = odd = splat(0.0)
            for k in range(members):
                even, odd = odd, fma(load(weights, k, column), seen[k, j], even)
            store(y, 0, column, even + odd)
        innovation, y[members] = seen[members + INNOVATION, j] - y[members] * root, 0.0
        squares = splat(0.0)
        for column in range(0, y.size, LANES):
            squares = fma(load(y, 0, column), load(y, 0, column), squares)
        shift, shrink = _coefficients(total(squares), share, innovation)
        for k in range(members):
            products = splat(0.0)
            for column in range(0, y.size, LANES):
                products = fma(load(weights, k, column), load(y, 0, column), products)
            product = total(products)
            mean = weights[k, members] + product * (shift / root)
            for column in range(0, y.size, LANES):
                store(
                    weights,
                    k,
                    column,
                    fma(load(y, 0, column), product * shrink, load(weights, k, column)),
                )
            weights[k, members] = mean
