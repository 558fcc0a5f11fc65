"""From a file's columns to the observations of each cycle."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._geometry import units
from .._grid import Grid, checked_grid, ring
from .._observations import Observations, whole_steps
from .._system.threads import mapped
from .columns import AXES, TIMES, Columns, is_code
from .frame import Frame
from .netcdf import is_netcdf, read_columns
from .sorting import ranks, sorted_rows
from .table import read_table

_MOST_EMPTY_CYCLES = 10**7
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
        The model's time step, to check a ``time`` column against and turn it into steps.
    steps
        The model steps in a cycle, for a file with a ``cycle`` column. A cycle that the file
        leaves out is an empty one.
    missing
        A value that stands for a missing one, such as -999; or several.
    time_unit
        That of the model's time, such as ``"hours"``. It is needed if a file gives its times a
        unit other than seconds.
    """
    frame = Frame(ring(grid) if isinstance(grid, int) else checked_grid(grid))
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return read_in_frame(paths, frame, Reading(std, dt, steps, missing, time_unit))


@dataclass(frozen=True)
class Reading:
    """The options of `read_observations`."""

    std: float | None = None
    dt: float | None = None
    steps: int | None = None
    missing: float | Sequence[float] | None = None
    time_unit: str | None = None

    def present(self, columns: Columns) -> Array:
        values = columns.data["value"]
        if not len(values):
            raise ValueError(f"{columns.path} has no rows of observations")
        columns.refuse(np.isinf(values), "value", "is not finite")
        codes = np.ravel([] if self.missing is None else self.missing)
        return ~(
            np.isnan(values) | is_code(values, [_checks.number("missing", code) for code in codes])
        )


class _File(NamedTuple):
    clock: str | None
    times: Array  # the distinct ones, with those of missing values
    keys: list[Array]  # of the values that are present: the time, the place, the value, the error


def _read_file(path: Path, frame: Frame, reading: Reading) -> _File:
    columns = read_columns(path) if is_netcdf(path) else read_table(path)
    present = reading.present(columns)
    errors = checked_errors(columns, present, reading.std)
    clock, moments = checked_clock(columns, present, reading)
    places = _places(columns, present, frame)
    keys = [moments, *places, columns.data["value"], errors]
    times = np.unique(moments)
    times = times[~np.isnan(times)]
    return _File(clock, times, keys if present.all() else [key[present] for key in keys])


def _joined(files: list[_File], grid: Grid) -> _File:
    if len(files) == 1:
        return files[0]
    if len(clocks := {file.clock or "no time" for file in files}) > 1:
        raise ValueError(
            "the observation files must tell the time alike, but have "
            f"{' and '.join(sorted(clocks))}"
        )
    keys = [file.keys for file in files]
    if len(set(map(len, keys))) > 1:  # some by index, and some by position
        shape = grid.variables, *grid.points
        keys = [[k[0], *np.unravel_index(k[1], shape), *k[2:]] if len(k) == 4 else k for k in keys]
    times = np.unique(np.concatenate([file.times for file in files]))
    return _File(files[0].clock, times, [np.concatenate(parts) for parts in zip(*keys)])


def schedule(
    clock: str | None, times: Array, reading: Reading
) -> tuple[Array, list[dict[str, Any]]]:
    """From the distinct times in a file: those of the cycles, and the `steps` or `time` of each."""
    dt, steps = reading.dt, reading.steps
    when: list[dict[str, Any]]
    if clock == "cycle":
        times = np.arange(min(times[0], 1), times[-1] + 1)
        when = [{"steps": steps if time else 0} for time in times]
    elif clock == "time" and dt is None:
        when = [{"time": time} for time in times]
    else:
        when = [{"steps": int(gap) if clock else steps} for gap in np.diff(times, prepend=0)]
    return times, when


def read_in_frame(paths: Sequence[_Path], frame: Frame, reading: Reading) -> list[Observations]:
    grid, dt = frame.grid, reading.dt
    clock, times, keys = _joined(
        [_read_file(path, frame, reading) for path in distinct(paths)], grid
    )
    order = sorted_rows(
        [ranks(keys[0], times) if clock == "time" and dt is None else keys[0], *keys[1:]]
    )
    ordered, *places, values, errors = mapped(methodcaller("take", order), keys, 10 * len(order))
    del keys, order
    times, when = schedule(clock, times, reading)
    edges = [*np.searchsorted(ordered, times).tolist(), len(ordered)]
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


def checked_errors(columns: Columns, present: Array, default: float | None) -> Array:
    path = columns.path
    fallback = np.nan if default is None else _checks.positive("std", default)
    if "std" not in columns.data:
        if default is None:
            raise ValueError(f"{path} has no 'std' column: add one, or give one error for all")
        return np.full(len(present), fallback)
    errors = np.where(np.isnan(columns.data["std"]), fallback, columns.data["std"])
    columns.refuse(present & ~((errors > 0) & (errors < np.inf)), "std", "is not a positive number")
    return errors


def _in_model_time(columns: Columns, name: str, time_unit: str | None) -> Array:
    declared, what = columns.units.get(name, ""), f"{columns.path}: {name}"
    if " since " in declared:
        raise ValueError(
            f"{what} is a calendar date ({declared}); give the model time since the start, or a "
            "step or cycle number"
        )
    if time_unit is not None and getattr(units.unit(time_unit), "kind", None) != "time":
        raise ValueError(f"time_unit must be a unit of time, such as 'hours'; got {time_unit!r}")
    if units.unit(declared) is None:
        return columns.data[name]
    if name != "time":
        raise ValueError(
            f"{what} is a count, but has the unit {declared}; if it is a time, name it time"
        )
    if time_unit is None and units.differ(declared, "s"):
        raise ValueError(
            f"{what} is in {declared}; say which unit the model's time is in, with time_unit or "
            "--time-unit"
        )
    return columns.data[name] * units.factor(declared, time_unit or "s", what)


def checked_clock(columns: Columns, present: Array, reading: Reading) -> tuple[str | None, Array]:
    """Which column tells the time, and its values as whole steps or cycles."""
    path, dt = columns.path, reading.dt
    given = [name for name in TIMES if name in columns.data]
    if len(given) > 1:
        raise ValueError(f"{path} has both {given[0]} and {given[1]}: keep only one of them")
    if not given and columns.other_times:
        raise ValueError(
            f"{path}: {columns.other_times[0]!r} gives the values different times, which cannot be "
            "read. Give the model time as 'time', or a 'step' or 'cycle'; or keep one time"
        )
    if not given:
        return None, np.zeros(len(present))
    name = given[0]
    times = _in_model_time(columns, name, reading.time_unit)
    matters = present | ~np.isnan(times)
    if not matters.any():
        raise ValueError(f"{path} has no rows of observations")
    columns.refuse(matters & ~(times >= 0), name, "is before the start of the run")
    if name == "time" and dt is None:
        return name, times
    counts, whole = whole_steps(times, _checks.positive("dt", dt) if name == "time" else 1.0)
    unit = f" of model steps of {dt:g}" if name == "time" else ""
    columns.refuse(matters & ~whole, name, f"is not a whole number{unit}")
    columns.refuse(
        (counts > _MOST_EMPTY_CYCLES + len(counts)) & (name == "cycle"),
        name,
        "is too large a count",
    )
    return name, counts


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
