"""A filter's weights, interpolated from a few nodes to every point (Yang and others, 2009)."""

from .jit import Array, kernel
from .simd import (
    LANES,
    fma,
    lines_at,
    load,
    load_line,
    splat,
    store_line,
    transpose_square,
)
from .stacks import apply_weights


@kernel
def blend(
    scratch: tuple[Array, Array],
    solved: Array,
    corners: Array,
    shares: Array,
    rows: Array,
    start: int,
    layout: tuple[int, int],
) -> None:
    """Update whole tiles of points in place, of which the first is tile `start` of the rows.

    A row of `solved` is a node's weights, as `stacks` describes them, padded to whole vectors.
    Each point takes its `shares` of its `corners`. The scratch is lines for those, and two groups.
    """
    (weights, groups), (width, layers), size = scratch, layout, solved.shape[1]
    for first in range(0, corners.shape[0], LANES):
        for line in range(size):
            store_line(weights, line, splat(0.0))
        for lane in range(LANES):
            for c in range(corners.shape[1]):
                node, share = corners[first + lane, c], shares[first + lane, c]
                for i in range(0, size if share else 0, LANES):
                    added = fma(load(solved, node, i), share, load_line(weights, i + lane))
                    store_line(weights, i + lane, added)
        for i in range(0, size, LANES):
            transpose_square(weights, i)
        stack, out = (rows, start * LANES + first, width, layers), 4 * (rows.shape[0] + 2)
        apply_weights(stack, lines_at(weights, 0), lines_at(groups, 0), lines_at(groups, out))
