"""Linear interpolation on rectilinear axes, between scattered points, and among levels."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .trees import tree

_SLACK = 2e-7  # of a coordinate's size: it may have been through single precision


class Stencil(NamedTuple):
    """For each position: the points around it, their weights, and which of them is the nearest."""

    corners: Array
    weights: Array
    nearest: Array  # a column of the two above
    inside: Array


def along(positions: Array, coordinate: Array, period: float | None = None) -> Stencil:
    """The stencil on an axis that rises or falls. With a `period`, its ends are joined."""
    count = len(coordinate)
    if count > 1 and coordinate[1] < coordinate[0]:
        positions, coordinate = -positions, -coordinate
    slack = _SLACK * np.abs(coordinate).max()
    if period:
        positions = (positions - coordinate[0] + slack) % period + coordinate[0] - slack
        if coordinate[-1] < coordinate[0] + period - slack:
            coordinate = np.append(coordinate, coordinate[0] + period)
    below = np.clip(
        np.searchsorted(coordinate, positions, "right") - 1, 0, max(len(coordinate) - 2, 0)
    )
    above = np.minimum(below + 1, len(coordinate) - 1)
    past, gap = positions - coordinate[below], coordinate[above] - coordinate[below]
    share = np.where(
        past <= slack, 0, np.where(past >= gap - slack, 1, past / np.where(gap, gap, 1))
    )
    inside = (past >= -slack) & (past <= gap + slack)
    return Stencil(
        np.column_stack([below, above % count]),
        np.column_stack([1 - share, share]),
        (share > 0.5).astype(int),
        inside,
    )


def at_points(points: Array) -> Stencil:
    """The stencil of positions that each are one of the points, given by its index."""
    count = len(points)
    return Stencil(points[:, None], np.ones((count, 1)), np.zeros(count, int), np.ones(count, bool))


def product(axes: Sequence[Stencil], shape: Sequence[int], count: int) -> Stencil:
    """The stencil of several axes together, with points numbered as in a flattened array."""
    corners, weights = np.zeros((count, 1), np.int64), np.ones((count, 1))
    nearest, inside = np.zeros(count, np.int64), np.ones(count, bool)
    for axis, length in zip(axes, shape):
        corners = (corners[:, :, None] * length + axis.corners[:, None]).reshape(count, -1)
        weights = (weights[:, :, None] * axis.weights[:, None]).reshape(count, -1)
        nearest, inside = 2 * nearest + axis.nearest, inside & axis.inside
    return Stencil(corners, weights, nearest, inside)


def among_levels(positions: Array, levels: Array) -> Stencil:
    """Each position in a column of its own: `levels` is (count, levels), rising or falling.

    Up to half a layer beyond the first or the last counts as on it. A level may be NaN.
    """
    rows, last = np.arange(len(levels)), np.maximum((~np.isnan(levels)).sum(axis=1) - 1, 0)
    order = np.argsort(levels, axis=1)
    ordered = np.take_along_axis(levels, order, axis=1)
    below = np.clip((ordered <= positions[:, None]).sum(axis=1) - 1, 0, np.maximum(last - 1, 0))
    above = np.minimum(below + 1, last)
    past, gap = positions - ordered[rows, below], ordered[rows, above] - ordered[rows, below]
    slack = _SLACK * np.abs(positions)
    share = np.where(
        past <= slack, 0, np.where(past >= gap - slack, 1, past / np.where(gap, gap, 1))
    )
    inside = (past >= -gap / 2 - slack) & (past <= 1.5 * gap + slack)
    corners = np.column_stack([order[rows, below], order[rows, above]])
    return Stencil(corners, np.column_stack([1 - share, share]), (share > 0.5).astype(int), inside)


def on_sphere(latitudes: Array, longitudes: Array) -> Array:
    """Unit vectors, (count, 3), from degrees."""
    lat, lon = np.radians(latitudes), np.radians(longitudes)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class Scattered:
    """Points in no order, (count, 2); on the sphere they are latitude and longitude in degrees.

    A position gets a triangle of its nearest point and two near ones, so nothing is triangulated
    and no seam or pole is special. `shape` is that of a curvilinear grid, whose cells may be so
    long that all the nearest points lie in one row.
    """

    def __init__(self, points: Array, spherical: bool, shape: Sequence[int]) -> None:
        self._points, self._spherical, self._shape = points, spherical, tuple(shape)
        self._known = np.flatnonzero(np.isfinite(points).all(axis=1))
        self._space = self._embedded(points)
        self._tree = tree(self._space[self._known])

    def _embedded(self, points: Array) -> Array:
        return on_sphere(*points.T) if self._spherical else points

    def crowded(self, points: Array) -> Array:
        """Whether each of these points shares its place with another, or is at 0°N 0°E."""
        known = np.isin(points, self._known)
        gaps = self._near(np.nan_to_num(self._space[points]), 2)[0][:, -1]
        reach = 5 * _SLACK * (np.pi if self._spherical else np.nanmax(np.abs(self._points)))
        return known & ((gaps <= reach) | (self._spherical & ~self._points[points].any(axis=1)))

    def _near(self, places: Array, count: int) -> tuple[Array, Array]:
        distances, found = self._tree.query(places, range(1, min(count, len(self._known)) + 1))
        return distances, self._known[found]

    def _in_cells_around(self, nearest: Array) -> Array:
        """The neighbours by index. The last axis may wrap: it does if its ends are near."""
        rows, columns = self._shape
        row, column = np.divmod(nearest, columns)
        steps = np.array(list(itertools.product((0, -1, 1), repeat=2))).T[:, None]
        across = column[:, None] + steps[1]
        around = np.clip(row[:, None] + steps[0], 0, rows - 1) * columns + across % columns
        gaps = np.linalg.norm(self._space[around] - self._space[nearest, None], axis=2)
        beyond = (across < 0) | (across >= columns)
        far = gaps > 1.5 * np.where(beyond, 0, gaps)[:, 1:3].max(axis=1, keepdims=True)
        return np.where((beyond & far) | np.isnan(gaps), nearest[:, None], around)

    def stencil(self, positions: Array) -> Stencil:
        places = self._embedded(positions)
        distance, nearest = (found[:, 0] for found in self._near(places, 1))
        corners, weights = np.tile(nearest[:, None], 3), np.tile([1.0, 0, 0], (len(places), 1))
        inside = distance <= 2 * _SLACK * (np.pi if self._spherical else np.abs(places).max(axis=1))
        counts: list[int | None] = [None, 7, 16] if len(self._shape) == 2 else [4, 7, 16, 48]
        todo = np.flatnonzero(~inside)
        if len(self._shape) != 2:  # far from a point, for its spacing, is in a hole of the mesh
            todo = todo[distance[todo] <= 2 * self._near(self._space[nearest[todo]], 7)[0][:, -1]]
        for count in counts:
            near = (
                self._near(places[todo], count)[1]
                if count
                else self._in_cells_around(nearest[todo])
            )
            near[:, 0] = nearest[todo]
            triangles, shares = self._triangles(positions[todo], places[todo], near)
            found = (shares > -1e-6).all(axis=1)
            done, todo = todo[found], todo[~found]
            corners[done], weights[done], inside[done] = triangles[found], shares[found], True
        if self._spherical:
            self._make_linear_in_degrees(positions, corners, weights, inside & (weights[:, 0] < 1))
        return Stencil(corners, weights, np.zeros(len(places), np.int64), inside)

    def _flattened(self, positions: Array, places: Array, near: Array) -> Array:
        """The near points as complex numbers, in the plane whose origin is the position."""
        points = self._space[near]
        if not self._spherical:
            return (points - places[:, None]) @ np.array([1, 1j])
        east = on_sphere(0 * positions[:, 0], positions[:, 1] + 90)
        axes = east + 1j * np.cross(places, east)
        height = np.einsum("mkc,mc->mk", points, places)
        return np.einsum("mkc,mc->mk", points, axes) * (1 / np.where(height > 0, height, np.nan))

    def _triangles(self, positions: Array, places: Array, near: Array) -> tuple[Array, Array]:
        """For each position, a triangle of the near points and its barycentric weights.

        It has the nearest point and the two most opposite to it. If any triangle with the nearest
        point contains the position, this one does.
        """
        flat, rows = self._flattened(positions, places, near), np.arange(len(near))[:, None]
        angles = np.nan_to_num(np.angle(-flat * flat[:, :1].conj()), nan=np.pi)
        angles[near == near[:, :1]] = np.pi
        left = np.where(angles >= 0, angles, 4).argmin(axis=1)
        right = np.where(angles < 0, -angles, 4).argmin(axis=1)
        picks = np.column_stack([0 * left, left, right])
        shares = _barycentric(flat[rows, picks])
        # On an edge of the mesh, there is no point to one side.
        straight = np.abs(angles).argmin(axis=1)
        on_edge = ~(shares > -1e-6).all(axis=1) & (np.abs(angles).min(axis=1) < 1e-5)
        reach = np.abs(flat[rows, np.column_stack([straight, 0 * left])])
        picks[on_edge, 1:] = straight[on_edge, None]
        ends = reach[on_edge]
        shares[on_edge] = np.column_stack([ends, 0 * left[on_edge]]) / ends.sum(axis=1)[:, None]
        return near[rows, picks], shares

    def _make_linear_in_degrees(
        self, positions: Array, corners: Array, weights: Array, rows: Array
    ) -> None:
        """Make the weights linear in degrees, as on a rectilinear grid, except near a pole."""
        gaps = self._points[corners[rows]] - positions[rows, None]
        flat = (gaps[..., 1] + 180) % 360 - 180 + 1j * gaps[..., 0]
        shares = _barycentric(flat)
        fit = (np.abs(flat.real).max(axis=1, initial=0) < 30) & (shares > -0.25).all(axis=1)
        weights[np.flatnonzero(rows)[fit]] = shares[fit]


def _barycentric(triangles: Array) -> Array:
    """The weights of the origin in triangles of complex corners; NaN for one with no area."""
    areas = (np.roll(triangles, -1, axis=1).conj() * np.roll(triangles, -2, axis=1)).imag
    whole = areas.sum(axis=1, keepdims=True)
    flat = np.abs(whole) <= 1e-9 * np.abs(triangles).max(axis=1, keepdims=True, initial=0) ** 2
    return areas / np.where(flat, np.nan, whole)
