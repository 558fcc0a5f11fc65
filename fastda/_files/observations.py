"""From a file's columns to the observations of each cycle."""

import dataclasses
import os
from collections.abc import Sequence
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._grid import Grid, checked_grid, ring
from .._observations import Observations
from .._system.threads import mapped
from .._time.clock import Times
from .._time.spelling import Spelling
from .columns import AXES, Columns
from .frame import Frame
from .netcdf import is_netcdf, read_columns
from .reading import Reading, alike, checked_errors, checked_times, schedule
from .sorting import ranks, sorted_rows
from .table import read_table

_Path: TypeAlias = str | os.PathLike[str]


def read_observations(
    path: _Path | Sequence[_Path],
    grid: Grid | int,
    *,
    std: float | None = None,
    dt: float | None = None,
    steps: int | None = None,
    missing: float | Sequence[float] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    calendar: str | None = None,
) -> list[Observations]:
    """Read CSV or netCDF files, and return the observations of each of their times, in order.

    The result does not depend on the order of the rows. docs/files.md describes the formats.

    Parameters
    ----------
    path
        One file, or several to join.
    grid
        The state's `Grid`, or the size of a ring.
    std
        The error of the values for which the file gives none.
    dt
        The model's time step, to check a ``time`` column of numbers against and turn it into steps.
        Leave it out for `analyze_every`. Dates and durations stay as they are, for the run's `dt`.
    steps
        The model steps in a cycle, for a file with a ``cycle`` column. A cycle that the file
        leaves out is an empty one.
    missing
        A value that stands for a missing one, such as -999; or several.
    time_unit
        That of the model's time, such as ``"hours"``. It is needed if a file gives its times a
        unit other than seconds.
    dayfirst, timezone, calendar
        For dates that do not say: whether 01/02/2024 is in February; their zone, if not UTC; and
        their CF calendar, if not the standard one.
    """
    frame = Frame(ring(grid) if isinstance(grid, int) else checked_grid(grid))
    paths = [path] if isinstance(path, str | os.PathLike) else path
    spelling = Spelling(dayfirst, timezone, calendar)
    return read_in_frame(paths, frame, Reading(std, dt, steps, missing, time_unit, spelling))


class _File(NamedTuple):
    times: Times  # of all the rows
    present: Array
    keys: list[Array]  # of the values that are present: the place, the value, the error


def _read_file(path: Path, frame: Frame, reading: Reading) -> _File:
    columns = read_columns(path) if is_netcdf(path) else read_table(path)
    present = reading.present(columns)
    errors = checked_errors(columns, present, reading.std)
    times = checked_times(columns, present, reading)
    keys = [*_places(columns, present, frame), columns.data["value"], errors]
    return _File(times, present, keys if present.all() else [key[present] for key in keys])


def _joined(files: list[_File], grid: Grid) -> tuple[Times, list[Array]]:
    """The distinct times, with those of missing values; and the keys, with the time first."""
    each = alike([file.times for file in files])
    times = np.unique(np.concatenate([np.unique(own.values) for own in each]))
    keys = [
        [own.values if file.present.all() else own.values[file.present], *file.keys]
        for own, file in zip(each, files)
    ]
    if len(set(map(len, keys))) > 1:  # some by index, and some by position
        shape = grid.variables, *grid.points
        keys = [[k[0], *np.unravel_index(k[1], shape), *k[2:]] if len(k) == 4 else k for k in keys]
    joined = keys[0] if len(keys) == 1 else [np.concatenate(parts) for parts in zip(*keys)]
    return each[0]._replace(values=times[~np.isnan(times)]), joined


def read_in_frame(paths: Sequence[_Path], frame: Frame, reading: Reading) -> list[Observations]:
    grid, reading = frame.grid, dataclasses.replace(reading, several=len(paths) > 1)
    times, keys = _joined([_read_file(path, frame, reading) for path in distinct(paths)], grid)
    counted = times.kind in (None, "step", "cycle")
    order = sorted_rows([keys[0] if counted else ranks(keys[0], times.values), *keys[1:]])
    ordered, *places, values, errors = mapped(methodcaller("take", order), keys, 10 * len(order))
    del keys, order
    cycles, when = schedule(times, reading.steps)
    edges = [*np.searchsorted(ordered, cycles).tolist(), len(ordered)]
    return [
        Observations(
            values[a:b], std=errors[a:b], **time, **_located([p[a:b] for p in places], grid)
        )
        for a, b, time in zip(edges, edges[1:], when)
    ]


def distinct(paths: Sequence[_Path]) -> list[Path]:
    found = [Path(path) for path in paths]
    if not found:
        raise ValueError("path must name at least one file")
    if len({path.resolve() for path in found}) < len(found):
        raise ValueError(
            f"a file is given twice, and would count twice: {', '.join(map(str, found))}"
        )
    return found


def _places(columns: Columns, present: Array, frame: Frame) -> list[Array]:
    """The index in the flat state; or else the variable, then the position along each axis."""
    data, path, grid = columns.data, columns.path, frame.grid
    axes = tuple(axis for axis in AXES if axis in data)
    by_index = "index" in data
    if axes not in ([()] if by_index else frame.axis_names()):
        raise ValueError(
            f"{path} must say where the values are, with either 'index' or "
            f"{', '.join(frame.axis_names()[0])}; it has {', '.join(data)}"
        )

    def counted(name: str, limit: int) -> Array:
        inside = (data[name] >= 0) & (data[name] < limit) & (data[name] == np.floor(data[name]))
        columns.refuse(present & ~inside, name, f"is not a whole number from 0 to {limit - 1}")
        return np.where(present, data[name], 0).astype(np.int64)

    variable = counted("variable", grid.variables) if "variable" in data else None
    if by_index:  # with a variable, the index counts within it
        points = grid.size // grid.variables
        index = (
            counted("index", grid.size)
            if variable is None
            else variable * points + counted("index", points)
        )
        frame.check_units(columns, index[present] // points if frame.units else index)
        return [index]
    if variable is None and grid.variables > 1:
        raise ValueError(f"{path} needs a 'variable' column: the state has {grid.variables}")
    layer = np.zeros(len(present), np.int8) if variable is None else variable
    frame.check_units(columns, layer[present] if frame.units else layer)
    return [
        layer,
        *(frame.grid_points(columns, name, axis, present) for axis, name in enumerate(axes)),
    ]


def _located(places: list[Array], grid: Grid) -> dict[str, Any]:
    """The arguments of `Observations`: indices where that is possible, as they are faster."""
    first, *position = places
    if not position:
        return {"indices": first}
    if all((along == np.floor(along)).all() for along in position):
        whole = tuple(place.astype(np.int64) for place in places)
        return {"indices": np.ravel_multi_index(whole, (grid.variables, *grid.points), mode="wrap")}
    return {
        "positions": np.column_stack(position),
        "variable": first if grid.variables > 1 else None,
    }
