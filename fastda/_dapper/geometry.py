"""The grid and the observations' positions of a DAPPER set-up."""

import inspect
import math
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._grid import Grid


def locate(operator: Any, size: int) -> tuple[Grid, Array] | None:
    """The grid, and the grid point of each observation, if the localizer is ``nd_Id_localization``.

    DAPPER keeps these only in the closure of the localizer, so that is where they are read.
    """
    try:
        distances = inspect.getclosurevars(operator.localizer).nonlocals["y2x_distances"]
        given = inspect.getclosurevars(distances).nonlocals
        grid = Grid(tuple(given["shape"]), periodic=bool(given["periodic"]))
        indices = np.asarray(given["obs_inds"])
    except (AttributeError, KeyError, TypeError):
        return None
    return (grid, indices) if grid.size == size and indices.shape == (operator.M,) else None


def halfwidth(method: Any) -> float | None:
    """fastda's half-width for a method's `loc_rad` and `taper`."""
    if getattr(method, "taper", "GC") not in ("GC", None):
        raise ValueError(f"taper must be 'GC', Gaspari and Cohn's; got {method.taper!r}")
    return None if method.loc_rad in (None, math.inf) else 1.82 * method.loc_rad
