"""A *site* is a set of horizontal points that variables share, with interpolation among them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry import interpolation, units
from ..._geometry.interpolation import Stencil
from ..._geometry.trees import tree

if TYPE_CHECKING:
    from .names import Names

WAYS = {"lat": "north", "lon": "east"}
_SAME_PLACE = 2e-6  # of the Earth's radius, which is 13 m; or of the largest coordinate


@dataclass(eq=False)
class Axis:
    columns: tuple[str, ...]  # what a table may call it
    values: Array  # along `dimension`; if that is None, one value or one for each point
    unit: str
    dimension: str | None
    wraps: bool
    name: str = ""  # of its coordinate
    order: Array | None = None  # sorts the values, if they are not monotonic

    @functools.cached_property
    def counts(self) -> bool:
        """Whether its values are just the grid points' numbers."""
        return not units.is_declared(self.unit) and np.array_equal(
            self.values, np.arange(len(self.values))
        )

    @property
    def extent(self) -> str:
        """The axis's range in words, for a message."""
        if self.counts:
            return f"the grid, 0 to {len(self.values) - (not self.wraps)} in grid points"
        span = f"{self.values[0]:g} to {self.values[-1]:g} {self.unit}"
        return f"the ensemble's {self.dimension}, {span.strip()}"

    def from_table(self, given: Array, unit: str | None, what: str) -> Array:
        """Convert a table's positions, in their declared unit, to the unit of `values`."""
        if unit == units.GRID_POINTS and not self.counts:
            return np.interp(given, np.arange(len(self.values)), self.values, np.nan, np.nan)
        if self.counts and units.is_declared(unit) and units.kind_of(unit) != "share":
            raise ValueError(
                f"{what} is in {unit}, but the state has no coordinate to compare it with, and "
                "only counts grid points; give the positions in grid points, with no unit"
            )
        if way := WAYS.get(self.columns[0]):
            factor = units.to_degrees(unit, way, what)
        else:
            factor = units.of_a_position(unit, self.unit, what, self.columns[-1])
        return given if factor == 1 else given * factor

    def grid_points(self, positions: Array, clip: bool = False) -> Array:
        """Fractional indices. Those outside are NaN, or with `clip` at the nearer end."""
        stencil = interpolation.along(positions, self.values, self.period)
        return np.where(
            stencil.inside | clip, stencil.corners[:, 0] + stencil.weights[:, 1], np.nan
        )

    def join_longitudes(self) -> None:
        """Remove any jump at the date line or Greenwich, and wrap if the axis spans the globe."""
        circle = np.sort(self.values % 360)
        gaps = np.diff(circle, append=circle[0] + 360)
        self.values = np.unwrap(self.values, period=360)
        if len(gaps) > 2 and gaps.max() > 3 * np.sort(gaps)[-2]:  # a region, maybe in two parts
            west = circle[(gaps.argmax() + 1) % len(gaps)]
            joined = turned(self.values, west + (360 - gaps.max()) / 2)
            if np.ptp(np.sign(np.diff(joined))):
                self.values, self.order = joined, np.argsort(joined)
                return
        self.wraps |= spans_the_globe(self.values)

    @property
    def step(self) -> float:
        return (
            float(self.values[-1] - self.values[0]) / (len(self.values) - 1)
            if len(self.values) > 1
            else 1.0
        )

    @property
    def period(self) -> float | None:
        if not self.wraps:
            return None
        return 360.0 if self.columns[0] == "lon" else abs(self.step) * len(self.values)


class Site:
    """Horizontal points, numbered as in a flattened array of the `dimensions`.

    If the points have `names`, observations are matched to them and never interpolated.
    """

    names: "Names | None" = None
    has_space = True  # whether there are distances between its points

    def __init__(
        self, axes: list[Axis], sizes: dict[str, int], variable: str, plain: bool = False
    ) -> None:
        self._plain, self._cleared = plain, dict[bytes, interpolation.Scattered]()
        self.axes, self.spherical = axes, bool(axes) and axes[0].columns[0] == "lat"
        self.rectilinear = all(axis.dimension or len(axis.values) == 1 for axis in axes)
        self.dimensions = (
            tuple(a.dimension for a in axes if a.dimension) if self.rectilinear else tuple(sizes)
        )
        self.shape = tuple(sizes[dimension] for dimension in self.dimensions)
        self.count = math.prod(self.shape)
        if self.spherical and np.nanmax(np.abs(axes[0].values)) > 90.001:
            raise ValueError(
                f"the latitudes of {variable} go beyond 90 degrees; check their unit, and that "
                "the right variable is taken for the latitude"
            )
        if not self.rectilinear and len(axes) != 2:
            raise ValueError(
                f"the points of {variable} need two coordinates, and have only "
                f"{axes[0].columns[-1]}"
            )
        for axis in axes if self.rectilinear else ():
            if axis.columns[0] == "lon":
                axis.join_longitudes()
            steps = np.diff(axis.values if axis.order is None else axis.values[axis.order])
            if not (steps * steps[:1] > 0).all():
                raise ValueError(
                    f"the coordinate {axis.columns[-1]} of {variable} must rise or fall "
                    "throughout; sort it. For scattered points, both coordinates must lie along "
                    "the same dimension"
                )

    @property
    def is_lumped(self) -> bool:
        """Whether each value stands for a whole unit, such as a catchment."""
        return bool(self.names) or not self.has_space

    def check_distances(self, what: str) -> None:
        if self.names and not self.has_space:
            raise ValueError(
                f"{what} needs distances, and the names along {self.names.dimension} have none; "
                "give each a latitude and a longitude, or leave it out"
            )

    @property
    def regular(self) -> bool:
        return self.rectilinear and all(
            np.allclose(np.diff(a.values), a.step, rtol=1e-3, atol=0) for a in self.axes
        )

    @property
    def long_axes(self) -> int:
        """The number of axes with more than one value."""
        return sum(len(axis.values) > 1 for axis in self.axes)

    @property
    def countable(self) -> bool:
        """Whether a distance can be in grid points."""
        return self._plain or self.regular

    @functools.cached_property
    def points(self) -> Array:
        """The coordinates of all the points, as (count, axes)."""
        values = [axis.values for axis in self.axes]
        spread = (
            np.meshgrid(*values, indexing="ij")
            if self.rectilinear
            else np.broadcast_arrays(*values)
        )
        return np.reshape(spread, (len(values), self.count)).T

    @functools.cached_property
    def _scattered(self) -> interpolation.Scattered:
        return interpolation.Scattered(self.points, self.spherical, self.shape)

    def part(self, points: Array, shape: tuple[int, ...]) -> "Site":
        """A site of some of the points, for a block. It cannot interpolate."""
        part = Site([], {}, "")
        part.spherical, part.dimensions, part.shape = self.spherical, self.dimensions, shape
        part.count, part.points = len(points), self.points[points]
        return part

    def stencil(self, positions: Array, wet: Callable[[], Array] | None) -> Stencil | None:
        """The interpolation stencil at these positions. `wet` returns which columns are wet.

        Without `wet`, the result is None where a dry point may coincide with a wet one.
        """
        if self.names:
            return self._matching(positions)
        if not self.rectilinear:
            found = self._scattered.stencil(positions)
            if not self._scattered.crowded(np.unique(found.corners)).any():
                return found
            return self._without_dry_duplicates(wet()).stencil(positions) if wet else None
        axes = [
            self._along(axis, own) for axis, own in zip(self.axes, positions.T) if axis.dimension
        ]
        return interpolation.product(axes, self.shape, len(positions))

    def _matching(self, positions: Array) -> Stencil:
        """A stencil that picks the point at each position, where there is exactly one."""
        known = np.flatnonzero(np.isfinite(self.points).all(axis=1))
        points, asked = (
            interpolation.on_sphere(*own.T) if self.spherical else own
            for own in (self.points[known], positions)
        )
        gaps, found = tree(points).query(asked, 2)
        is_there = gaps <= _SAME_PLACE * abs(points).max() * self.has_space
        stencil = interpolation.at_points(known[found[:, 0]])
        return stencil._replace(inside=is_there[:, 0] & (gaps[:, 1] > gaps[:, 0]))

    def _without_dry_duplicates(self, wet: Array) -> interpolation.Scattered:
        """An interpolator without the dry points that coincide with other points."""
        if (key := wet.tobytes()) not in self._cleared:
            points, dry = self.points.copy(), np.flatnonzero(~wet)
            hiding = dry[self._scattered.crowded(dry)]
            points[hiding] = np.nan
            cleared = (
                len(hiding)
                and wet.any()
                and interpolation.Scattered(points, self.spherical, self.shape)
            )
            self._cleared[key] = cleared or self._scattered
        return self._cleared[key]

    def _along(self, axis: Axis, positions: Array) -> Stencil:
        low, high = axis.values.min(), axis.values.max()
        if axis.columns[0] == "lon":
            positions = turned(positions, (low + high) / 2)
        elif self.spherical and self.axes[1].wraps:  # a global grid's last row covers the pole
            reach = 1.01 * np.abs(np.diff(axis.values)).max()
            positions = positions.clip(
                low if low - reach < -90 else None, high if high + reach > 90 else np.inf
            )
        if axis.order is None:
            return interpolation.along(positions, axis.values, axis.period)
        stencil = interpolation.along(positions, axis.values[axis.order], axis.period)
        return stencil._replace(corners=axis.order[stencil.corners])


def turned(longitudes: Array, centre: float) -> Array:
    """The longitudes, shifted by whole turns to within 180° of the centre."""
    return longitudes - 360 * np.round((longitudes - centre) / 360)


def spans_the_globe(longitudes: Array) -> bool:
    steps = np.abs(np.diff(joined := np.unwrap(longitudes, period=360)))
    return bool(len(steps) > 1 and 360 - np.ptp(joined) < 1.01 * steps.max())
