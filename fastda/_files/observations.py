"""From a file's columns to the observations of each cycle."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._grid import Grid, checked_grid, ring
from .._observations import Observations, whole_steps
from .._system.threads import mapped
from .columns import AXES, TIMES, Columns
from .netcdf import is_netcdf, read_columns
from .sorting import ranks, sorted_rows
from .table import read_table

_MOST_EMPTY_CYCLES = 10**7


def read_observations(
    path: str | os.PathLike[str],
    grid: Grid | int,
    *,
    std: float | None = None,
    dt: float | None = None,
    steps: int | None = None,
    missing: float | None = None,
) -> list[Observations]:
    """Read a CSV or netCDF file, and return the observations of each of its times, in order.

    The result does not depend on the order of the rows. docs/files.md describes the formats.

    Parameters
    ----------
    grid
        The state's `Grid`, or the size of a ring.
    std
        The error of the values for which the file gives none.
    dt
        The model's time step, to check a ``time`` column against and turn it into steps.
    steps
        The model steps in a cycle, for a file with a ``cycle`` column. A cycle that the file
        leaves out is an empty one.
    missing
        A value that stands for a missing one, such as -999.
    """
    grid = ring(grid) if isinstance(grid, int) else checked_grid(grid)
    path = Path(path)
    columns = read_columns(path) if is_netcdf(path) else read_table(path)
    values = columns.data["value"]
    if not len(values):
        raise ValueError(f"{path} has no rows of observations")
    present = ~np.isnan(values)
    if missing is not None:  # a netCDF file may hold it in single precision
        present &= ~np.isclose(values, _checks.number("missing", missing), rtol=1e-7, atol=0)
    columns.refuse(np.isinf(values), "value", "is not finite")
    errors = _errors(path, columns, present, std)
    clock, moments = _clock(path, columns, present, dt)
    places = _places(path, columns, present, grid)

    times = np.unique(moments)
    times = times[~np.isnan(times)]
    keys = [moments, *places, values, errors]
    keys = keys if present.all() else [key[present] for key in keys]
    order = sorted_rows(
        [ranks(keys[0], times) if clock == "time" and dt is None else keys[0], *keys[1:]]
    )
    ordered, *places, values, errors = mapped(lambda key: key.take(order), keys, 10 * len(order))
    when: list[dict[str, Any]]
    if clock == "cycle":
        columns.refuse(moments > _MOST_EMPTY_CYCLES + len(times), "cycle", "is too large a count")
        times = np.arange(min(times[0], 1), times[-1] + 1)
        when = [{"steps": steps if time else 0} for time in times]
    elif clock == "time" and dt is None:
        when = [{"time": time} for time in times]
    else:
        when = [{"steps": int(gap) if clock else steps} for gap in np.diff(times, prepend=0)]
    edges = [*np.searchsorted(ordered, times).tolist(), len(ordered)]
    return [
        Observations(
            values[a:b], std=errors[a:b], **time, **_located([p[a:b] for p in places], grid)
        )
        for a, b, time in zip(edges, edges[1:], when)
    ]


def _errors(path: Path, columns: Columns, present: Array, default: float | None) -> Array:
    fallback = np.nan if default is None else _checks.positive("std", default)
    if "std" not in columns.data:
        if default is None:
            raise ValueError(f"{path} has no 'std' column: add one, or give one error for all")
        return np.full(len(present), fallback)
    errors = np.where(np.isnan(columns.data["std"]), fallback, columns.data["std"])
    columns.refuse(present & ~((errors > 0) & (errors < np.inf)), "std", "is not a positive number")
    return errors


def _clock(
    path: Path, columns: Columns, present: Array, dt: float | None
) -> tuple[str | None, Array]:
    """Which column tells the time, and its values as whole steps or cycles."""
    given = [name for name in TIMES if name in columns.data]
    if len(given) > 1:
        raise ValueError(f"{path} has both {given[0]} and {given[1]}: keep only one of them")
    if not given:
        return None, np.zeros(len(present))
    name = given[0]
    times = columns.data[name]
    matters = present | ~np.isnan(times)
    if not matters.any():
        raise ValueError(f"{path} has no rows of observations")
    columns.refuse(matters & ~(times >= 0), name, "is before the start of the run")
    if name == "time" and dt is None:
        return name, times
    counts, whole = whole_steps(times, _checks.positive("dt", dt) if name == "time" else 1.0)
    unit = f" of model steps of {dt:g}" if name == "time" else ""
    columns.refuse(matters & ~whole, name, f"is not a whole number{unit}")
    return name, counts


def _places(path: Path, columns: Columns, present: Array, grid: Grid) -> list[Array]:
    """The index in the flat state; or else the variable, then the position along each axis."""
    data, axes = columns.data, AXES[-len(grid.points) :]
    given = tuple(axis for axis in AXES if axis in data)
    by_index = "index" in data
    if given != (() if by_index else axes):
        raise ValueError(
            f"{path} must say where the values are, with either 'index' or {', '.join(axes)}; "
            f"it has {', '.join(data)}"
        )

    def counted(name: str, limit: int) -> Array:
        inside = (data[name] >= 0) & (data[name] < limit) & (data[name] == np.floor(data[name]))
        columns.refuse(present & ~inside, name, f"is not a whole number from 0 to {limit - 1}")
        return np.where(present, data[name], 0).astype(np.int64)

    variable = counted("variable", grid.variables) if "variable" in data else None
    if by_index:  # with a variable, the index counts within it
        if variable is None:
            return [counted("index", grid.size)]
        points = grid.size // grid.variables
        return [variable * points + counted("index", points)]
    if variable is None and grid.variables > 1:
        raise ValueError(f"{path} needs a 'variable' column: the state has {grid.variables}")
    for axis, length, wraps in zip(axes, grid.points, grid.periodic):
        last = length if wraps else length - 1
        inside = (data[axis] >= 0) & (data[axis] <= last)
        columns.refuse(present & ~inside, axis, f"is outside the grid, 0 to {last} in grid points")
    layer = np.zeros(len(present), np.int64) if variable is None else variable
    return [layer, *(data[axis] for axis in axes)]


def _located(places: list[Array], grid: Grid) -> dict[str, Any]:
    """The arguments of `Observations`: indices where that is possible, as they are faster."""
    first, *position = places
    if not position:
        return {"indices": first}
    if all((along == np.floor(along)).all() for along in position):
        whole = tuple(place.astype(np.int64) for place in places)
        return {"indices": np.ravel_multi_index(whole, (grid.variables, *grid.points), mode="wrap")}
    return {"positions": np.column_stack(position), "variable": first}
