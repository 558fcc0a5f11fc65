"""A Dataset and a table through one analysis."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import xarray

from .._analysis.context import Context
from .._analysis.report import Report
from .._analysis.scheme import Scheme
from .._errors import warn
from .._placing.observing import Observed, own_observed
from .._states.layout import Layout
from .._states.numbered import Numbered
from .._states.outline import Outline, as_dataset, as_given
from .._states.roles import member_dimension
from .._states.state_time import Timeline
from .._tables.reading import Reading
from .._tables.sources import Sources
from .._tables.table import Table, read_table
from .._time.dates import Dates, one_date
from .._time.spelling import Spelling
from . import steps
from .in_memory import InMemory

if TYPE_CHECKING:
    from .on_dask import OnDask


def understand(
    scheme: Scheme,
    state: Numbered,
    observations: Sources,
    reading: Reading,
    own_operator: bool = False,
    most_axes: int = 3,
) -> tuple[Outline, Table]:
    dataset, layout = state.dataset, state.layout
    timeline = Timeline.of(dataset, layout, member_dimension(dataset, layout))
    several = bool(timeline and timeline.dimension)
    calendar = (timeline and timeline.calendar) or reading.spelling.calendar
    spelling = Spelling(layout.dayfirst, layout.timezone, calendar)
    # With one time, it only matters whether the table's differ, in whatever unit.
    reading = dataclasses.replace(reading, time_unit="s", spelling=spelling, dated=several)
    table = read_table(observations, dataset, reading, own_operator)
    if not several:
        _check_one_time(table, timeline)
    return Outline(dataset, layout, scheme, table.numbers, most_axes), table


def several_times(count: int) -> ValueError:
    return ValueError(
        f"the table has {count} times, and the forecast has one. For {count} different times, give "
        "it a time dimension or run cycles with a model; or select one time, or drop that column"
    )


def _check_one_time(table: Table, timeline: Timeline | None) -> None:
    times = np.unique(table.times.values[~np.isnan(table.values)])
    if len(times) > 1:
        raise several_times(len(times))
    if (
        len(times)
        and table.times.kind == "date"
        and timeline
        and timeline.calendar
        and (own := timeline.date)
    ):
        observed = Dates(times, table.times.calendar).within(own.calendar)[0]
        if abs(observed - own.seconds[0]) > 60:
            warn(
                f"the observations are of {one_date(observed, own.calendar)}, but the forecast is "
                f"of {one_date(own.seconds[0], own.calendar)}",
            )


def _on_dask(outline: Outline) -> "OnDask":
    from .on_dask import OnDask

    return OnDask(outline.dataset)


def analyze(
    scheme: Scheme,
    ensemble: xarray.Dataset | xarray.DataArray,
    observations: Sources,
    layout: Layout,
    observed: Observed | None,
    context: Context,
    reports: bool,
) -> tuple[xarray.Dataset | xarray.DataArray, Report]:
    state = Numbered(as_dataset(ensemble), layout)
    outline, table = understand(scheme, state, observations, Reading(), observed is not None)
    engine = _on_dask(outline) if outline.is_lazy else InMemory(outline)
    account = steps.analyze(outline, table, observed, context, engine, reports)
    result = outline.replaced(engine.arrays[name] for name in outline.names)
    if reports and callable(observed):
        rows = np.arange(len(table.values))
        account.note_observed("analysis", own_observed(account.located, rows, observed, result))
    return as_given(state.joined(result), ensemble), account.report() if reports else {}
