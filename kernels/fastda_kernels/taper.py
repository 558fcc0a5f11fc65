"""Gaspari-Cohn weights between target points and observations, found through a grid of cells.

A *taper* is block-sparse. For each tile of targets it lists the observations that reach any of
them, each with a whole vector of weights: ``spans[tile]`` is where its entries begin and end in
`sources`, and where they begin in `weights`. Tiles with equal weights share them, which makes a
regular network's taper small. Observations are numbered in the order of their cells, so a tile's
sources come in a few consecutive runs.

Positions are (3, count) arrays in grid units, with unused leading axes at zero. `domain` has a
column for each axis, and rows for its length, its period (infinite if bounded) and its cells.
"""

import math

import numpy as np

from .jit import Array, helper, inline, kernel
from .simd import (
    LANES,
    Vec,
    absolute,
    element,
    fma,
    gather,
    if_less,
    largest,
    load,
    load_line,
    splat,
    sqrt,
    store,
    store_line,
    total,
)

LENGTH, PERIOD, CELLS = 0, 1, 2
_LONGEST_PATTERN = 8  # tiles to look back for the same weights


@inline
def entries(spans: Array, sources: Array, weights: Array, tile: int) -> tuple[Array, Array]:
    """One tile's sources and their weights."""
    begin, end, place = spans[tile, 0], spans[tile, 1], spans[tile, 2]
    return sources[begin:end], weights[place : place + end - begin]


@inline
def is_repeated(spans: Array, tile: int) -> bool:
    """Whether a tile has the very entries of the one before it."""
    return (spans[tile, 0] == spans[tile - 1, 0]) & (spans[tile, 1] == spans[tile - 1, 1])


@inline
def _weight(r: Vec) -> Vec:
    """Gaspari and Cohn (1999), equation 4.10, at r half-widths."""
    near = fma(r * r, fma(r, fma(r, fma(r, -0.25, 0.5), 0.625), -5.0 / 3.0), 1.0)
    gap = (2.0 - r) * (2.0 - r)
    far = gap * gap * fma(r, r + 2.0, -0.5) / (12.0 * r)  # factored, so never negative
    return if_less(r, 1.0, near, if_less(r, 2.0, far, 0.0))


@inline
def _cell(position: float, domain: Array, axis: int) -> int:
    return math.floor(position * (domain[CELLS, axis] / domain[LENGTH, axis]))


@helper
def _cell_of(positions: Array, index: int, domain: Array) -> int:
    cell = 0
    for axis in range(3):
        cells = int(domain[CELLS, axis])
        cell = cell * cells + min(_cell(positions[axis, index], domain, axis), cells - 1)
    return cell


@kernel
def sort_by_cell(positions: Array, domain: Array, bins: Array, order: Array, out: Array) -> None:
    """Counting sort: out[:, j] = positions[:, order[j]], and cell c starts at bins[c].

    `bins` comes zeroed, with two more elements than cells. Padding repeats the last observation.
    """
    count = positions.shape[1]
    for i in range(count):
        bins[_cell_of(positions, i, domain) + 2] += 1
    for cell in range(2, bins.size):
        bins[cell] += bins[cell - 1]
    for i in range(count):
        slot = _cell_of(positions, i, domain) + 1
        order[bins[slot]] = i
        bins[slot] += 1
    for j in range(order.size):
        order[j] = order[min(j, count - 1)]
        for axis in range(3):
            out[axis, j] = positions[axis, order[j]]


@helper
def _reach(targets: Array, column: int, domain: Array, axis: int, radius: float) -> tuple[int, int]:
    """The first cell within `radius` of a tile along one axis, and the number of them."""
    cells = int(domain[CELLS, axis])
    if cells == 1 or radius >= domain[LENGTH, axis]:
        return 0, cells
    places = load(targets, axis, column)
    low = _cell(-largest(0.0 - places) - radius, domain, axis)
    high = _cell(largest(places) + radius, domain, axis)
    if math.isinf(domain[PERIOD, axis]):
        low = min(max(low, 0), cells - 1)
        return low, min(high, cells - 1) - low + 1
    return (low % cells, high - low + 1) if high - low < cells else (0, cells)


@inline
def _squared_distance(targets: Array, column: int, positions: Array, j: int, domain: Array) -> Vec:
    squared = splat(0.0)
    for axis in range(3):
        if domain[LENGTH, axis] > 1 or domain[PERIOD, axis] == 1:  # else all places are equal
            direct = absolute(load(targets, axis, column) - positions[axis, j])
            around = domain[PERIOD, axis] - direct
            shortest = if_less(around, direct, around, direct)
            squared = fma(shortest, shortest, squared)
    return squared


@helper
def _earlier_copy(spans: Array, distances: Array, tile: int) -> int:
    """Where a recent tile has the same distances as this one, or else this one's own place."""
    count, own = spans[tile, 1] - spans[tile, 0], spans[tile, 2]
    for other in range(tile - 1, max(tile - 1 - _LONGEST_PATTERN, -1), -1):
        if spans[other, 1] - spans[other, 0] == count:
            place, e = spans[other, 2], 0
            while e < count and not largest(
                absolute(load_line(distances, own + e) - load_line(distances, place + e))
            ):
                e += 1
            if e == count:
                return place
    return own


@helper
def _box(targets: Array, column: int, domain: Array, radius: float) -> tuple[int, ...]:
    """The cells around a tile: the first and their number, along each axis."""
    planes = _reach(targets, column, domain, 0, radius)
    rows = _reach(targets, column, domain, 1, radius)
    return planes + rows + _reach(targets, column, domain, 2, radius)


@inline
def _run(
    bins: Array, domain: Array, box: tuple[int, ...], plane: int, row: int, turn: int
) -> range:
    """The observations in one row of the box: up to the seam, or in the second `turn` past it."""
    planes, rows, columns = int(domain[CELLS, 0]), int(domain[CELLS, 1]), int(domain[CELLS, 2])
    plane, row = box[0] + plane, box[2] + row
    base = ((plane - planes * (plane >= planes)) * rows + row - rows * (row >= rows)) * columns
    low = max(box[4] - turn * columns, 0)
    high = min(max(box[4] + box[5] - turn * columns, 0), columns)
    return range(bins[base + low], bins[base + high])


@kernel
def count(targets: Array, bins: Array, domain: Array, halfwidth: float, before: Array) -> None:
    """before[tile] = the candidates of all the tiles before it, which sizes `build`'s arrays."""
    before[0] = found = 0
    for tile in range(before.size - 1):
        box = _box(targets, tile * LANES, domain, 2 * halfwidth)
        for plane in range(box[1]):
            for row in range(box[3]):
                for turn in range(2):
                    found += len(_run(bins, domain, box, plane, row, turn))
        before[tile + 1] = found


@kernel
def build(
    start: int,
    targets: Array,
    positions: Array,
    bins: Array,
    domain: Array,
    halfwidth: float,
    share: bool | None,
    spans: Array,
    sources: Array,
    distances: Array,
) -> tuple[int, int, int]:
    """Fill a taper for the tiles from `start` on, with distances in place of weights.

    Tiles `share` them unless that is None. Returns the number of entries, of distances, and the
    most entries of any tile.
    """
    entry = line = longest = 0
    for tile in range(spans.shape[0]):
        spans[tile, 0], spans[tile, 2] = entry, line
        column = (start + tile) * LANES
        box = _box(targets, column, domain, 2 * halfwidth)
        for plane in range(box[1]):
            for row in range(box[3]):
                for turn in range(2):
                    for j in _run(bins, domain, box, plane, row, turn):
                        squared = _squared_distance(targets, column, positions, j, domain)
                        store_line(distances, line, sqrt(squared))
                        sources[entry] = j
                        near = -largest(0.0 - squared) <= 4 * halfwidth * halfwidth
                        entry, line = entry + near, line + near
        spans[tile, 1] = entry
        longest = max(longest, entry - spans[tile, 0])
        if share is not None:
            place = _earlier_copy(spans, distances, tile)
            if place < spans[tile, 2]:
                line, spans[tile, 2] = spans[tile, 2], place
    return entry, line, longest


@helper
def _reached(
    targets: Array,
    column: int,
    positions: Array,
    bins: Array,
    domain: Array,
    radius: float,
    used: Array,
) -> Vec:
    box, reached = _box(targets, column, domain, radius), splat(0.0)
    for plane in range(box[1]):
        for row in range(box[3]):  # from the middle, which often is enough
            for turn in range(2):
                for j in _run(bins, domain, box, plane, (row + box[3] // 2) % box[3], turn):
                    if used[j]:
                        squared = _squared_distance(targets, column, positions, j, domain)
                        reached = if_less(squared, radius * radius, 1.0, reached)
                        if total(reached) == LANES:
                            return reached
    return reached


@kernel
def mark_reached(
    targets: Array,
    positions: Array,
    bins: Array,
    domain: Array,
    halfwidth: float,
    used: Array,
    out: Array,
) -> bool:
    """1 at each target that a used observation has weight at, and else 0. True if that is all."""
    everywhere = True
    for column in range(0, out.size, LANES):
        reached = _reached(targets, column, positions, bins, domain, 2 * halfwidth, used)
        store(out, 0, column, reached)
        everywhere &= total(reached) == LANES
    return everywhere


@kernel
def refine(
    targets: tuple[Array, Array],
    observations: tuple[Array, Array],
    allowed: Array,
    across: tuple[Array, Array, Array],
    columns: Array,
    radius: float,
    out: tuple[Array, Array, Array, Array],
    kept: int,
) -> int:
    """Multiply in what the levels and kinds give, and drop the entries that come to 0.

    Each tile stands at one of the `columns`, a tile of the horizontal taper `across`. `targets` is
    their levels and classes; `observations` the level of each of its entries, and the kinds. Levels
    are in vertical half-widths, or NaN; an entry at infinity is left out. allowed[kind, class] is 1
    or 0. `out` is a taper that has `kept` entries already, and an array for factors: with a
    `radius` the lines are distances, and the factors are kept apart. Returns its entries.
    """
    (levels, kinds), (spans, sources, lines, factors) = observations, out
    for tile in range(spans.shape[0]):
        spans[tile, 0] = spans[tile, 2] = kept
        own = load(targets[0], 0, tile * LANES)
        lowest, highest = -largest(0.0 - own), largest(own)
        middle, reach = (highest + lowest) / 2, (highest - lowest) / 2 + 2
        if math.isnan(total(own)):  # a target with no level is reached from all
            middle, reach = 0.0, 1e300
        for e in range(across[0][columns[tile], 0], across[0][columns[tile], 1]):
            level = levels[np.uintp(e)]
            if abs(level - middle) > reach:
                continue
            gap, j = absolute(own - level), across[1][e]
            factor = if_less(gap, math.inf, _weight(gap), 1.0)
            factor *= gather(allowed, kinds[j], targets[1], tile * LANES)
            line, sources[kept] = load_line(across[2], e), j
            if radius:
                store_line(factors, kept, factor)
                store_line(lines, kept, line)
                kept += largest(if_less(line, radius, factor, 0.0)) > 0
            else:
                store_line(lines, kept, line * factor)
                kept += largest(line * factor) > 0
        spans[tile, 1] = kept
    return kept


@kernel
def weigh(distances: Array, halfwidth: float, weights: Array) -> None:
    """Turn distances into weights; the two may be one array."""
    for line in range(distances.shape[0]):
        store_line(weights, line, _weight(load_line(distances, line) / halfwidth))


@kernel
def weigh_each(spans: Array, distances: Array, halfwidths: Array, weights: Array) -> None:
    """As `weigh`, with a half-width for each target, for a taper whose tiles share nothing."""
    for tile in range(spans.shape[0]):
        inverse = 1.0 / load(halfwidths, 0, tile * LANES)
        for line in range(spans[tile, 0], spans[tile, 1]):
            store_line(weights, line, _weight(load_line(distances, line) * inverse))


@kernel
def weigh_refined(
    spans: Array, distances: Array, factors: Array, halfwidths: Array, least: float, weights: Array
) -> None:
    """As `weigh_each`, times the `factors` of `refine`. A weight under `least` becomes 0."""
    for tile in range(spans.shape[0]):
        inverse = 1.0 / load(halfwidths, 0, tile * LANES)
        for line in range(spans[tile, 0], spans[tile, 1]):
            weight = _weight(load_line(distances, line) * inverse) * load_line(factors, line)
            store_line(weights, line, if_less(weight, least, 0.0, weight))


@kernel
def transpose(spans: Array, sources: Array, offsets: Array, links: Array) -> None:
    """Index a taper by observation: rows offsets[j] to offsets[j + 1] of `links` are (tile, line).

    `offsets` comes zeroed, with two more elements than observations.
    """
    for tile in range(spans.shape[0]):
        for entry in range(spans[tile, 0], spans[tile, 1]):
            offsets[sources[entry] + 2] += 1
    for j in range(2, offsets.size):
        offsets[j] += offsets[j - 1]
    for tile in range(spans.shape[0]):
        for entry in range(spans[tile, 0], spans[tile, 1]):
            slot = sources[entry] + 1
            links[offsets[slot], 0] = tile
            links[offsets[slot], 1] = spans[tile, 2] + entry - spans[tile, 0]
            offsets[slot] += 1


@inline
def weighted_sum(sources: Array, lines: Array, values: Array, row: int) -> Vec:
    """The sum of lines[e] * values[row, sources[e]], in four chains to hide the latency."""
    a = b = c = d = splat(0.0)
    whole = sources.size & -4
    for e in range(0, whole, 4):
        a = fma(load_line(lines, e), element(values, row, sources, e), a)
        b = fma(load_line(lines, e + 1), element(values, row, sources, e + 1), b)
        c = fma(load_line(lines, e + 2), element(values, row, sources, e + 2), c)
        d = fma(load_line(lines, e + 3), element(values, row, sources, e + 3), d)
    for e in range(whole, sources.size):
        a = fma(load_line(lines, e), element(values, row, sources, e), a)
    return (a + b) + (c + d)


@kernel
def local_sums(
    first: int, last: int, spans: Array, sources: Array, weights: Array, values: Array, out: Array
) -> None:
    """For each row of per-observation `values`, the tapered sum around every target."""
    for tile in range(first, last):
        near, taper = entries(spans, sources, weights, tile)
        for row in range(out.shape[0]):
            if tile > first and is_repeated(spans, tile):
                store(out, row, tile * LANES, load(out, row, (tile - 1) * LANES))
            else:
                store(out, row, tile * LANES, weighted_sum(near, taper, values, row))
