"""The horizontal points of a variable: how to interpolate among them, and to measure distance."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._filters.reach import metres, rounded, spelt_length
from .._geometry import interpolation, units
from .._geometry.interpolation import Stencil

EARTH_RADIUS = 6371e3


@dataclass(eq=False)
class Axis:
    columns: tuple[str, ...]  # what a table may call it
    values: Array  # along its own dimension; or with none, a single one or one for each point
    unit: str
    dimension: str | None
    wraps: bool
    order: Array | None = None  # in which its values rise, if they neither rise nor fall

    def join_longitudes(self) -> None:
        """Without a jump at the date line or at Greenwich, and wrapping if they span the globe."""
        circle = np.sort(self.values % 360)
        gaps = np.diff(circle, append=circle[0] + 360)
        self.values = np.unwrap(self.values, period=360)
        if len(gaps) > 2 and gaps.max() > 3 * np.sort(gaps)[-2]:  # a region, maybe in two parts
            west = circle[(gaps.argmax() + 1) % len(gaps)]
            joined = turned(self.values, west + (360 - gaps.max()) / 2)
            if np.ptp(np.sign(np.diff(joined))):
                self.values, self.order = joined, np.argsort(joined)
                return
        steps = np.abs(np.diff(self.values))
        self.wraps |= len(steps) > 1 and 360 - np.ptp(self.values) < 1.01 * steps.max()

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
    """Its points are counted as in an array of its `dimensions`, flattened."""

    def __init__(self, axes: list[Axis], sizes: dict[str, int], variable: str) -> None:
        self.axes, self.spherical = axes, bool(axes) and axes[0].columns[0] == "lat"
        self.rectilinear = all(axis.dimension or len(axis.values) == 1 for axis in axes)
        self.dimensions = (
            tuple(a.dimension for a in axes if a.dimension) if self.rectilinear else tuple(sizes)
        )
        self.shape = tuple(sizes[dimension] for dimension in self.dimensions)
        self.count = math.prod(self.shape)
        if self.spherical and np.nanmax(np.abs(axes[0].values)) > 90.001:
            raise ValueError(
                f"the latitudes of {variable} go beyond 90 degrees; are they something else?"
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
                    "throughout; for scattered points, both coordinates must lie along their "
                    "dimension"
                )

    @property
    def regular(self) -> bool:
        return self.rectilinear and all(
            np.allclose(np.diff(a.values), a.step, rtol=1e-3, atol=0) for a in self.axes
        )

    @functools.cached_property
    def points(self) -> Array:
        """(count, axes)"""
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
        """A block of its points, which can no longer interpolate."""
        part = Site([], {}, "")
        part.spherical, part.dimensions, part.shape = self.spherical, self.dimensions, shape
        part.count, part.points = len(points), self.points[points]
        return part

    def stencil(self, positions: Array) -> Stencil:
        if not self.rectilinear:
            return self._scattered.stencil(positions)
        axes = [
            self._along(axis, own) for axis, own in zip(self.axes, positions.T) if axis.dimension
        ]
        return interpolation.product(axes, self.shape, len(positions))

    def _along(self, axis: Axis, positions: Array) -> Stencil:
        low, high = axis.values.min(), axis.values.max()
        if axis.columns[0] == "lon":
            positions = turned(positions, (low + high) / 2)
        elif self.spherical and self.axes[1].wraps:  # a global grid's last row stands for its cap
            reach = 1.01 * np.abs(np.diff(axis.values)).max()
            positions = positions.clip(
                low if low - reach < -90 else None, high if high + reach > 90 else np.inf
            )
        if axis.order is None:
            return interpolation.along(positions, axis.values, axis.period)
        stencil = interpolation.along(positions, axis.values[axis.order], axis.period)
        return stencil._replace(corners=axis.order[stencil.corners])


def turned(longitudes: Array, centre: float) -> Array:
    """Within half a turn of the centre."""
    return longitudes - 360 * np.round((longitudes - centre) / 360)


class Metric:
    """Turns positions into Euclidean places: in grid points if asked, and else in metres."""

    def __init__(self, site: Site, halfwidths: list[Any]) -> None:
        self._spherical = site.spherical
        lengths = [given for given in halfwidths if isinstance(given, str)]
        sizes = [
            unit.size if (unit := units.unit(a.unit)) and unit.kind == "length" else None
            for a in site.axes
        ]
        has_lengths = site.spherical or None not in sizes
        if lengths and len(lengths) < len(halfwidths):
            raise ValueError(
                f"halfwidth must give all in grid points or all with a unit, got {halfwidths}"
            )
        if lengths and not has_lengths:
            raise ValueError(
                f"halfwidth {lengths[0]!r} is a length, but the coordinates have no unit of "
                "length; give them a units attribute, or give a number of grid points"
            )
        if halfwidths and not lengths and not site.regular:
            raise ValueError(
                f"halfwidth {halfwidths[0]:g} counts grid points, but there is no regular grid; "
                "give it a unit, as in '500 km'"
            )
        self._counts = not lengths and site.regular and (bool(halfwidths) or not has_lengths)
        self._scales = [
            1 / a.step if self._counts else size or 1.0 for a, size in zip(site.axes, sizes)
        ]
        self._has_lengths = has_lengths
        self._origins = [float(np.nanmin(axis.values)) for axis in site.axes]
        self._centres = [a.values.mean() if a.columns[0] == "lon" else None for a in site.axes]
        self.periods = np.full(3, np.inf)
        for place, (axis, scale) in enumerate(
            zip(site.axes, self._scales), start=3 - len(site.axes)
        ):
            if axis.period and (self._counts or not site.spherical):
                self.periods[place] = axis.period * abs(scale)

    @staticmethod
    def length(halfwidth: float | str) -> float:
        return metres("halfwidth", halfwidth) if isinstance(halfwidth, str) else halfwidth

    def measure(self, name: str, given: float | str) -> float:
        """Another distance than the half-width, which must be of the same kind."""
        if isinstance(given, str) != (self._has_lengths and not self._counts):
            wanted = (
                "a number of grid points" if isinstance(given, str) else "a length such as '300 km'"
            )
            raise ValueError(
                f"with this grid and halfwidth, {name} must be {wanted}; got {given!r}"
            )
        return metres(name, given) if isinstance(given, str) else given

    def spelt(self, distance: float) -> float | str:
        """As `halfwidth` takes it."""
        lengths = self._has_lengths and not self._counts
        return spelt_length(distance) if lengths else rounded(distance)

    def places(self, positions: Array) -> Array:
        """(count, 3)"""
        if self._spherical and not self._counts:
            return EARTH_RADIUS * interpolation.on_sphere(*positions.T)
        places = np.zeros((len(positions), 3))
        axes = zip(self._origins, self._centres, self._scales, positions.T)
        for place, (origin, centre, scale, own) in enumerate(axes, start=3 - len(self._scales)):
            places[:, place] = ((own if centre is None else turned(own, centre)) - origin) * scale
            if np.isfinite(period := self.periods[place]):
                places[:, place] = places[:, place] % period % period
        return places
