"""Orders of points in which those of a tile, and tiles in turn, share their observations."""

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES


def in_compact_tiles(places: Array) -> tuple[Array, Array]:
    """An order of the places in compact whole tiles, and each place's position in that order.

    The tiles come from halving along the longest side.
    """
    order = np.pad(np.arange(len(places)), (0, -len(places) % LANES), "edge")
    edges, turns = np.array([0, len(order)]), np.empty(len(places), np.int64)
    while np.diff(edges).max() > LANES:
        own, part = places[order], np.arange(len(edges) - 1).repeat(np.diff(edges))
        sides = np.maximum.reduceat(own, edges[:-1]) - np.minimum.reduceat(own, edges[:-1])
        order = order[np.lexsort([own[np.arange(len(own)), sides.argmax(axis=1)[part]], part])]
        edges = np.union1d(edges, (edges[1:] + edges[:-1]) // (2 * LANES) * LANES)
    turns[order] = np.arange(len(order))
    return order, turns


def in_columns(places: Array, levels: Array, classes: Array) -> tuple[Array, Array]:
    """As `in_compact_tiles`, for points with levels: a tile of columns, level by level.

    Equal points appear once.
    """
    key = places @ [1, np.e, np.pi] + np.euler_gamma * classes  # a clash only loses some sharing
    by_key = np.lexsort([levels, key])
    columns, heights = np.column_stack([places, classes])[by_key], levels[by_key]
    starts = np.append(True, (columns[1:] != columns[:-1]).any(axis=1))
    is_known = (heights[1:] == heights[:-1]) | (np.isnan(heights[1:]) & np.isnan(heights[:-1]))
    is_new = starts | np.append(True, ~is_known)
    column, number = starts.cumsum() - 1, is_new.cumsum() - 1
    firsts = number[starts]
    depths = np.diff(firsts, append=number[-1] + 1)

    order, turns = in_compact_tiles(columns[starts, :3])
    order = order.reshape(-1, LANES)
    deepest = depths[order].max(axis=1)
    tops, tile = deepest.cumsum() - deepest, np.arange(len(order)).repeat(deepest)
    level = np.minimum((np.arange(len(tile)) - tops[tile])[:, None], depths[order[tile]] - 1)
    found = np.empty(len(levels), np.int64)
    own, lane = np.divmod(turns[column], LANES)
    found[by_key] = (tops[own] + number - firsts[column]) * LANES + lane
    return by_key[is_new][firsts[order[tile]] + level].ravel(), found
