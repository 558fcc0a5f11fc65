"""A table as the `Observations` of each cycle, for a state that is a plain array."""

import os
from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.grid.plain_grid import Frame, axis_names
from ..._ensemble.grid.sites import Axis
from ..._formats.tables.columns import Columns
from ..._geometry.placement import within
from ..._grid import AXES, Grid, checked_grid, ring
from ..._observations import Observations
from ..._system.threads import mapped
from ..._time.clock import Times
from ..._time.spelling import Spelling
from . import lookalikes, sources
from .reading import Reading, schedule, to_the_state
from .sorting import ranks, sorted_rows


def read_observations(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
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
    encoding: str | None = None,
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
    encoding
        The code page of a table that is not Unicode; by default cp1252.
    """
    frame = Frame(ring(grid) if isinstance(grid, int) else checked_grid(grid))
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    spelling = Spelling(dayfirst, timezone, calendar, encoding=encoding)
    return read_in_frame(paths, frame, Reading(std, dt, steps, missing, time_unit, spelling))


def _keys(part: sources.Part, frame: Frame) -> list[Array]:
    """Of the values that are present: the time, the place, the value, the error."""
    columns, present, times = part
    places = _places(columns, present, frame)
    points = frame.grid.size // frame.grid.variables
    values, errors = columns.data["value"], columns.data["std"]
    for number, wanted in enumerate(frame.units):
        own = present & ((places[0] // points if len(places) == 1 else places[0]) == number)
        if own.any():
            given = columns.units["value"], columns.units["std"]
            factor, offset, spread = to_the_state(*given, wanted, columns.path, "the ensemble")
            values = np.where(own, values * factor + offset, values)
            errors = np.where(own, errors * spread, errors)
    lookalikes.warn_of(list(lookalikes.unused(columns, columns.data)))
    keys = times.values, *places, values, errors
    return list(keys) if present.all() else [key[present] for key in keys]


def _joined(parts: list[sources.Part], frame: Frame) -> tuple[Times, list[Array]]:
    """The distinct times, with those of missing values; and the keys."""
    times = np.unique(np.concatenate([np.unique(part.times.values) for part in parts]))
    keys = [_keys(part, frame) for part in parts]
    if len(set(map(len, keys))) > 1:  # some by index, and some by position
        shape = frame.grid.variables, *frame.grid.points
        keys = [[k[0], *np.unravel_index(k[1], shape), *k[2:]] if len(k) == 4 else k for k in keys]
    joined = keys[0] if len(keys) == 1 else [np.concatenate(each) for each in zip(*keys)]
    return parts[0].times._replace(values=times[~np.isnan(times)]), joined


def read_in_frame(given: sources.Sources, frame: Frame, reading: Reading) -> list[Observations]:
    grid = frame.grid
    times, keys = _joined(sources.checked(sources.opened(given, None, reading), reading), frame)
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


def _places(columns: Columns, present: Array, frame: Frame) -> list[Array]:
    """The index in the flat state; or else the variable, then the position along each axis."""
    data, path, grid = columns.data, columns.path, frame.grid
    axes = tuple(axis for axis in AXES if axis in data)
    by_index, choices = "index" in data, axis_names(frame.dimensions, len(grid.points))
    if axes not in ([()] if by_index else choices):
        raise ValueError(
            f"{path} must say where the values are, with either 'index' or "
            f"{', '.join(choices[0])}; it has {', '.join(data)}"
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
        return [index]
    if variable is None and grid.variables > 1:
        raise ValueError(f"{path} needs a 'variable' column: the state has {grid.variables}")
    layer = np.zeros(len(present), np.int8) if variable is None else variable
    return [layer, *(_grid_points(columns, present, axis) for axis in frame.axes(axes))]


def _grid_points(columns: Columns, present: Array, axis: Axis) -> Array:
    """`Observations` have no status, so a row outside the grid is an error."""
    name, last = axis.columns[0], len(axis.values) - (not axis.wraps)
    given = axis.from_table(columns.data[name], columns.units.get(name), f"{columns.path}: {name}")
    places = given if axis.counts else axis.grid_points(given)
    columns.refuse(present & ~within(places, last), name, f"is outside {axis.extent}")
    return places.clip(0, last, out=places if places.flags.writeable else None)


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
