"""Vertical distance: by length, by the logarithm of pressure, or by counting levels."""

from dataclasses import dataclass

import numpy as np

from fastda_kernels.jit import Array

from .._geometry import units
from .._geometry.distances import count_of_levels, metres, rounded, spelt_length


@dataclass(frozen=True, eq=False)
class Vertical:
    name: str
    dimension: str
    values: Array  # (levels, points), or (levels, 1) if every column has the same
    unit: str
    downwards: bool

    @property
    def columns(self) -> list[str]:
        """What a table may call it."""
        return [self.name.lower(), "z", *(["depth"] if self.downwards else [])]

    def from_table(self, given: Array, unit: str, what: str) -> Array:
        """Levels with their declared unit, in that of `values`."""
        if unit == units.GRID_POINTS:
            column = np.nanmean(self.values, axis=1)
            return np.interp(given, np.arange(len(column)), column, np.nan, np.nan)
        return given * units.factor(unit, self.unit, what)


def measure_of(vertical: Vertical) -> str:
    """The one that suits it: "length", "pressure" or "count"."""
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
    return values * (-unit.size if vertical.downwards else unit.size)


def _counted(vertical: Vertical, values: Array) -> Array:
    """Along the mean column, whose ends go on by their last steps."""
    column = np.unique(np.ma.masked_invalid(vertical.values).mean(axis=1).compressed())
    if len(column) < 2:
        return 0 * values
    below = (np.searchsorted(column, values) - 1).clip(0, len(column) - 2)
    return below + (values - column[below]) / np.diff(column)[below]


def in_halfwidths(vertical: Vertical, values: Array, given: float | str) -> Array:
    measure = measure_of(vertical)
    if count := count_of_levels(given):
        return _counted(vertical, values) / count
    if isinstance(given, str):
        if measure != "length":
            raise ValueError(
                f"vertical_halfwidth {given!r} is a length, but {vertical.name} is in "
                f"{vertical.unit or 'no unit'}; give a bare number, which for pressure is in "
                "its logarithm"
            )
        return measured(vertical, values, measure) / metres("vertical_halfwidth", given)
    if measure == "pressure":
        return measured(vertical, values, measure) / given
    steps = np.diff(vertical.values, axis=0).ravel()
    if not np.allclose(steps, steps[:1], rtol=1e-3, atol=0):
        raise ValueError(
            f"vertical_halfwidth {given:g} counts levels, but those of {vertical.name} are "
            f"uneven; give it a unit, as in '100 m', and see that the coordinate has one; or say "
            f"'{given:g} levels'"
        )
    return values / (abs(steps[0]) if len(steps) else 1) / given


def spelt(halfwidth: float, measure: str) -> float | str:
    """As `vertical_halfwidth` takes it."""
    if measure == "length":
        return spelt_length(halfwidth)
    return rounded(halfwidth) if measure == "pressure" else f"{rounded(halfwidth):g} levels"


def named(vertical: Vertical | None) -> list[str]:
    """What follows a variable's name, for each of its levels."""
    if vertical is None:
        return [""]
    means = np.ma.masked_invalid(vertical.values).mean(axis=1).filled(np.nan)
    return [f" at {vertical.name} {value:g} {vertical.unit}".rstrip() for value in means]
