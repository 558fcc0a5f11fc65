"""The LETKF (Hunt, Kostelich and Szunyogh, 2007), one grid point to a SIMD lane.

With W a point's taper and Z = Y √W, its perturbations x become (I + Z Zᵀ)^(-1/2) x, and its mean
moves by xᵀ (I + Z Zᵀ)⁻¹ Z √W d. Each tile takes the cheapest of three ways there:

- a function of S = Z Zᵀ, among the members;
- x + Z g(S) Zᵀ x with S = Zᵀ Z, among the observations, where g(s) = ((1 + s)^(-1/2) - 1) / s;
- the Chebyshev `series`, which forms neither, and is cheapest where observations are few and weak.

In the first two, Householder's reflections make S `tridiagonal`, and a rational approximation of
the root (Hale, Higham and Trefethen, 2008) is applied by one tridiagonal solve for each pole. The
number of poles grows only as the logarithm of the condition number. All three are good to 1e-11.

Forming S squares the condition number. So where the local variances add up to over 1e7 squared
errors, `analyze_precise` bidiagonalizes Z itself, which takes a few times as long. There an error
under 1e-9 of the spread counts as that much, or round-off would act as one more observation.

Observations with no level, such as an altimeter's, weigh the same at every level of a column. Their
part of S is formed once for the column.

A *ladder* is (reach, counts, table). Rung r serves for eigenvalues of S up to reach[r], with the
first counts[r] rows of table[r]. That of the poles has a table for each of the two spaces.

With many values at a point it can pay to write out the K × K `weights` once, and with few to take
the series. The argument `weights` or `chebyshev` is None where it cannot pay, and Numba then does
not compile that branch.
"""

import math
from typing import TypeAlias

from . import bidiagonal, series, stacks, tridiagonal
from .bidiagonal import ROWS
from .innovations import EXTRA_ROWS, VARIANCE
from .jit import Array, helper, inline, kernel
from .product import at, four_by_three, multiply, multiply_transposed
from .simd import LANES, Lines, element, largest, lines_at, load_line, splat, sqrt, store_line
from .stacks import Stack, fma_four, load_four, scaled, store_four
from .taper import entries, is_repeated, weighted_sum
from .tridiagonal import Space, row_of

Ladder: TypeAlias = tuple[Array, Array, Array]
# Lines for the series or a `Space`; two groups; the weights of a tile's observations; Y and d at
# those; and the part of S that the levels of a column share.
Scratch: TypeAlias = tuple[Array, Array, Array, Array, Array]
# Spans, sources and weights; and any spans of more entries, which the levels of a column share.
Taper: TypeAlias = tuple[Array, Array, Array, Array]

# Forming S loses about 1e-16 of its trace, beside an identity.
LARGEST_TRACE = 1e7
# Variance over error². Past this, the round-off in Y would count as a further observation.
_MOST_PRECISE = 1e18
_CHUNK = 160  # observations whose tapered rows stay in the first-level cache


def may_form(members: int, layers: int) -> bool:
    """Whether writing out the weights can pay."""
    return 3 * layers > members


def scratch_shapes(members: int, layers: int, longest: int) -> list[tuple[int, int]]:
    """The shapes of a `Scratch`, for tiles with up to `longest` observations."""
    size = members if may_form(members, layers) else min(members, 2 * longest)
    space = tridiagonal.space_lines(size) + 3 * _CHUNK
    return [
        (max(space, 4 * members + longest), LANES),
        (3 * (members + 4), 4 * LANES),
        (longest, LANES),
        (members + 8, (-(-longest // LANES) | 1) * LANES),
        ((size + 6) ** 2, LANES),
    ]


@inline
def rung_for(reach: Array, trace: float) -> int:
    """The first rung of a ladder that reaches this trace, or the last if none does."""
    rung = 0
    while rung + 1 < reach.size and not trace <= reach[rung]:
        rung += 1
    return rung


@helper
def _gather(seen: Array, near: Array, own: Array, scratch: Scratch, first: int) -> None:
    """Copy some of a tile's entries to the scratch, from place `first` on."""
    for e in range(near.size):
        store_line(scratch[2], first + e, load_line(own, e))
    for k in range(seen.shape[0] - EXTRA_ROWS + 1):
        row = at(scratch[3], k, first)[0]
        for e in range(near.size):
            row[e] = element(seen, k, near, e)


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
def _costs(
    size: int, members: int, count: int, poles: int, layers: int, forms: bool
) -> tuple[float, float]:
    """Estimated multiply-adds to update a tile four layers at a time, and through the weights."""
    among_members = size == members
    gram = members * count * (size + 9 if among_members else size / LANES + 3) / 2
    shared = gram + size * (size * (0.75 * size + 22) + 10 * poles + 200)
    each = size * (2.3 * size + 6.5 * poles) + (0.0 if among_members else 2.3 * members * count)
    forming = math.inf
    if among_members and forms:
        forming = size * size * (1.2 * size + poles + 30 + layers)
    return shared + each * ((layers + 3) & -4), shared + forming


@helper
def _cheapest(members: int, count: int, poles: int, layers: int, forms: bool) -> tuple[int, float]:
    """The size of S in the cheaper of the two spaces, and the cost there."""
    in_groups, by_weights = _costs(members, members, count, poles, layers, forms)
    cost = by_weights if by_weights < in_groups else in_groups
    if count < members:
        among_observations = _costs(count, members, count, poles, layers, forms)[0]
        if among_observations < cost or (2 * count <= members and not forms):
            return count, among_observations
    return members, cost


@helper
def _update(
    space: Space, poles: int, stack: Stack, taper: Array, scratch: Scratch, weights: Array | None
) -> None:
    """Update a stack of layers, once S is decomposed."""
    groups, local = scratch[1], scratch[3]
    members, count, layers = stack[0].shape[0] - 2, taper.shape[0], stack[3]
    top, middle, bottom = 0, members + 4, 2 * (members + 4)
    x = lines_at(groups, 4 * top)
    seen = lines_at(groups, 4 * middle)
    out = lines_at(groups, 4 * bottom)
    scale, y = 1.0 / math.sqrt(members - 1), at(local, 0, 0)
    if weights is not None:
        in_groups, by_weights = _costs(space.size, members, count, poles, layers, True)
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
    taper: Taper,
    rows: Array,
    layout: tuple[int, int],
    seen: Array,
    rational: Ladder,
    weights: Array | None,
    chebyshev: Ladder | None,
) -> int:
    """Analyse the taper's tiles, of which the first is tile `start` of the state, in place.

    `layout` is the width of a layer and their number. Returns how many tiles were left for
    `analyze_precise`.
    """
    spans, sources, lines, shared = taper
    members, (width, layers) = seen.shape[0] - EXTRA_ROWS, layout
    local, store = scratch[3], lines_at(scratch[4], 0)
    left = common = 0
    # Of the entries that a column shares: their trace, and whether their sums and their S are kept.
    base, is_summed, is_decomposed = splat(0.0), False, False
    for tile in range(spans.shape[0]):
        if shared.size and (tile == 0 or not is_repeated(shared, tile)):
            near, own = entries(shared, sources, lines, tile)
            base, common = weighted_sum(near, own, seen, members + VARIANCE), near.size
            _gather(seen, near, own, scratch, 0)
            is_summed = is_decomposed = False
        near, own = entries(spans, sources, lines, tile)
        # The trace of S bounds its eigenvalues.
        trace = largest(base + weighted_sum(near, own, seen, members + VARIANCE))
        left += not trace <= LARGEST_TRACE
        if not 0 < trace <= LARGEST_TRACE:
            continue
        _gather(seen, near, own, scratch, common)
        column, count = (start + tile) * LANES, common + near.size
        own, rung = scratch[2][:count], rung_for(rational[0], trace)
        poles = rational[1][rung]
        size, cost = _cheapest(members, count, poles, layers, weights is not None)
        if chebyshev is not None:
            low = rung_for(chebyshev[0], trace)
            terms, reach = chebyshev[1][low], chebyshev[0][low]
            by_series = layers * terms * (2.3 * members * count + 8 * members + 6 * count)
            if trace <= reach and by_series < cost:
                for place in range(column, layers * width, width):
                    series.update(
                        rows, place, local, own, chebyshev[2][low, :terms], reach, scratch[0]
                    )
                is_decomposed = False
                continue
        space = tridiagonal.carve(lines_at(scratch[0], 0), size)
        if near.size or not is_decomposed:
            if size < members:
                _gram_of_observations(space, local, own, members, scratch[1])
            else:
                if is_summed and common:
                    _copy_gram(space, store, space.matrix)
                elif common:
                    _gram_of_members(space, local, own, 0, common)
                    _copy_gram(space, space.matrix, store)
                _gram_of_members(space, local, own, common, count)
                is_summed = True
            tridiagonal.decompose(space, rational[2][int(size < members), rung, :poles])
            is_decomposed = not near.size
        _update(space, poles, (rows, column, width, layers), own, scratch, weights)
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
    taper: Taper,
    rows: Array,
    layout: tuple[int, int],
    seen: Array,
    rational: Ladder,
    weights: Array | None,
) -> None:
    """Analyse the tiles that `analyze` left, without forming S.

    It is a kernel of its own, so that only runs with very precise observations compile it.
    """
    spans, sources, lines, shared = taper
    members, (width, layers), local = seen.shape[0] - EXTRA_ROWS, layout, scratch[3]
    for tile in range(spans.shape[0]):
        traces, count = splat(0.0), 0
        for part in range(shared.size == 0, 2):
            near, own = entries(spans if part else shared, sources, lines, tile)
            traces += weighted_sum(near, own, seen, members + VARIANCE)
            _gather(seen, near, own, scratch, count)
            for e in range(near.size):
                ratio = seen[members + VARIANCE, near[e]] / _MOST_PRECISE
                if ratio > 1:
                    for k in range(members + 1):
                        local[k, count + e] /= math.sqrt(ratio)
            count += near.size
        trace, own = largest(traces), scratch[2][:count]
        if trace <= LARGEST_TRACE:
            continue
        rung, size = rung_for(rational[0], trace), min(members, count)
        poles, space = rational[1][rung], tridiagonal.carve(lines_at(scratch[0], 0), size)
        _absorb_all(space, local, own, members)
        bidiagonal.decompose(space, rational[2][int(size < members), rung, :poles])
        stack = rows, (start + tile) * LANES, width, layers
        _update(space, poles, stack, own, scratch, weights)
