"""The corners and weights that interpolate a field to the observations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.grid.sites import Site
from ..._ensemble.vertical.levels import Vertical
from ..._geometry.interpolation import Stencil
from .member_by_member import among, from_the_rows_datum

AT_ONCE = 2**15  # rows
_LEAST_WEIGHT = 1e-13  # of the nearest corner, for a position on an edge between dry ones


class Operator(NamedTuple):
    """A linear observation operator for some rows, as (rows, count) corners and weights."""

    rows: Array
    corners: Array
    weights: Array
    nearest: Array  # the column of the nearest corner

    def subset(self, rows: Array) -> "Operator":
        return Operator(*(part[rows] for part in self))


@dataclass
class WeightsJob:
    """Finds the weights for some observations of one variable, on any thread or machine.

    `stacks` gives each observation's time and category. `points` gives the point that it names, or
    is negative. `wet` is as for `Site.stencil`.
    """

    site: Site
    vertical: Vertical | None
    rows: Array
    positions: Array
    heights: Array
    lifts: Array  # see `Heights`
    stacks: Array
    points: Array

    def __call__(self, wet: Callable[[], Array] | None = None) -> Operator | None:
        """Return the operator of the rows inside the domain, or None if that needs `wet`."""
        found = []
        for first in range(0, len(self.rows), AT_ONCE):
            part = slice(first, first + AT_ONCE)
            if (across := self.site.stencil(self.positions[part], wet)) is None:
                return None
            if (named := self.points[part] >= 0).any():  # two names may have one position
                across.corners[named, 0], across.inside[named] = self.points[part][named], True
            found.append(_operator(self, part, across))
        return joined(found)

    @property
    def is_light(self) -> bool:
        """Whether it is worth sending to a worker, which a 3D field of levels is not."""
        return self.vertical is None or self.vertical.is_flat


def joined(operators: Iterable[Operator]) -> Operator:
    return Operator(*map(np.concatenate, zip(*operators)))


def _operator(own: WeightsJob, part: slice, across: Stencil) -> Operator:
    rows, levels = own.rows[part], len(own.vertical.values) if own.vertical else 1
    points, weights, nearest, inside = across
    layers, each = np.zeros_like(points), np.arange(len(rows))
    if own.vertical:
        given = own.vertical, points, own.heights[part], own.lifts[part]
        layers, shares, closer, within = _among_levels(*given)
        inside = inside & within[each, nearest]
        weights = ((weights * within)[:, :, None] * shares).reshape(len(rows), -1)
        nearest = 2 * nearest + closer[each, nearest]
        points, layers = points.repeat(2, axis=1), layers.reshape(len(rows), -1)
    layers = layers + levels * own.stacks[part, None]
    weights[each, nearest] = np.maximum(weights[each, nearest], _LEAST_WEIGHT)
    return Operator(
        rows, layers * own.site.count + points, weights, nearest.astype(np.int8)
    ).subset(inside)


def _among_levels(
    vertical: Vertical, points: Array, heights: Array, lifts: Array
) -> tuple[Array, ...]:
    """A stencil in the column of each corner, each part (count, corners, ...)."""
    if shared := vertical.is_flat:
        levels = np.broadcast_to(vertical.values.T, (len(heights), len(vertical.values)))
    else:
        columns, heights = points.ravel(), heights.repeat(points.shape[1])
        levels = vertical.values.T[columns % vertical.values.shape[1]]
        if vertical.surface:
            surface = vertical.surface.values[0, columns % vertical.surface.values.shape[1]]
            levels = from_the_rows_datum(levels, lifts.repeat(points.shape[1]), surface)
    parts = among(vertical, levels, heights)
    if shared:
        return tuple(
            np.broadcast_to(part[:, None], (*points.shape, *part.shape[1:])) for part in parts
        )
    return tuple(part.reshape(*points.shape, *part.shape[1:]) for part in parts)
