"""The values that share a tile's observations, taken four at a time.

A *stack* is (rows, column, step, layers): the tiles of `rows` at `column`, `column + step` and so
on, one for each layer. A *group* is four of them in scratch, with member k of layer v at line
4 k + v, and the increments of their means after the last member. Four sums hide the latency of the
multiply-add, and each load of a filter's coefficients serves all four.

A filter's update is linear in the perturbations, so for many layers it can be cheaper to write it
out as *weights*: K + 1 rows of K lines, which give each new member and the increment of the mean.
"""

from typing import TypeAlias

from .jit import Array, helper, inline
from .product import four_by_three
from .simd import (
    LANES,
    Lines,
    Vec,
    fma,
    lines_at,
    load,
    load_line,
    prefetch,
    splat,
    store,
    store_line,
)

Stack: TypeAlias = tuple[Array, int, int, int]
Four: TypeAlias = tuple[Vec, Vec, Vec, Vec]


def weight_lines(members: int) -> int:
    """The lines that K members' weights take, with the products' padding."""
    return (members + 4) * members


@inline
def zeros() -> Four:
    zero = splat(0.0)
    return zero, zero, zero, zero


@inline
def scaled(four: Four, factor: Vec) -> Four:
    return four[0] * factor, four[1] * factor, four[2] * factor, four[3] * factor


@inline
def load_four(group: Lines, k: int) -> Four:
    row = lines_at(group, 4 * k)
    return load_line(row, 0), load_line(row, 1), load_line(row, 2), load_line(row, 3)


@inline
def store_four(group: Lines, k: int, four: Four) -> None:
    row = lines_at(group, 4 * k)
    store_line(row, 0, four[0])
    store_line(row, 1, four[1])
    store_line(row, 2, four[2])
    store_line(row, 3, four[3])


@inline
def fma_four(a: Four, factor: Vec, b: Four) -> Four:
    return (
        fma(a[0], factor, b[0]),
        fma(a[1], factor, b[1]),
        fma(a[2], factor, b[2]),
        fma(a[3], factor, b[3]),
    )


@helper
def fetch(stack: Stack, first: int, group: Lines) -> None:
    """Fill the group from layer `first` on. Past the end, the last is repeated."""
    rows, column, step, layers = stack
    members = rows.shape[0] - 2
    for v in range(4):
        place = column + min(first + v, layers - 1) * step
        for k in range(members):
            store_line(group, 4 * k + v, load(rows, k, place))
            # There are too many of these streams for the hardware to follow.
            prefetch(rows, k, place + 2 * LANES)


@helper
def deliver(stack: Stack, first: int, group: Lines) -> None:
    """The inverse of `fetch`. It also adds the increments to the means."""
    rows, column, step, layers = stack
    members = rows.shape[0] - 2
    for v in range(min(4, layers - first)):
        place = column + (first + v) * step
        for k in range(members):
            store(rows, k, place, load_line(group, 4 * k + v))
        store(rows, members, place, load(rows, members, place) + load_line(group, 4 * members + v))


@helper
def apply_weights(stack: Stack, weights: Lines, group: Lines, out: Lines) -> None:
    members = stack[0].shape[0] - 2
    for first in range(0, stack[3], 4):
        fetch(stack, first, group)
        for k in range(0, members + 1, 3):
            row = lines_at(weights, k * members)
            four_by_three(group, row, members, 1, lines_at(out, 4 * k), 4, members, False)
        deliver(stack, first, out)
