"""Synthetic observations of a nature run, through the operators that an analysis would use."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from .._ensemble.layout import option
from .._ensemble.stores.in_files import Opening
from .._geometry import units
from .._obs.feedback import warn_of_losses
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observed
from .._obs.statuses import LATE, USED
from .._obs.table import ObsTable
from .._obs.tables.as_a_frame import framed
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from . import comparing, one_time, single
from .given_states import Given, open_given

# Sea water's conversions depend a little on the values, so they are worked out again from those.
_ROUNDS = 4


def observe(
    truth: Given | Iterable[Given],
    given: Sources,
    opening: Opening,
    reading: Reading,
    observed: Observed | None,
    rng: np.random.Generator,
) -> pandas.DataFrame:
    is_one = isinstance(truth, xarray.Dataset | xarray.DataArray | str | os.PathLike)
    states = [cast(Given, truth)] if is_one else list(cast(Iterable[Given], truth))
    if not states:
        raise ValueError("truth must have at least one state")
    reading = dataclasses.replace(reading, optional=True, places_only=True, several=len(states) > 1)
    with open_given(states[0], opening) as store:
        table = single.read_table(store.state, given, reading, observed is not None)
        whole = comparing.understand(store.state, table)
    if whole.dataset.sizes[whole.member] > 1:
        raise ValueError(
            f"truth must be one run, but has several along {whole.member}; select one of them"
        )
    table.values[:], table.flagged = 0, np.zeros(len(table.values), bool)
    true, status = np.full(len(table.values), np.nan), np.full(len(table.values), LATE, np.int8)
    for state, rows in _with_their_rows(states, table, opening):
        with open_given(state, opening) as store:
            own = table.subset(rows)
            spec = comparing.understand(store.state, own)
            if len(states) == 1:
                one_time.settle(own, spec.timeline, spec.layout)
            located, seen = comparing.observed_ensemble(store, spec, own, observed)
        true[rows], status[rows] = seen[0], located.status
        located.warn_of_doubts()
    if not (status == USED).any():
        located.refuse_if_none_is_left()
    warn_of_losses(status, 0, may_report=False)
    for row in np.flatnonzero(~(table.std >= 0) & (status == USED))[:1]:
        raise ValueError(
            f"row {row} of the table has no std of 0 or more; add that column, or give obs_std"
        )
    values = (
        true
        if observed is not None
        else _in_the_tables_units(true, Located(whole, table, False, run=None))
    )
    for _ in range(_ROUNDS if observed is None else 0):
        table = dataclasses.replace(table, values=values.copy(), _kept={})
        values, converted = _as_the_table_has_them(true, Located(whole, table, False, run=None))
        if not converted:
            break
    values = values + table.std * rng.standard_normal(len(true))
    return _with_values(table, values)


def _in_the_tables_units(true: Array, located: Located) -> Array:
    """A first guess that converts only units, as if both were the same quantity."""
    values, known = true.copy(), {own.name: own.unit for own in located.spec.variables}
    for name, rows, given, _ in located.conversions:
        with contextlib.suppress(ValueError):
            factor, offset = units.conversion(known[name], given.unit, name, "the table")
            values[rows] = true[rows] * factor + offset
    return values


def _as_the_table_has_them(true: Array, located: Located) -> tuple[Array, bool]:
    values, conversions = true.copy(), [own for own in located.conversions if own.change.said]
    for _, rows, _, change in reversed(conversions):
        values[rows] = (values[rows] - change.offset) / change.factor
    return values, bool(conversions)


def _with_their_rows(
    states: Sequence[Given], table: ObsTable, opening: Opening
) -> Iterator[tuple[Given, Array]]:
    """Pair each state with its observations: by date if all have one, or else in time order."""
    times, rows = table.times, np.arange(len(table.values))
    if len(states) == 1:
        yield states[0], rows
        return
    dates = [_date(own, opening, times.calendar) for own in states] if times.kind == "date" else []
    if dates and len(set(dates) - {None}) == len(states):
        own = np.array(dates)
        nearest = abs(times.values[:, None] - own).argmin(axis=1)
        beyond = abs(times.values - own[nearest]) > np.diff(np.sort(own)).max() / 2
        which = np.where(beyond, -1, nearest)
    elif times.kind == "cycle" and np.nanmin(times.values) >= 1:
        which = np.nan_to_num(times.values).astype(int) - 1
    else:
        distinct, which = np.unique(times.values, return_inverse=True)
        if len(distinct) != len(states):
            raise ValueError(
                f"truth has {len(states)} states, and the table {len(distinct)} different times; "
                f"give a state for each time, or give dates to both: see {option('time')}"
            )
    yield from ((own, rows[which == n]) for n, own in enumerate(states) if (which == n).any())


def _date(state: Given, opening: Opening, calendar: str) -> float | None:
    with open_given(state, opening) as store:
        date = timeline.date if (timeline := single.timeline_of(store.state)) else None
    return float(date.within(calendar)[0]) if date else None


def _with_values(table: ObsTable, values: Array) -> pandas.DataFrame:
    frames, first = [], 0
    for columns in table.parts:
        count = len(columns.flagged)
        columns.data["value"], first = values[first : first + count], first + count
        frames.append(framed(columns, Reading(optional=True)))
    return frames[0] if len(frames) == 1 else pandas.concat(frames, ignore_index=True)
