"""Gaspari-Cohn weights between target points and observations, found through a grid of cells.

A *taper* is block-sparse. For each tile of targets it lists the observations that reach any of
them, each with a whole vector of weights: entries ``starts[tile]`` to ``starts[tile + 1]`` of
`sources` and `weights`. Observations are numbered in the order of their cells, so a tile's sources
come in a few consecutive runs.

Positions are (3, count) arrays in grid units, with unused leading axes at zero. `domain` has a
column for each axis, and rows for its length, its period (infinite if bounded) and its cells.
"""

import math

from .jit import Array, helper, inline, kernel
from .simd import (
    LANES,
    Vec,
    absolute,
    fma,
    if_less,
    largest,
    load,
    load_line,
    splat,
    sqrt,
    store,
    store_line,
)

LENGTH, PERIOD, CELLS = 0, 1, 2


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
def _separation(targets: Array, column: int, axis: int, place: float, period: float) -> Vec:
    direct = absolute(load(targets, axis, column) - place)
    around = period - direct
    shortest = if_less(around, direct, around, direct)
    return shortest * shortest


@kernel
def build(
    targets: Array,
    positions: Array,
    bins: Array,
    domain: Array,
    halfwidth: float,
    starts: Array,
    sources: Array,
    distances: Array,
) -> int:
    """Fill a taper with distances in place of weights, and return the most entries of any tile.

    If `sources` is empty, only count: ``starts[-1]`` is then enough room for the real call.
    """
    rows, columns = int(domain[CELLS, 1]), int(domain[CELLS, 2])
    planes = int(domain[CELLS, 0])
    entry = longest = 0
    for tile in range(starts.size - 1):
        starts[tile] = entry
        column = tile * LANES
        plane0, plane_count = _reach(targets, column, domain, 0, 2 * halfwidth)
        row0, row_count = _reach(targets, column, domain, 1, 2 * halfwidth)
        cell0, cell_count = _reach(targets, column, domain, 2, 2 * halfwidth)
        for plane in range(plane0, plane0 + plane_count):
            for row in range(row0, row0 + row_count):
                base = ((plane % planes) * rows + row % rows) * columns
                for turn in range(2):  # the cells up to the seam, then those past it
                    low = max(cell0 - turn * columns, 0)
                    high = min(max(cell0 + cell_count - turn * columns, 0), columns)
                    begin, end = bins[base + low], bins[base + high]
                    if sources.size == 0:
                        entry += end - begin
                        continue
                    for j in range(begin, end):
                        squared = splat(0.0)
                        for axis in range(3):
                            if domain[LENGTH, axis] > 1 or domain[PERIOD, axis] == 1:
                                place, period = positions[axis, j], domain[PERIOD, axis]
                                squared += _separation(targets, column, axis, place, period)
                        if -largest(0.0 - squared) <= 4 * halfwidth * halfwidth:
                            store_line(distances, entry, sqrt(squared))
                            sources[entry] = j
                            entry += 1
        longest = max(longest, entry - starts[tile])
    starts[starts.size - 1] = entry
    return longest


@kernel
def weigh(starts: Array, distances: Array, halfwidths: Array, weights: Array) -> None:
    """Turn a taper's distances into weights, with a half-width for each target or one for all."""
    for tile in range(starts.size - 1):
        own = halfwidths.size > 1
        inverse = 1.0 / (load(halfwidths, 0, tile * LANES) if own else splat(halfwidths[0]))
        for entry in range(starts[tile], starts[tile + 1]):
            store_line(weights, entry, _weight(load_line(distances, entry) * inverse))


@kernel
def transpose(starts: Array, sources: Array, offsets: Array, links: Array) -> None:
    """Index a taper by observation: rows offsets[j] to offsets[j + 1] of `links` are (tile, entry).

    `offsets` comes zeroed, with two more elements than observations.
    """
    for entry in range(starts[starts.size - 1]):
        offsets[sources[entry] + 2] += 1
    for j in range(2, offsets.size):
        offsets[j] += offsets[j - 1]
    for tile in range(starts.size - 1):
        for entry in range(starts[tile], starts[tile + 1]):
            slot = sources[entry] + 1
            links[offsets[slot], 0] = tile
            links[offsets[slot], 1] = entry
            offsets[slot] += 1


@kernel
def local_sums(
    first: int, last: int, starts: Array, sources: Array, weights: Array, values: Array, out: Array
) -> None:
    """For each row of per-observation `values`, the tapered sum around every target."""
    for tile in range(first, last):
        for row in range(out.shape[0]):
            added = splat(0.0)
            for entry in range(starts[tile], starts[tile + 1]):
                added = fma(load_line(weights, entry), values[row, sources[entry]], added)
            store(out, row, tile * LANES, added)
