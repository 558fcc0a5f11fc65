"""Vertical distance: by length, by the logarithm of pressure, or by counting levels."""

import functools
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry import units
from ..._geometry.distances import count_of_levels, metres, rounded, spelt_length
from ..layout import option

if TYPE_CHECKING:
    from .level_formulas import OwnLevels

_NAMES = {"depth": "depth|nav_lev", "height": "height|altitude", "pressure": "pres|plev|isobaric"}
_LENGTHS = "depth", "height"


@dataclass(frozen=True, eq=False)
class Vertical:
    name: str
    dimension: str
    values: Array  # (levels, points), or (levels, 1) if every column has the same
    unit: str
    way: str = ""  # its attribute `positive`
    standard_name: str = ""
    own: "OwnLevels | None" = None  # each member's, of which `values` is the mean
    datum: str = ""  # what a length is counted from, if that is known
    # The altitude of the ground or of the sea's surface, if observations use the other datum.
    surface: "Vertical | None" = None
    bounds: tuple[float, float] | None = None  # of a single level

    @property
    def moves(self) -> bool:
        """Whether the levels or the surface differ among members or times."""
        return bool(self.own or (self.surface and self.surface.own))

    @property
    def is_flat(self) -> bool:
        """Whether an observation's level lies between the same levels in every column."""
        return self.values.shape[1] == 1 and not self.surface

    def as_a_mean(self) -> "Vertical":
        return replace(self, own=None, surface=self.surface and self.surface.as_a_mean())

    @functools.cached_property
    def _named(self) -> str | None:
        names = f"{self.name} {self.standard_name}".lower()
        return next((kind for kind, usual in _NAMES.items() if re.search(usual, names)), None)

    @functools.cached_property
    def kind(self) -> str:
        """One of "pressure", "depth", "height", "length" (of unknown direction) and "other"."""
        declared = units.is_declared(self.unit)
        kind = units.kind_of(self.unit) if declared else self._named
        if kind == "pressure":
            return kind
        by_its_way = not declared and self.way and np.nanmax(abs(self.values)) > 1
        parametric = not declared and self.standard_name.endswith(("_coordinate", "_number"))
        if parametric or not (kind in ("length", "depth", "height") or by_its_way):
            return "other"
        if self.way in ("up", "down"):
            return "depth" if self.way == "down" else "height"
        if self._named == "depth":
            return "depth" if np.nanmax(self.values) > 0 or not self.values.any() else "height"
        return "height" if self._named == "height" else "length"

    @property
    def in_metres_by_name(self) -> bool:
        return not units.is_declared(self.unit) and self.kind != "other" and self._named in _LENGTHS

    @functools.cached_property
    def under_water(self) -> bool:
        below = self.kind in ("height", "length") and np.nanmedian(self.values) < 0
        return self.kind == "depth" or bool(below)

    def __str__(self) -> str:
        kind = "dimensionless" if self.kind == "other" and not units.unit(self.unit) else self.kind
        return f"{self.name} ({kind}{self.unit and f' in {self.unit}'})"


def measure_of(vertical: Vertical) -> str:
    """How distance is measured along the coordinate: "length", "pressure" or "count"."""
    unit = units.unit(vertical.unit)
    return unit.kind if unit and unit.kind in ("length", "pressure") else "count"


def measured(vertical: Vertical, values: Array, measure: str) -> Array:
    """Values of the coordinate in metres, in the logarithm of pascals, or in levels."""
    if measure == "count":
        return _counted(vertical, values)
    unit = units.unit(vertical.unit)
    assert unit
    if measure == "pressure":
        return np.log(np.maximum(values * unit.size, 1e-3))
    return values * (-unit.size if vertical.kind == "depth" else unit.size)


def _means(vertical: Vertical) -> np.ma.MaskedArray:
    return np.ma.masked_invalid(vertical.values).mean(axis=1)


def in_any_unit(vertical: Vertical) -> Array:
    """The mean column in a form that does not depend on the coordinate's unit or sign."""
    column = _means(vertical).filled(np.nan)
    measure = measure_of(vertical)
    return column if measure == "count" else measured(vertical, column, measure)


def nearest_levels(vertical: Vertical, values: Array) -> Array:
    """The index of the level of the mean column nearest to each value, or -1 for NaN."""
    column = _means(vertical).filled(np.inf)
    order = np.argsort(column)
    found = order[np.searchsorted((column[order][1:] + column[order][:-1]) / 2, values)]
    return np.where(np.isnan(values), -1, found)


def surface(vertical: Vertical | None) -> int:
    """The index of the level next to the sea's surface or the ground; 0 if that is unknown."""
    if vertical is None:
        return 0
    column, named = abs(_means(vertical)), vertical.standard_name
    if vertical.kind == "pressure":
        is_at_sea = units.unit(vertical.unit) == units.unit("dbar")
        return int(column.argmin() if is_at_sea else column.argmax())
    if vertical.kind != "other" or named.startswith("ocean"):
        return int(column.argmin())
    return int(column.argmax()) if named.startswith("atmosphere") and "sigma" in named else 0


def surface_value(vertical: Vertical) -> float:
    return float(_means(vertical).filled(np.nan)[surface(vertical)])


def in_stored_order(vertical: Vertical, counted: Array, unit: float) -> Array:
    """Flip counted levels to their stored order, which is all that different kinds share.

    `unit` is the size of one level.
    """
    column = _means(vertical).compressed()
    return (len(column) - 1) * unit - counted if column[0] > column[-1] else counted


def _counted(vertical: Vertical, values: Array) -> Array:
    """Fractional level numbers along the mean column, extrapolated linearly at its ends."""
    column = np.unique(_means(vertical).compressed())
    if len(column) < 2:
        return 0 * values
    below = (np.searchsorted(column, values) - 1).clip(0, len(column) - 2)
    return below + (values - column[below]) / np.diff(column)[below]


def in_halfwidths(vertical: Vertical, values: Array, given: float | str) -> Array:
    """Values of the coordinate, in units of the vertical half-width `given`."""
    measure = measure_of(vertical)
    if count := count_of_levels(given):
        return _counted(vertical, values) / count
    if isinstance(given, str):
        if vertical.in_metres_by_name:
            vertical, measure = replace(vertical, unit="m"), "length"
        if measure != "length":
            remedy = "give a number with no unit, which is a distance in log pressure"
            if measure != "pressure":
                remedy = f"give its unit with {option('units')}, or a count such as '3 levels'"
            raise ValueError(
                f"vertical_halfwidth {given!r} is a length, but {vertical.name} is in "
                f"{vertical.unit or 'no unit'}; {remedy}"
            )
        return measured(vertical, values, measure) / metres("vertical_halfwidth", given)
    if measure == "pressure":
        return measured(vertical, values, measure) / given
    steps = np.diff(vertical.values, axis=0).ravel()
    if not np.allclose(steps, steps[:1], rtol=1e-3, atol=0):
        raise ValueError(
            f"vertical_halfwidth {given:g} counts levels, but those of {vertical.name} are "
            "uneven; give a length such as '100 m', for which the coordinate needs a unit, or "
            f"say '{given:g} levels'"
        )
    return values / (abs(steps[0]) if len(steps) else 1) / given


def spelt(halfwidth: float, measure: str) -> float | str:
    """A half-width in the form that the `vertical_halfwidth` argument takes."""
    if measure == "length":
        return spelt_length(halfwidth)
    return rounded(halfwidth) if measure == "pressure" else f"{rounded(halfwidth):g} levels"


def named(vertical: Vertical | None) -> list[str]:
    """A label for each level, such as " at depth 5 m", to follow a variable's name."""
    if vertical is None:
        return [""]
    means = _means(vertical).filled(np.nan)
    return [f" at {vertical.name} {value:g} {vertical.unit}".rstrip() for value in means]
