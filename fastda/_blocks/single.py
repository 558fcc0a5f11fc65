"""A Dataset and a table through one analysis."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import xarray

from .._analysis.context import Context
from .._analysis.report import Report
from .._analysis.scheme import Scheme
from .._placing.observing import Observed, own_observed
from .._states import asking
from .._states.layout import Layout
from .._states.numbered import Numbered, numbered
from .._states.outline import Outline, as_dataset, as_given
from .._states.roles import member_dimension
from .._states.state_time import Timeline, check_members_times
from .._tables.reading import Reading
from .._tables.sources import Sources
from .._tables.table import Table, table_for
from . import learnt_state, one_time, steps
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
    keeps_all: bool = False,
) -> tuple[Outline, Table]:
    """With `keeps_all`, what is the same in all members stays in the state."""
    dataset, layout = state.dataset, state.layout
    member = member_dimension(dataset.assign(state.spare), layout)
    check_members_times(dataset, layout, member)
    timeline = Timeline.of(dataset.assign(state.spare), layout, member)
    several = bool(timeline and timeline.dimension)
    calendar = (timeline and timeline.calendar) or reading.spelling.calendar
    spelling = layout.spelling(calendar)
    # With one time, it only matters whether the table's differ, in whatever unit.
    reading = dataclasses.replace(reading, time_unit="s", spelling=spelling, dated=several)
    table = table_for(observations, dataset, reading, own_operator)
    kinds = [*table.kind_names(), *(state.static.names if state.static else ())]
    state.dataset = asking.with_asked(dataset, state.spare, asking.asked_for(scheme, kinds))
    if member not in state.dataset.sizes:
        raise ValueError("the members' files are all the same")
    wanted = None if keeps_all else asking.wanted(scheme, kinds, table.numbers)
    given = state.dataset, layout, scheme, table.hints, most_axes
    return Outline(*given, wanted=wanted, static=state.static), table


def engine_for(outline: Outline) -> "OnDask | InMemory":
    if not outline.is_lazy:
        return InMemory(outline)
    from .on_dask import OnDask

    return OnDask(outline)


def analyze(
    scheme: Scheme,
    ensemble: xarray.Dataset | xarray.DataArray,
    observations: Sources,
    layout: Layout,
    observed: Observed | None,
    static: object,
    context: Context,
    reports: bool,
    with_influence: bool,
) -> tuple[xarray.Dataset | xarray.DataArray, Report]:
    state = numbered(as_dataset(ensemble), layout, None, static)
    older = learnt_state.is_older(context.memory)
    given = observations, Reading(), observed is not None
    outline, table = understand(scheme, state, *given, keeps_all=older)
    one_time.settle(table, outline.timeline, outline.layout)
    engine = engine_for(outline)
    account = steps.analyze(outline, table, observed, context, engine, reports, with_influence)
    result = outline.replaced(engine.arrays[name] for name in outline.names)
    if reports and callable(observed):
        rows = np.arange(len(table.values))
        account.note_observed("analysis", own_observed(account.located, rows, observed, result))
    return as_given(
        state.joined(result), ensemble, outline.member
    ), account.report() if reports else {}
