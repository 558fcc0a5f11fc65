"""With a stride: the *nodes* at which the LETKF is solved, and how the other points blend those.

On a grid, straight or curved, a stride of n puts nodes at every n-th point of each axis, and at its
last unless it wraps. The interpolation is linear in the indices. Weights depend on the place alone,
so a node on land serves as any other. On a mesh there is a node in the middle of each cluster of at
most n² points, and a point blends its four nearest.

With a vertical half-width, only levels up to a third of it apart have nodes. A point ignores a node
that has no place or is two half-widths away, and with none left it is solved itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._errors import warn
from .._grid import Grid
from . import interpolation
from .trees import tree

_ADVISED, _COARSEST = 1 / 3, 0.5  # of the half-width


class Nodes(NamedTuple):
    """`corners` and `shares` have a row for each point. The other fields describe the nodes."""

    corners: Array
    shares: Array
    places: Array  # (nodes, 3)
    levels: Array
    classes: Array

    def of(self, points: Array | slice) -> "Nodes":
        """For some of the points, with only the nodes that those need."""
        shares, corners = self.shares[points], self.corners[points]
        corners = np.where(
            shares > 0, corners, corners[np.arange(len(shares)), shares.argmax(1), None]
        )
        needed, corners = np.unique(corners, return_inverse=True)
        own = self.places[needed], self.levels[needed], self.classes[needed]
        return Nodes(corners.reshape(shares.shape), shares, *own)

    @property
    def density(self) -> float:
        """The number of nodes for each point."""
        return len(self.places) / len(self.corners)

    def gaps(self, places: Array, periods: Array) -> Array:
        """The distance from each point, at these places, to each of its corners."""
        gaps = np.abs(self.places[self.corners] - places[:, None])
        return np.sqrt(np.square(np.minimum(gaps, periods - gaps)).sum(axis=2))

    def mended(self, usable: Array, places: Array, levels: Array, classes: Array) -> "Nodes":
        """These nodes with only the `usable` corners. A point that has none becomes a node."""
        corners, shares = self.corners.copy(), self.shares * usable
        alone = np.flatnonzero(~shares.any(axis=1))
        corners[alone, 0], shares[alone, 0] = len(self.places) + np.arange(len(alone)), 1
        each = zip(self[2:], (places, levels, classes))
        joined = (np.concatenate([own, more[alone]]) for own, more in each)
        return Nodes(corners, shares / shares.sum(axis=1, keepdims=True), *joined).of(slice(None))


def on_axes(
    shape: Sequence[int], wraps: Sequence[bool], strides: Sequence[int]
) -> tuple[Array, Array]:
    """Each grid point's corners and their shares, linear in the indices."""
    indices, axes = np.indices(shape).reshape(len(shape), -1), []
    for index, length, closes, stride in zip(indices, shape, wraps, strides):
        below = index - index % stride
        above = np.minimum(below + stride, length - (not closes))
        share = (index - below) / np.maximum(above - below, 1)
        pairs = np.column_stack([below, above % length]), np.column_stack([1 - share, share])
        axes.append(interpolation.Stencil(*pairs, 0 * index, index >= 0))
    corners, shares = interpolation.product(axes, shape, math.prod(shape))[:2]
    needed = shares.any(axis=0)
    return corners[:, needed], shares[:, needed]


def on_a_mesh(places: Array, each: int) -> tuple[Array, Array]:
    """A node in the middle of each cluster of at most `each` points, so as dense as those are.

    A point blends its four nearest, by the weights of Franke and Little, which fall to zero at the
    fifth and so have no jump.
    """
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    order, edges = known[tree(places[known], leaf=1).indices], np.array([0, len(known)])
    while np.diff(edges).max() > each:  # as the tree halves them
        edges = np.union1d(edges, (edges[1:] + edges[:-1]) // 2)
    cluster, own = np.repeat(np.arange(len(edges) - 1), np.diff(edges)), places[order]
    centres = np.add.reduceat(own, edges[:-1]) / np.diff(edges)[:, None]
    nodes = order[np.lexsort([np.square(own - centres[cluster]).sum(axis=1), cluster])[edges[:-1]]]
    if len(nodes) < 5:
        return np.arange(len(places))[:, None], np.ones((len(places), 1))
    gaps, near = tree(places[nodes]).query(np.nan_to_num(places), 5)
    least = 1e-9 * gaps[:, 4:] + 1e-100
    shares = np.square((gaps[:, 4:] - gaps[:, :4] + least) / (gaps[:, :4] + least))
    return nodes[near[:, :4]], shares / shares.sum(axis=1, keepdims=True)


def on_levels(steps: Array) -> tuple[Array, Array]:
    """Each level's two corners and their shares, from the `steps` between levels in half-widths.

    A level is interpolated if the solved levels around it are within a third of a half-width of
    each other.
    """
    heights = np.append(0, np.nan_to_num(steps, nan=1).clip(max=1).cumsum())
    solved = [0]
    for level in range(1, len(heights)):
        is_last = level + 1 == len(heights)
        if is_last or heights[level + 1] - heights[solved[-1]] > _ADVISED * (1 + 1e-9):
            solved.append(level)
    levels = np.arange(len(heights))
    below, above = (
        np.array(solved)[np.searchsorted(solved, levels, side) - (side == "right")]
        for side in ("right", "left")
    )
    span = heights[above] - heights[below]
    share = np.divide(heights - heights[below], span, np.zeros(len(span)), where=span > 0)
    return np.column_stack([below, above]), np.column_stack([1 - share, share])


def among(places: Array, corners: Array, shares: Array) -> Nodes:
    """`Nodes` in which every point is a candidate node, with its index in the place of a level."""
    return Nodes(corners, shares, places, np.arange(len(places)), np.zeros(len(places), np.int64))


def of_a_grid(grid: Grid, stride: int) -> Nodes:
    shape = grid.points
    places = np.zeros((math.prod(shape), 3))
    places[:, 3 - len(shape) :] = np.indices(shape).reshape(len(shape), -1).T
    wraps = np.broadcast_to(grid.periodic, len(shape)).tolist()
    return among(places, *on_axes(shape, wraps, [stride] * len(shape))).of(slice(None))


def warn_if_coarse(stride: int, spacing: float, halfwidth: float) -> None:
    """`spacing` is the usual distance between nodes."""
    if spacing > _COARSEST * halfwidth:
        warn(
            f"stride={stride} is coarse: the LETKF's weights are computed at points "
            f"{spacing / halfwidth:.2g} half-widths apart, so interpolating them loses accuracy. "
            "Choose a stride that puts them at most a third of a half-width apart"
        )
