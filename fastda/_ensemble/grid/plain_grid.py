"""A state whose dimensions are just the axes of a `Grid`, and what a table calls them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.npz import Stored
from ..._grid import AXES, Grid
from .sites import Axis


def axis_names(dimensions: Sequence[str], count: int) -> list[tuple[str, ...]]:
    """The possible column names for the axes: the state's own x, y, z, or the last of z, y, x."""
    usual, own = AXES[-count:], tuple(name.lower() for name in dimensions)
    if not own or not set(own) <= set(AXES) or sorted(own, reverse=True) != list(own):
        return [usual]
    clashes = any(name in own and name != mine for name, mine in zip(usual, own))
    return [own] if clashes or own == usual else [own, usual]


@dataclass(frozen=True)
class Frame:
    grid: Grid
    dimensions: tuple[str, ...] = ()  # the state's names for the axes
    coordinates: dict[str, tuple[Array, str]] = field(default_factory=dict)  # values and unit
    units: tuple[str, ...] = ()  # of the variables

    def described(self) -> Stored:
        """A description to store with a run, which may be resumed without the ensemble's file."""
        coordinates = {name: [v.tolist(), unit] for name, (v, unit) in self.coordinates.items()}
        return {"dimensions": self.dimensions, "coordinates": coordinates, "units": self.units}

    @classmethod
    def rebuilt(cls, grid: Grid, described: Stored | None) -> "Frame":
        if described is None:
            return cls(grid)
        coordinates = {
            name: (np.array(v), unit) for name, (v, unit) in described["coordinates"].items()
        }
        return cls(grid, tuple(described["dimensions"]), coordinates, tuple(described["units"]))

    def axes(self, columns: Collection[str]) -> Iterator[Axis]:
        """The axes for a table with these columns.

        One with no such coordinate is in grid points.
        """
        choices = axis_names(self.dimensions, len(self.grid.points))
        names = next((names for names in choices if set(names) <= set(columns)), choices[0])
        each = zip(names, self.dimensions or names, self.grid.points, self.grid.periodic)
        for name, own, length, wraps in each:
            values, unit = np.arange(float(length)), ""
            if own.lower() == name and own in self.coordinates:
                steps = np.diff(self.coordinates[own][0])
                if name in columns or (steps * steps[:1] > 0).all():
                    values, unit = self.coordinates[own]
            yield Axis((name,), values.astype(float), unit, own, wraps)
