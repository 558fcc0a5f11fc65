"""One matrix of weights on all the members of a state, in the state's own order and precision.

Each member's difference from the first is copied, a block at a time, into *slots*: (members + 4)
rows of three vectors. Working on differences keeps a large mean from rounding the increments away.
Weights are in *panels*, (rows / 4, inner, 4).
"""

from .jit import Array, helper, inline, kernel
from .simd import copy_transposed, fma, lanes_of, load, prefetch, splat_like, store, total


@kernel
def lay_out(left: Array, right: Array, scale: float, rtpp: float, out: tuple[Array, Array]) -> None:
    """Panels for the members, from weights on inflated perturbations.

    `left` is (rank, members + 1 or more), with the mean's last, and `right` (rank, members or
    more). With no `right`, `left` is a matrix for `ensemble.recombine`. The panels come zeroed.
    """
    outer, inner = out
    members, rank = inner.shape[1], len(left)
    for i in range(members):
        summed = 0.0
        for j in range(rank):
            summed += (1 - rtpp) * left[j, i] + left[j, members]
        centre = 0.0 if len(right) else (1 - scale * (summed + rtpp)) / members
        for j in range(rank):
            kept = rtpp if i == j and not len(right) else 0.0
            weight = (1 - rtpp) * left[j, i] + left[j, members] + kept
            outer[i // 4, j, i % 4] = scale * weight + centre
        if outer.shape[1] > rank:  # inflation is about the mean, which takes one more combination
            outer[i // 4, rank, i % 4], inner[rank // 4, i, rank % 4] = 1 - scale, 1 / members
    for j in range(len(right)):
        summed = 0.0
        for k in range(members):
            summed += right[j, k]
        for k in range(members):
            inner[j // 4, k, j % 4] = right[j, k] - summed / members


@helper
def _product(panels: Array, source: Array, base: Array, scale: float, out: Array) -> float:
    """out = panels @ source + scale * base + the last row of base. Returns 0 if that is finite."""
    lanes, last = lanes_of(out), len(base) - 1
    two, zeros = 2 * lanes, splat_like(out, 0.0)
    for panel in range(len(panels)):
        weights, i = panels[panel], 4 * panel
        a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat_like(out, 0.0)
        for t in range(len(weights)):
            x0, x1, x2 = load(source, t, 0), load(source, t, lanes), load(source, t, two)
            w = weights[t, 0]
            a0, a1, a2 = fma(x0, w, a0), fma(x1, w, a1), fma(x2, w, a2)
            w = weights[t, 1]
            b0, b1, b2 = fma(x0, w, b0), fma(x1, w, b1), fma(x2, w, b2)
            w = weights[t, 2]
            c0, c1, c2 = fma(x0, w, c0), fma(x1, w, c1), fma(x2, w, c2)
            w = weights[t, 3]
            d0, d1, d2 = fma(x0, w, d0), fma(x1, w, d1), fma(x2, w, d2)
        for column, (a, b, c, d) in (
            (0, (a0, b0, c0, d0)),
            (lanes, (a1, b1, c1, d1)),
            (two, (a2, b2, c2, d2)),
        ):
            if scale != 0:
                a = fma(load(base, i, column), scale, a)
                b = fma(load(base, i + 1, column), scale, b)
                c = fma(load(base, i + 2, column), scale, c)
                d = fma(load(base, i + 3, column), scale, d)
            origin = load(base, last, column)
            a, b, c, d = a + origin, b + origin, c + origin, d + origin
            store(out, i, column, a)
            store(out, i + 1, column, b)
            store(out, i + 2, column, c)
            store(out, i + 3, column, d)
            zeros += fma(a, 0.0, b * 0.0) + fma(c, 0.0, d * 0.0)
    return float(total(zeros))


@inline
def _take_rows(forecast: Array, begin: int, count: int, slots: Array) -> None:
    lanes, last, width = lanes_of(slots), slots.shape[1] - 1, slots.shape[2]
    whole = count // width
    for k in range(len(forecast)):
        for group in range(whole):
            slot, column = slots[group + 1], begin + group * width
            for i in range(0, 3 * lanes, lanes):
                origin = load(forecast, 0, column + i)
                store(slot, k, i, load(forecast, k, column + i) - origin)
                if k == 0:
                    store(slot, last, i, origin)
            prefetch(forecast, k + 2, column)
            prefetch(forecast, k + 2, column + 2 * lanes)
        for i in range(width if count > whole * width else 0):
            column = begin + min(whole * width + i, count - 1)
            slots[whole + 1, k, i] = forecast[k, column] - forecast[0, column]
            slots[whole + 1, last, i] = forecast[0, column]


@inline
def _give_rows(slots: Array, begin: int, count: int, out: Array) -> None:
    lanes, width = lanes_of(slots), slots.shape[2]
    whole = count // width
    for k in range(len(out)):
        for group in range(whole):
            slot, column = slots[group], begin + group * width
            for i in range(0, 3 * lanes, lanes):
                store(out, k, column + i, load(slot, k, i))
            prefetch(out, k + 2, column)
            prefetch(out, k + 2, column + 2 * lanes)
        for i in range(count - whole * width):
            out[k, begin + whole * width + i] = slots[whole, k, i]


@inline
def _take_columns(forecast: Array, begin: int, count: int, slot: Array) -> None:
    lanes, members, last = lanes_of(slot), forecast.shape[1], len(slot) - 1
    if count == 3 * lanes and members >= lanes:
        for i in range(0, 3 * lanes, lanes):
            for k in range(0, members, lanes):
                own = min(k, members - lanes)
                copy_transposed(forecast, begin + i, own, slot, own, i)
    else:
        for i in range(3 * lanes):
            for k in range(members):
                slot[k, i] = forecast[begin + min(i, count - 1), k]
    for i in range(0, 3 * lanes, lanes):
        origin = load(slot, 0, i)
        store(slot, last, i, origin)
        for k in range(members):
            store(slot, k, i, load(slot, k, i) - origin)


@inline
def _give_columns(slot: Array, begin: int, count: int, out: Array) -> None:
    lanes, members = lanes_of(slot), out.shape[1]
    if count == 3 * lanes and members >= lanes:
        for i in range(0, 3 * lanes, lanes):
            for k in range(0, members, lanes):
                own = min(k, members - lanes)
                copy_transposed(slot, own, i, out, begin + i, own)
    else:
        for i in range(count):
            for k in range(members):
                out[begin + i, k] = slot[k, i]


@kernel
def apply(
    first: int,
    last: int,
    slots: Array,
    combinations: Array,
    panels: tuple[Array, Array],
    scale: float,
    in_columns: bool,
    forecast: Array,
    out: Array,
) -> int:
    """Apply the weights to blocks `first` to `last`, and return how many slots were not finite.

    A block fills all the slots but one. The ensembles are (size, members) if `in_columns`, and a
    block is then one slot. `out` may be the forecast. The last row of `combinations` is zero.
    """
    outer, inner = panels
    width, failures = slots.shape[2], 0
    size, length = forecast.shape[0 if in_columns else 1], (len(slots) - 1) * width
    for begin in range(first * length, last * length, length):
        count = min(length, size - begin)
        if in_columns:
            _take_columns(forecast, begin, count, slots[1])
            for i in range(0, width * out.shape[1], 64 // out.itemsize):  # the next block
                prefetch(forecast, begin + width, i)
                prefetch(out, begin + width, i)
        else:
            _take_rows(forecast, begin, count, slots)
        for group in range((count + width - 1) // width):  # each result takes the slot before
            own = slots[group + 1]
            if len(inner):
                _product(inner, own, combinations, 0.0, combinations)
            source = combinations if len(inner) else own
            failures += _product(outer, source, own, scale * (len(inner) > 0), slots[group]) != 0
        if in_columns:
            _give_columns(slots[0], begin, count, out)
        else:
            _give_rows(slots, begin, count, out)
    return failures
