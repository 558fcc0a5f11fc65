"""A table as the `Observations` of each cycle, for a state that is a plain array."""

import os
from collections.abc import Sequence
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._docstrings import FILES, shares
from ..._ensemble.grid.plain_grid import Frame, axis_names
from ..._ensemble.grid.sites import Axis
from ..._errors import warn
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


@shares(FILES)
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
    """Read CSV or netCDF tables as the observations of a run on arrays.

    Parameters
    ----------
    path : path or sequence of paths
        The files, whose rows may be in any order.
    grid : Grid or int
        The state's grid, or the size of a ring.
    std : float, optional
        The observation error where the file has none, in the values' unit.
    dt : float, optional
        The model's time step, which turns numeric times into steps. Leave it out for
        `analyze_every`.
    steps : int, optional
        The model steps in a cycle, for a table with a column ``cycle``.
    dayfirst, timezone : optional
        As for `Layout`.

    Returns
    -------
    list of Observations
        One for each time, in order.

    Examples
    --------
    >>> pandas.DataFrame({"step": [5, 9], "index": 0, "value": 1}).to_csv("obs.csv", index=False)
    >>> [cycle.steps for cycle in fastda.read_observations("obs.csv", 40, std=0.5)]
    [5, 4]
    """
    frame = Frame(ring(grid) if isinstance(grid, int) else checked_grid(grid))
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    spelling = Spelling(dayfirst, timezone, calendar, encoding=encoding)
    reading = Reading(std, dt, steps, missing, time_unit, spelling)
    return read_in_frame(paths, frame, reading, strict=True).observations


class InAFrame(NamedTuple):
    """Each cycle's observations, and the table's row of each of their values, in order."""

    observations: list[Observations]
    rows: Array


def _keys(part: sources.Part, frame: Frame, strict: bool) -> tuple[list[Array], Array]:
    """The time, place, value and error of the usable rows, and the mask of those rows."""
    columns, present, times = part
    places, present = _places(columns, present, frame, strict)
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
    return list(keys) if present.all() else [key[present] for key in keys], present


def _joined(
    parts: list[sources.Part], frame: Frame, strict: bool
) -> tuple[Times, list[Array], Array]:
    """All the distinct times, the joined `_keys` of the parts, and the mask of usable rows."""
    times = np.unique(np.concatenate([np.unique(part.times.values) for part in parts]))
    keys, usable = map(list, zip(*(_keys(part, frame, strict) for part in parts)))
    if outside := sum(part.present.sum() - own.sum() for part, own in zip(parts, usable)):
        if not any(own.any() for own in usable):
            _keys(next(own for own in parts if own.present.any()), frame, strict=True)
        warn(f"observations not used: {outside} outside the domain")
    if len(set(map(len, keys))) > 1:  # some by index, and some by position
        shape = frame.grid.variables, *frame.grid.points
        keys = [[k[0], *np.unravel_index(k[1], shape), *k[2:]] if len(k) == 4 else k for k in keys]
    joined = keys[0] if len(keys) == 1 else [np.concatenate(each) for each in zip(*keys)]
    return parts[0].times._replace(values=times[~np.isnan(times)]), joined, np.concatenate(usable)


def read_in_frame(
    given: sources.Sources, frame: Frame, reading: Reading, strict: bool = False
) -> InAFrame:
    """Read the tables. A row outside the grid is left out, or refused if `strict`."""
    grid = frame.grid
    parts = sources.checked(sources.opened(given, None, reading), reading)
    times, keys, usable = _joined(parts, frame, strict)
    del parts
    counted = times.kind in (None, "step", "cycle")
    order = sorted_rows([keys[0] if counted else ranks(keys[0], times.values), *keys[1:]])
    ordered, *places, values, errors = mapped(methodcaller("take", order), keys, 10 * len(order))
    del keys
    cycles, when = schedule(times, reading.steps)
    edges = np.append(np.searchsorted(ordered, cycles), len(ordered)).tolist()
    observations = list[Observations]()
    for number, a, b, time in zip(cycles.tolist(), edges, edges[1:], when):
        if times.kind == "cycle" and (empty := int(number - min(cycles[0], 1)) - len(observations)):
            # One serves for all, so that a far cycle costs nothing.
            observations += [Observations([], indices=[], std=1, steps=reading.steps)] * empty
        where = _located([own[a:b] for own in places], grid)
        observations.append(Observations(values[a:b], std=errors[a:b], **time, **where))
    return InAFrame(observations, order if usable.all() else np.flatnonzero(usable)[order])


def _places(
    columns: Columns, present: Array, frame: Frame, strict: bool
) -> tuple[list[Array], Array]:
    """The index in the flat state; or else the variable, then the position along each axis.

    It also returns which of the `present` rows are inside the grid.
    """
    data, path, grid, usable = columns.data, columns.path, frame.grid, present.copy()
    axes = tuple(axis for axis in AXES if axis in data)
    by_index, choices = "index" in data, axis_names(frame.dimensions, len(grid.points))
    if axes not in ([()] if by_index else choices):
        raise ValueError(
            f"{path} must say where the values are, with either 'index' or "
            f"{', '.join(choices[0])}; it has {', '.join(data)}"
        )

    def keep(inside: Array, name: str, problem: str) -> None:
        if strict or name == "variable":
            columns.refuse(present & ~inside, name, problem)
        usable[~inside] = False

    def counted(name: str, limit: int) -> Array:
        inside = (data[name] >= 0) & (data[name] < limit) & (data[name] == np.floor(data[name]))
        keep(inside, name, f"is not a whole number from 0 to {limit - 1}")
        return np.where(usable, data[name], 0).astype(np.int64)

    def grid_points(axis: Axis) -> Array:
        name, last = axis.columns[0], len(axis.values) - (not axis.wraps)
        given = axis.from_table(data[name], columns.units.get(name), f"{path}: {name}")
        places = given if axis.counts else axis.grid_points(given)
        if axis.wraps and not strict:
            places = np.where(within(places, last), places, places % last)
        keep(within(places, last), name, f"is outside {axis.extent}")
        return places.clip(0, last, out=places if places.flags.writeable else None)

    variable = counted("variable", grid.variables) if "variable" in data else None
    if by_index:  # with a variable, the index counts within it
        points = grid.size // grid.variables
        index = (
            counted("index", grid.size)
            if variable is None
            else variable * points + counted("index", points)
        )
        return [index], usable
    if variable is None and grid.variables > 1:
        raise ValueError(f"{path} needs a 'variable' column: the state has {grid.variables}")
    layer = np.zeros(len(present), np.int8) if variable is None else variable
    return [layer, *map(grid_points, frame.axes(axes))], usable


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
