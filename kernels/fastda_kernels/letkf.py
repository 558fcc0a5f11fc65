"""The LETKF (Hunt, Kostelich and Szunyogh, 2007), one grid point to a SIMD lane.

With W a point's taper and Z = Y √W, its perturbations x become (I + Z Zᵀ)^(-1/2) x, and its mean
moves by xᵀ (I + Z Zᵀ)⁻¹ Z √W d. Each tile takes the cheapest of three ways there:

- a function of S = Z Zᵀ, among the members;
- x + Z g(S) Zᵀ x with S = Zᵀ Z, among the observations, where g(s) = ((1 + s)^(-1/2) - 1) / s;
- the `series`, which forms neither.

A *ladder* is (reach, counts, table). Rung r serves for eigenvalues of S up to reach[r], with the
first counts[r] rows of table[r]. That of the poles has a table for each of the two spaces.
"""

import math
from typing import TypeAlias

from numba.extending import register_jitable

from . import bidiagonal, series, stacks, tridiagonal
from .bidiagonal import ROWS
from .innovations import EXTRA_ROWS, VARIANCE
from .jit import Array, helper, inline, kernel
from .product import at, four_by_three, multiply, multiply_transposed
from .simd import (
    LANES,
    Lines,
    absolute,
    element,
    largest,
    lines_at,
    load_line,
    splat,
    sqrt,
    store_line,
)
from .stacks import Stack, fma_four, load_four, scaled, store_four
from .taper import entries, weighted_sum
from .tridiagonal import Space, row_of

Ladder: TypeAlias = tuple[Array, Array, Array]
# Lines for the series or a `Space`; two groups; the weights; Y and d at a tile's observations;
# and the part of S that the next tile has too.
Scratch: TypeAlias = tuple[Array, Array, Array, Array, Array]

# Forming S loses about 1e-16 of its trace, beside an identity.
LARGEST_TRACE = 1e7
# Variance over error². Past this, the round-off in Y would count as a further observation.
_MOST_PRECISE = 1e18
_CHUNK = 160  # observations whose tapered rows stay in the first-level cache


@register_jitable
def _may_form(members: int, layers: int) -> bool:
    """Whether writing out the weights can pay."""
    return 3 * layers > members


def scratch_shapes(members: int, layers: int, longest: int) -> list[tuple[int, int]]:
    """Of a `Scratch`, for tiles with up to `longest` observations."""
    size = members if _may_form(members, layers) else min(members, 2 * longest)
    space = tridiagonal.space_lines(size) + 3 * _CHUNK
    return [
        (max(space, 4 * members + longest), LANES),
        (3 * (members + 4), 4 * LANES),
        (stacks.weight_lines(members) if _may_form(members, layers) else 0, LANES),
        (members + 8, (-(-longest // LANES) | 1) * LANES),
        ((size + 6) ** 2, LANES),
    ]


@inline
def rung_for(reach: Array, trace: float) -> int:
    """The last rung if none is high enough."""
    rung = 0
    while rung + 1 < reach.size and not trace <= reach[rung]:
        rung += 1
    return rung


@helper
def _gather(seen: Array, near: Array, local: Array, first: int) -> None:
    for k in range(seen.shape[0] - EXTRA_ROWS + 1):
        for e in range(first, near.size):
            local[k, e] = element(seen, k, near, e)


@helper
def _in_common(taper: tuple[Array, Array, Array], tile: int, other: int) -> int:
    """How many entries two tiles begin with alike, as the levels of a column may."""
    spans, sources, weights = taper
    if not 0 <= other < spans.shape[0]:
        return 0
    near, own = entries(spans, sources, weights, tile)
    theirs, lines = entries(spans, sources, weights, other)
    for e in range(min(near.size, theirs.size)):
        if near[e] != theirs[e] or largest(absolute(load_line(own, e) - load_line(lines, e))):
            return e
    return min(near.size, theirs.size)


@helper
def _copy_gram(space: Space, source: Lines, target: Lines) -> None:
    for j in range(space.size + 1):
        for line in range(j * space.stride, j * space.stride + j + 1):
            store_line(target, line, load_line(source, line))


@helper
def _gram_of_members(space: Space, local: Array, taper: Array, start: int, count: int) -> None:
    """S = Y W Yᵀ, and with d as one more member, b = Y W d; from entry `start` on."""
    tapered = space.factors
    for begin in range(start, count, _CHUNK):
        length = min(_CHUNK, count - begin)
        for j in range(0, space.size + 1, 3):
            first = at(local, j, begin)
            second = at(local, j + 1, begin)
            third = at(local, j + 2, begin)
            for e in range(length):
                weight = load_line(taper, begin + e)
                store_line(tapered, 3 * e, weight * first[0][e])
                store_line(tapered, 3 * e + 1, weight * second[0][e])
                store_line(tapered, 3 * e + 2, weight * third[0][e])
            for i in range(0, min(j + 3, space.size), 4):
                corner = lines_at(row_of(space, j), i)
                four_by_three(
                    at(local, i, begin), tapered, 1, 3, corner, space.stride, length, begin > 0
                )


@helper
def _gram_in_a_column(
    space: Space, local: Array, taper: Array, store: Array, kept: int, following: int
) -> int:
    """The `store` has the sums over the first `kept` entries; or gets those that the next shares.

    Returns how many it has. The bits are those of one sum over them all.
    """
    if kept:
        _copy_gram(space, lines_at(store, 0), space.matrix)
    elif following:
        _gram_of_members(space, local, taper, 0, following)
        _copy_gram(space, space.matrix, lines_at(store, 0))
    done = kept if kept else following
    _gram_of_members(space, local, taper, done, taper.shape[0])
    return done


@helper
def _gram_of_observations(
    space: Space, local: Array, taper: Array, members: int, spare: Array
) -> None:
    """S = √W Yᵀ Y √W and b = √W d. All the lanes share Yᵀ Y, which is made a strip at a time."""
    count, roots = space.size, space.work
    for e in range(count):
        store_line(roots, e, sqrt(load_line(taper, e)))
        store_line(row_of(space, count), e, load_line(roots, e) * local[members, e])
    for begin in range(0, count, LANES):
        strip = at(local, 0, begin)
        multiply_transposed(strip, strip, at(spare, 0, 0), count - begin, members)
        for e in range(begin, count):
            row, root = row_of(space, e), load_line(roots, e)
            for f in range(begin, min(begin + LANES, e + 1)):
                store_line(row, f, root * load_line(roots, f) * spare[e - begin, f - begin])


@helper
def _costs(size: int, members: int, count: int, poles: int, layers: int) -> tuple[float, float]:
    """In multiply-adds at the full rate: a group at a time, and by the weights."""
    among_members = size == members
    gram = members * count * (size + 9 if among_members else size / LANES + 3) / 2
    shared = gram + size * (size * (0.75 * size + 22) + 10 * poles + 200)
    each = size * (2.3 * size + 6.5 * poles) + (0.0 if among_members else 2.3 * members * count)
    forming = math.inf
    if among_members and _may_form(members, layers):
        forming = size * size * (1.2 * size + poles + 30 + layers)
    return shared + each * ((layers + 3) & -4), shared + forming


@helper
def _size(members: int, count: int, poles: int, layers: int) -> int:
    """Of S, in the cheaper of the two spaces."""
    if count >= members or (2 * count <= members and not _may_form(members, layers)):
        return min(count, members)
    among_observations = _costs(count, members, count, poles, layers)[0]
    return (
        count
        if among_observations < min(_costs(members, members, count, poles, layers))
        else members
    )


@helper
def _update(space: Space, poles: int, stack: Stack, taper: Array, scratch: Scratch) -> None:
    """Put a stack through a decomposed S."""
    _, groups, weights, local, _ = scratch
    members, count, layers = stack[0].shape[0] - 2, taper.shape[0], stack[3]
    top, middle, bottom = 0, members + 4, 2 * (members + 4)
    x = lines_at(groups, 4 * top)
    seen = lines_at(groups, 4 * middle)
    out = lines_at(groups, 4 * bottom)
    scale, y = 1.0 / math.sqrt(members - 1), at(local, 0, 0)
    in_groups, by_weights = _costs(space.size, members, count, poles, layers)
    if by_weights < in_groups:
        tridiagonal.form(space, poles, scale, lines_at(weights, 0), x)
        stacks.apply_weights(stack, lines_at(weights, 0), x, out)
        return
    for first in range(0, layers, 4):
        stacks.fetch(stack, first, x)
        if space.size == members:
            tridiagonal.apply(space, poles, x, out)
            shifts = load_four(out, members)
        else:
            columns = range(0, min(4, layers - first) * LANES, LANES)
            for e in range(count):
                store_four(seen, e, stacks.zeros())
            for v in columns:
                multiply_transposed(y, at(groups, top, v), at(groups, middle, v), count, members)
            for e in range(count):
                store_four(seen, e, scaled(load_four(seen, e), sqrt(load_line(taper, e))))
            tridiagonal.apply(space, poles, seen, out)
            shifts = load_four(out, count)
            for e in range(count):
                store_four(seen, e, scaled(load_four(out, e), sqrt(load_line(taper, e))))
            for v in columns:
                multiply(y, at(groups, middle, v), at(groups, bottom, v), members, count)
            for k in range(members):
                store_four(out, k, fma_four(load_four(x, k), splat(1.0), load_four(out, k)))
        store_four(out, members, scaled(shifts, splat(scale)))
        stacks.deliver(stack, first, out)


@kernel
def analyze(
    scratch: Scratch,
    start: int,
    taper: tuple[Array, Array, Array],
    rows: Array,
    layout: tuple[int, int],
    seen: Array,
    chebyshev: Ladder,
    rational: Ladder,
) -> int:
    """Analyse the taper's tiles, of which the first is tile `start` of the state, in place.

    `layout` is the width of a layer and their number. Returns how many tiles were left for
    `analyze_precise`.
    """
    spans, sources, weights = taper
    lines, groups, _, local, _ = scratch
    members, (width, layers) = seen.shape[0] - EXTRA_ROWS, layout
    left = gathered = kept = decomposed = 0  # the last three count entries, from the first
    for tile in range(spans.shape[0]):
        near, own = entries(spans, sources, weights, tile)
        common = _in_common(taper, tile, tile - 1)
        gathered, kept = min(gathered, common), kept * (kept <= common)
        decomposed *= decomposed == common == near.size
        # The trace of S bounds its eigenvalues.
        trace = largest(weighted_sum(near, own, seen, members + VARIANCE))
        left += not trace <= LARGEST_TRACE
        if not 0 < trace <= LARGEST_TRACE:
            continue
        _gather(seen, near, local, gathered)
        column, count, gathered = (start + tile) * LANES, near.size, near.size
        rung, low = rung_for(rational[0], trace), rung_for(chebyshev[0], trace)
        poles, terms = rational[1][rung], chebyshev[1][low]
        size = _size(members, count, poles, layers)
        by_series = layers * terms * (2.3 * members * count + 8 * members + 6 * count)
        if trace <= chebyshev[0][low] and by_series < min(
            _costs(size, members, count, poles, layers)
        ):
            for place in range(column, layers * width, width):
                series.update(
                    rows, place, local, own, chebyshev[2][low, :terms], chebyshev[0][low], lines
                )
            continue
        space = tridiagonal.carve(lines_at(lines, 0), size)
        if not decomposed:
            if size < members:
                _gram_of_observations(space, local, own, members, groups)
            else:
                following = _in_common(taper, tile, tile + 1)
                kept = _gram_in_a_column(space, local, own, scratch[4], kept, following)
            tridiagonal.decompose(space, rational[2][int(size < members), rung, :poles])
            decomposed = count
        _update(space, poles, (rows, column, width, layers), own, scratch)
    return left


@helper
def _absorb_all(space: Space, local: Array, taper: Array, members: int) -> None:
    """C is Zᵀ with √W d before it; or among the observations, Z with √W d below it."""
    count, batch = taper.shape[0], lines_at(space.work, ROWS)
    bidiagonal.clear(space)
    height = count if space.size == members else members
    for begin in range(0, height, ROWS):
        for line in range(-ROWS, ROWS * space.size):
            store_line(batch, line, splat(0.0))
        if space.size == members:
            for e in range(begin, min(begin + ROWS, height)):
                root = sqrt(load_line(taper, e))
                store_line(batch, e - begin - ROWS, root * local[members, e])
                for k in range(members):
                    store_line(batch, ROWS * k + e - begin, root * local[k, e])
        else:
            for e in range(count):
                root = sqrt(load_line(taper, e))
                store_line(row_of(space, count), e, root * local[members, e])
                for k in range(begin, min(begin + ROWS, height)):
                    store_line(batch, ROWS * e + k - begin, root * local[k, e])
        bidiagonal.absorb(space, batch)


@kernel
def analyze_precise(
    scratch: Scratch,
    start: int,
    taper: tuple[Array, Array, Array],
    rows: Array,
    layout: tuple[int, int],
    seen: Array,
    rational: Ladder,
) -> None:
    """The tiles that `analyze` left, without forming S. Apart, so that few runs need compile it."""
    spans, sources, weights = taper
    members, (width, layers) = seen.shape[0] - EXTRA_ROWS, layout
    for tile in range(spans.shape[0]):
        near, own = entries(spans, sources, weights, tile)
        trace = largest(weighted_sum(near, own, seen, members + VARIANCE))
        if trace <= LARGEST_TRACE:
            continue
        local = scratch[3]
        _gather(seen, near, local, 0)
        for e in range(near.size):
            ratio = seen[members + VARIANCE, near[e]] / _MOST_PRECISE
            if ratio > 1:
                for k in range(members + 1):
                    local[k, e] /= math.sqrt(ratio)
        rung, size = rung_for(rational[0], trace), min(members, near.size)
        poles, space = rational[1][rung], tridiagonal.carve(lines_at(scratch[0], 0), size)
        _absorb_all(space, local, own, members)
        bidiagonal.decompose(space, rational[2][int(size < members), rung, :poles])
        _update(space, poles, (rows, (start + tile) * LANES, width, layers), own, scratch)
