"""Operators that need more than shared weights: members' own levels, and rotated vectors."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.gathering import POINT, Members
from ..._ensemble.variables import Variable
from ..._ensemble.vertical.levels import Vertical, surface
from ..._geometry import interpolation

_AT_ONCE = 2**15  # rows


class Term(NamedTuple):
    """One variable's part in some observations. `points`, `weights`, `shares`: (rows, corners)."""

    variable: Variable
    rows: Array
    points: Array
    weights: Array
    shares: Array
    heights: Array
    lifts: Array  # see `Heights`
    moments: Array
    stacks: Array  # which of its times and categories

    def of(self, chosen: Array | slice) -> "Term":
        return Term(self.variable, *(own[chosen] for own in self[1:]))


def columns(own: Variable, members: Members, points: Array | None) -> Iterator[Array]:
    """Each member's (layers, points), with NaN for land."""
    assert own.site
    for one in members.at(own.name, own.site, points):
        values = one.transpose(..., *own.upright, POINT, missing_dims="ignore").values
        values = own.missing.blanked(values.reshape(-1, one.sizes.get(POINT, 1)))
        if own.land is not None:
            values = np.where(values == values.dtype.type(own.land), np.nan, values)
        if own.mask is not None:
            values = np.where(own.mask if points is None else own.mask[:, points], values, np.nan)
        yield values


def from_the_rows_datum(levels: Array, lifts: Array, surface: Array) -> Array:
    return levels - np.where(lifts == 0, 0, lifts * surface)[:, None]


def among(vertical: Vertical, levels: Array, heights: Array) -> interpolation.Stencil:
    """Find the vertical stencil. In the sea, the top level extends up to the surface only."""
    if np.isnan(heights).any():
        heights = np.where(np.isnan(heights), levels[:, surface(vertical)], heights)
    if vertical.under_water:
        down = 1 if vertical.kind == "depth" else -1
        top = np.fmin.reduce(down * levels, axis=1)
        above = (down * heights < top) & (top >= 0)
        heights = np.where(
            above, np.where(down * heights < -top - 0.5, np.nan, down * top), heights
        )
    return interpolation.among_levels(heights, levels)


def _at_the_corners(term: Term, levels: Array) -> Array:
    moments = np.minimum(term.moments, len(levels) - 1)[:, None]
    return levels[moments, :, term.points % levels.shape[2]].reshape(term.points.size, -1)


def _of_each_member(
    vertical: Vertical | None, members: Members, points: Array
) -> Iterator[Array | None]:
    if not vertical:
        return repeat(None)
    if vertical.own:
        return vertical.own.at(members, points)
    return repeat(vertical.values[:, points % vertical.values.shape[1]][None])


def _read(term: Term, values: Array, levels: Array | None, ground: Array | None) -> Array:
    """Interpolate one member. `term.points` index the last axis of the other arguments."""
    own, (count, corners) = term.variable, term.points.shape
    layers, weights = term.stacks[:, None, None] * own.levels, term.weights[..., None]
    if own.vertical and levels is not None:
        each = _at_the_corners(term, levels)
        if ground is not None:
            lifts = term.lifts.repeat(corners)
            each = from_the_rows_datum(each, lifts, _at_the_corners(term, ground)[:, 0])
        found = among(own.vertical, each, term.heights.repeat(corners))
        inside = found.inside.reshape(count, corners, 1)
        layers = layers + found.corners.reshape(count, corners, 2)
        weights = weights * np.nan_to_num(found.weights).reshape(count, corners, 2)
        weights = weights * (inside | ~(inside & (weights > 0)).any(axis=(1, 2), keepdims=True))
    seen = values[layers, term.points[..., None]]
    weights = weights * np.isfinite(seen)
    with np.errstate(invalid="ignore", divide="ignore"):
        added = (weights * term.shares[..., None] * np.nan_to_num(seen)).sum(axis=(1, 2))
        return added / weights.sum(axis=(1, 2))


def observe(terms: list[Term], members: Members, rows: Array, usual: Array) -> None:
    """Overwrite `usual`, the (members, rows) values from the shared weights, except its NaN."""
    sums, found = np.zeros(usual.shape), np.zeros(usual.shape, bool)
    places = np.full(1 + max([rows.max(initial=0), *(own.rows.max() for own in terms)]), -1)
    places[rows] = np.arange(len(rows))
    for whole in terms:
        if not len((term := whole.of(places[whole.rows] >= 0)).rows):
            continue
        points, counted = np.unique(term.points, return_inverse=True)
        term, own = term._replace(points=counted.reshape(term.points.shape)), term.variable
        vertical = own.vertical if own.levels > 1 else None
        levels, ground = (
            _of_each_member(one, members, points)
            for one in (vertical, vertical and vertical.surface)
        )
        for k, each in enumerate(zip(columns(own, members, points), levels, ground)):
            for first in range(0, len(term.rows), _AT_ONCE):
                part = term.of(slice(first, first + _AT_ONCE))
                seen = _read(part, *each)
                sums[k, places[part.rows]] += np.nan_to_num(seen)
                found[k, places[part.rows]] |= np.isfinite(seen)
    np.copyto(usual, sums, where=found & ~np.isnan(usual))
