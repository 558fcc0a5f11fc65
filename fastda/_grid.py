"""The shape of the state."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from . import _checks


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid of one to three dimensions, with distances in grid points.

    Parameters
    ----------
    points
        The number of points along each axis; one integer for a single axis.
    periodic
        Whether the axes wrap around: one flag for all, or one for each.
    variables
        How many variables live at each point. With more than one, they are the first axis of a
        state, so that an ensemble is ``(members, variables, *points)``.
    """

    points: tuple[int, ...]
    _: KW_ONLY
    periodic: tuple[bool, ...]
    variables: int

    def __init__(
        self,
        points: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = True,
        variables: int = 1,
    ) -> None:
        lengths = tuple(_checks.integer("points", n, 1) for n in _each(points, 1))
        if not 1 <= len(lengths) <= 3:
            raise ValueError(f"points must have one to three axes, got {points}")
        wraps = tuple(_checks.flag("periodic", wrap) for wrap in _each(periodic, len(lengths)))
        if len(wraps) != len(lengths):
            raise ValueError(f"periodic must be one flag or {len(lengths)}, got {periodic}")
        variables = _checks.integer("variables", variables, 1)
        _checks.settle(self, points=lengths, periodic=wraps, variables=variables)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.points if self.variables == 1 else (self.variables, *self.points)

    @functools.cached_property
    def size(self) -> int:
        """The number of values in one state."""
        return math.prod(self.shape)


def _each(value: Any, count: int) -> Sequence[Any]:
    return value if np.ndim(value) else [value] * count


@functools.lru_cache(maxsize=64)
def ring(size: int) -> Grid:
    return Grid(size)


def checked_grid(grid: Any) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a fastda.Grid, got {grid!r}")
    return grid


def checked_ensemble(value: Any, grid: Grid | None, fewest: int = 2) -> tuple[Array, Grid]:
    """A finite ensemble in the shape it came in, and its grid: a ring if none is given."""
    ensemble = _checks.floats("ensemble", value)
    if grid is None:
        if ensemble.ndim != 2 or ensemble.shape[1] == 0:
            raise ValueError(
                f"ensemble must have shape (members, size), got {ensemble.shape}; "
                "for a state of several axes, give a grid"
            )
        grid = ring(ensemble.shape[1])
    elif ensemble.shape[1:] not in (checked_grid(grid).shape, (grid.size,)):
        wanted = ", ".join(map(str, grid.shape))
        raise ValueError(f"ensemble must have shape (members, {wanted}), got {ensemble.shape}")
    if len(ensemble) < fewest:
        raise ValueError(f"ensemble must have at least {fewest} members, got {len(ensemble)}")
    return _checks.finite("ensemble", ensemble), grid


def flat(ensemble: Array) -> Array:
    return ensemble if ensemble.ndim == 2 else ensemble.reshape(len(ensemble), -1)
