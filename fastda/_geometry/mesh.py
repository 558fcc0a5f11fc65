"""A state on points anywhere, in the rectangular form in which the filters work."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._grid import Grid
from .mesh_nodes import MeshNodes
from .network import Network

GROUPING = 8  # points: whole tiles on any CPU, so that stored states do not depend on it


class Pairs(NamedTuple):
    """A sample of pairs of one variable's values."""

    ends: Array = np.empty((2, 0), np.int64)  # in a flat state
    gaps: Array = np.empty(0)


class Spacing(NamedTuple):
    """What the automatic radius needs to know. Lengths are in the mesh's unit."""

    dimensions: int = 1
    columns: int = 1
    extent: float = 1.0
    across: Pairs = Pairs()  # neighbours on a level
    upwards: Pairs = Pairs()  # any two of a column; their gaps are in the unit of the levels


class Bands(NamedTuple):
    """Each level of each variable is a band: the unit of adaptive inflation and health checks."""

    of_values: Array  # the band of each value of a flat state; len(names) for padding and land
    names: tuple[str, ...]
    variables: tuple[str, ...]

    @classmethod
    def of(cls, grid: "Geometry") -> "Bands":
        if isinstance(grid, Mesh) and grid.bands:
            return grid.bands
        labels, count = labels_of(grid)
        names = tuple(f"variable {n}" for n in range(count))
        return cls(labels.ravel(), names, names)

    def averages(self, values: Array) -> Array:
        if len(self.names) == 1 and self.of_values.max() == 0:
            return values.mean(keepdims=True).ravel()
        return averages(values, self.of_values, len(self.names))


class Cloud(NamedTuple):
    """Points with no state, in a `Mesh`'s terms."""

    places: Array
    periods: Array


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points anywhere, each with a stack of `variables` values that share its taper.

    Some values are only padding, as under the sea floor. Distances are Euclidean, in a unit near
    the points' spacing. A global parameter is a value at each of many points, which are made equal
    again after an analysis.
    """

    places: Array  # (3, points)
    periods: Array  # of the three axes: infinite, or else the places are from 0 up to them
    levels: Array  # of the points, in vertical half-widths unless those are automatic; or NaN
    classes: Array  # of the points: which observations may update them
    labels: Array  # (variables, points): the place of each value's name, and len(names) for none
    names: tuple[str, ...]
    parameters: tuple[int, ...]  # labels
    spacing: Spacing
    regular: tuple[tuple[Array, Grid], ...] = ()  # for smoothing: the flat indices of each field
    bands: Bands | None = None  # where the whole state is held
    nodes: MeshNodes | None = None  # with a stride
    lumped: tuple[int, ...] = ()  # the labels of scalars, and of variables along names
    is_without_space: bool = False

    @property
    def variables(self) -> int:
        return len(self.labels)

    @property
    def points(self) -> tuple[int]:
        return (self.labels.shape[1],)

    @property
    def size(self) -> int:
        return self.labels.size

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    @functools.cached_property
    def real(self) -> Array:
        """Which values of a flat state are not padding."""
        return self.labels.ravel() < len(self.names)

    @functools.cached_property
    def undiluted(self) -> float:
        """The factor from a root mean square over all the values to one over the `real` ones."""
        return (self.size / np.count_nonzero(self.real)) ** 0.5


Geometry: TypeAlias = Grid | Mesh


@dataclass(slots=True)
class Sites(Network):
    """Observations of a `Mesh`. `variable` is their labels, and `positions` is in its terms."""

    levels: Array
    classes: Array  # as if they were values of the state
    kinds: Array
    stretch: Array  # the widest half-width over their own
    allowed: Array  # [kind, class]: 1 or 0
    cells: Array  # a point near each
    nearest: Array  # a value of a flat state near each, and of its variable if it has one

    def subset(self, rows: Array | slice) -> "Sites":
        """The places of some of the observations, with no operator."""
        each = "std", "positions", "levels", "classes", "kinds", "stretch", "cells", "nearest"
        own = {name: getattr(self, name)[rows] for name in each}
        return dataclasses.replace(
            self, **own, variable=None, operator=None, observed=None, layout=()
        )


def labels_of(grid: Geometry) -> tuple[Array, int]:
    """Which variable each value is of, as (layers, points); and how many variables there are."""
    if isinstance(grid, Mesh):
        return grid.labels, len(grid.names)
    layers = np.arange(grid.variables, dtype=np.int32)
    return layers.repeat(grid.size // grid.variables).reshape(grid.variables, -1), grid.variables


def averages(values: Array, labels: Array, count: int) -> Array:
    """The mean of the values of each variable; NaN for one that has none."""
    sums, counts = (
        np.bincount(labels.ravel(), w, count + 1)[:count] for w in (values.ravel(), None)
    )
    return sums / np.where(counts, counts, np.nan)
