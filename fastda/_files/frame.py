"""What an ensemble's file says of its grid, which its observations' positions then refer to."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._geometry import units
from .._geometry.interpolation import along
from .._geometry.placement import within
from .._grid import Grid
from .columns import AXES, GRID_POINTS, Columns


@dataclass(frozen=True)
class Frame:
    grid: Grid
    dimensions: tuple[str, ...] = ()  # the file's names for the axes
    coordinates: dict[str, tuple[Array, str]] = field(default_factory=dict)  # values and unit
    units: tuple[str, ...] = ()  # of the variables

    def described(self) -> dict[str, Any]:
        """For a run's notes, since the ensemble's file may be gone when the run is resumed."""
        coordinates = {name: [v.tolist(), unit] for name, (v, unit) in self.coordinates.items()}
        return {"dimensions": self.dimensions, "coordinates": coordinates, "units": self.units}

    @classmethod
    def rebuilt(cls, grid: Grid, described: dict[str, Any] | None) -> "Frame":
        if described is None:
            return cls(grid)
        coordinates = {
            name: (np.array(v), unit) for name, (v, unit) in described["coordinates"].items()
        }
        return cls(grid, tuple(described["dimensions"]), coordinates, tuple(described["units"]))

    def axis_names(self) -> list[tuple[str, ...]]:
        """What the axes can be called: the file's own x, y and z, or else the last of z, y, x."""
        usual = AXES[-len(self.grid.points) :]
        own = tuple(name.lower() for name in self.dimensions)
        if not own or not set(own) <= set(AXES) or sorted(own, reverse=True) != list(own):
            return [usual]
        clashes = any(name in own and name != mine for name, mine in zip(usual, own))
        return [own] if clashes or own == usual else [own, usual]

    def grid_points(self, columns: Columns, name: str, axis: int, present: Array) -> Array:
        """A column of positions along an axis, checked, in grid points."""
        given, unit = columns.data[name], columns.units.get(name)
        length, wraps = self.grid.points[axis], self.grid.periodic[axis]
        last = length if wraps else length - 1
        own = self.dimensions[axis] if self.dimensions else ""
        if own.lower() != name or own not in self.coordinates or unit == GRID_POINTS:
            if units.unit(unit):
                raise ValueError(
                    f"{columns.path}: {name} is in {unit}, but the state has no coordinate {name} "
                    "to compare it with; give the positions in grid points, with no unit"
                )
            columns.refuse(
                present & ~within(given, last),
                name,
                f"is outside the grid, 0 to {last} in grid points",
            )
            return given.clip(0, last, out=given if given.flags.writeable else None)
        values, wanted = self.coordinates[own]
        if units.unit(unit) and not wanted.strip() and np.array_equal(values, np.arange(length)):
            raise ValueError(
                f"{columns.path}: {name} is in {unit}, but the ensemble's {own} only counts grid "
                "points"
            )
        given = given * units.factor(unit, wanted, f"{columns.path}: {name}")
        places = _along(given, values.astype(float), wraps)
        span = f"{values[0]:g} to {values[-1]:g} {wanted}".strip()
        columns.refuse(present & np.isnan(places), name, f"is outside the ensemble's {own}, {span}")
        return places

    def check_units(self, columns: Columns, variable: Array) -> None:
        """`variable` says which of the state's are observed."""
        columns.refuse_errors_in_another_unit()
        own = columns.units.get("value")
        for place, wanted in enumerate(self.units):
            if units.differ(own, wanted) and (variable == place).any():
                raise ValueError(
                    f"{columns.path}: value is in {own}, but the ensemble in {wanted}; convert one"
                )


def _along(positions: Array, coordinate: Array, wraps: bool) -> Array:
    """Fractional indices, and NaN outside. Within round-off of a point, they are whole."""
    if not (np.diff(coordinate) * (coordinate[-1] - coordinate[0]) > 0).all():
        raise ValueError(
            "the ensemble's coordinates must rise or fall throughout; give the observations an "
            "index"
        )
    if wraps and len(coordinate) > 1:
        coordinate = np.append(coordinate, 2 * coordinate[-1] - coordinate[-2])
    stencil = along(positions, coordinate)
    return np.where(stencil.inside, stencil.corners[:, 0] + stencil.weights[:, 1], np.nan)
