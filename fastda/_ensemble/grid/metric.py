"""Horizontal distance in a state."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry import interpolation, units
from ..._geometry.distances import metres, rounded, spelt_length
from ..layout import option
from .sites import Site, turned

EARTH_RADIUS = 6371e3


class Metric:
    """Converts positions to Euclidean coordinates, in the half-width's grid points or metres."""

    def __init__(self, site: Site, halfwidths: list[float | str]) -> None:
        self._spherical = site.spherical
        lengths = [given for given in halfwidths if isinstance(given, str)]
        sizes = [
            unit.size if (unit := units.unit(a.unit)) and unit.kind == "length" else None
            for a in site.axes
        ]
        has_lengths = site.spherical or None not in sizes
        if lengths and len(lengths) < len(halfwidths):
            raise ValueError(
                "halfwidth must give all in grid points or all with a unit, and not a mixture; "
                f"got {halfwidths}"
            )
        if lengths and not has_lengths:
            raise ValueError(
                f"halfwidth {lengths[0]!r} is a length, but the coordinates have no unit of "
                "length; give them a units attribute, or give a number of grid points. For "
                f"latitudes and longitudes in another file, see {option('grid')}"
            )
        if halfwidths and not lengths and not site.countable:
            raise ValueError(
                f"halfwidth {halfwidths[0]:g} counts grid points, but there is no regular grid; "
                "give it a unit, as in '500 km'"
            )
        self._counts = not lengths and site.countable and (bool(halfwidths) or not has_lengths)
        self._scales = [
            1 / a.step if self._counts else size or 1.0 for a, size in zip(site.axes, sizes)
        ]
        self._has_lengths = has_lengths
        self._uneven = site.axes if self._counts and not site.regular else []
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
        """Convert another distance, which must be of the half-width's kind: points or a length."""
        if isinstance(given, str) != (self._has_lengths and not self._counts):
            wanted = (
                "a number of grid points" if isinstance(given, str) else "a length such as '300 km'"
            )
            raise ValueError(
                f"with this grid and halfwidth, {name} must be {wanted}; got {given!r}"
            )
        return metres(name, given) if isinstance(given, str) else given

    def spelt(self, distance: float) -> float | str:
        """A distance in the form that the `halfwidth` argument takes."""
        lengths = self._has_lengths and not self._counts
        return spelt_length(distance) if lengths else rounded(distance)

    def places(self, positions: Array) -> Array:
        """The Euclidean coordinates of these positions, as (count, 3)."""
        if self._spherical and not self._counts:
            return EARTH_RADIUS * interpolation.on_sphere(*positions.T)
        places = np.zeros((len(positions), 3))
        for place, axis in enumerate(self._uneven, start=3 - len(self._uneven)):
            places[:, place] = np.nan_to_num(axis.grid_points(positions[:, place - 3], clip=True))
        axes = () if self._uneven else zip(self._origins, self._centres, self._scales, positions.T)
        for place, (origin, centre, scale, own) in enumerate(axes, start=3 - len(self._scales)):
            places[:, place] = ((own if centre is None else turned(own, centre)) - origin) * scale
            if np.isfinite(period := self.periods[place]):
                places[:, place] = places[:, place] % period % period
        return places
