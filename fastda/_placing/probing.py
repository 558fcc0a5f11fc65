"""The corners and weights by which rows read a field."""

from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._geometry.interpolation import Stencil
from .._states.levels import Vertical
from .._states.variables import Variable
from .member_by_member import among

_LEAST_WEIGHT = 1e-13  # of the nearest corner, for a position on an edge between dry ones


class Probe(NamedTuple):
    """How some rows of the table read a field: by (rows, count) corners and their weights."""

    rows: Array
    corners: Array
    weights: Array
    nearest: Array  # a column of those

    def subset(self, rows: Array) -> "Probe":
        return Probe(*(part[rows] for part in self))


def probe(
    own: Variable, rows: Array, across: Stencil, heights: Array | None, stacks: Array
) -> tuple[Probe, Array]:
    """Also which of the rows are inside. `stacks` says which time and category each is of."""
    assert own.site
    points, weights, nearest, inside = across
    layers, each = np.zeros_like(points), np.arange(len(rows))
    if own.vertical and heights is not None and own.levels > 1:
        layers, shares, closer, within = _among_levels(own.vertical, points, heights)
        inside = inside & within[each, nearest]
        weights = ((weights * within)[:, :, None] * shares).reshape(len(rows), -1)
        nearest = 2 * nearest + closer[each, nearest]
        points, layers = points.repeat(2, axis=1), layers.reshape(len(rows), -1)
    layers = layers + own.levels * stacks[:, None]
    weights[each, nearest] = np.maximum(weights[each, nearest], _LEAST_WEIGHT)
    return Probe(rows, layers * own.site.count + points, weights, nearest.astype(np.int8)), inside


def _among_levels(vertical: Vertical, points: Array, heights: Array) -> tuple[Array, ...]:
    """A stencil in the column of each corner, each part (count, corners, ...)."""
    shared = vertical.values.shape[1] == 1
    if shared:
        levels = np.broadcast_to(vertical.values.T, (len(heights), len(vertical.values)))
    else:
        levels, heights = vertical.values.T[points.ravel()], heights.repeat(points.shape[1])
    parts = among(vertical, levels, heights)
    if shared:
        return tuple(
            np.broadcast_to(part[:, None], (*points.shape, *part.shape[1:])) for part in parts
        )
    return tuple(part.reshape(*points.shape, *part.shape[1:]) for part in parts)
