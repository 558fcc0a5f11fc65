"""A filter's weights, interpolated from a few nodes to every point (Yang and others, 2009)."""

from .jit import Array, inline, kernel
from .product import at
from .simd import LANES, Lines, lines_at, splat, store_line, transpose_square
from .stacks import apply_weights, fma_four, load_four, zeros


@inline
def _mix(solved: Array, corners: Array, shares: Array, point: int, i: int, out: Lines) -> None:
    """Four vectors of a point's weights, from weight i on, each to the line of its first."""
    sums = zeros()
    for c in range(corners.shape[1]):
        if shares[point, c]:
            own = load_four(at(solved, corners[point, c], i)[0], 0)
            sums = fma_four(own, splat(shares[point, c]), sums)
    store_line(out, i, sums[0])
    store_line(out, i + LANES, sums[1])
    store_line(out, i + 2 * LANES, sums[2])
    store_line(out, i + 3 * LANES, sums[3])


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

    A row of `solved` is a node's weights, as `stacks` describes them, padded to fours of vectors.
    Each point takes its `shares` of its `corners`. The scratch is lines for those, and two groups.
    """
    (weights, groups), (width, layers), size = scratch, layout, solved.shape[1]
    for first in range(0, corners.shape[0], LANES):
        for i in range(0, size, 4 * LANES):
            for lane in range(LANES):  # innermost, since a tile's points share most of their nodes
                _mix(solved, corners, shares, first + lane, i, lines_at(weights, lane))
            for line in range(i, i + 4 * LANES, LANES):
                transpose_square(weights, line)
        stack, out = (rows, start * LANES + first, width, layers), 4 * (rows.shape[0] + 2)
        apply_weights(stack, lines_at(weights, 0), lines_at(groups, 0), lines_at(groups, out))
