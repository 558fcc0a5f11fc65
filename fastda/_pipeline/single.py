"""A Dataset and a table through one analysis."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import xarray

from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.report import Report
from .._ensemble import asking
from .._ensemble.layout import Layout
from .._ensemble.numbered import Numbered, numbered
from .._ensemble.roles import member_dimension
from .._ensemble.spec import StateSpec, as_dataset, as_given
from .._ensemble.state_time import Timeline, check_members_times
from .._obs.operators.observing import Observed, own_observed
from .._obs.table import ObsTable, table_for
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from . import learnt, one_time, steps
from .in_memory import InMemory

if TYPE_CHECKING:
    from .on_dask import OnDask


def understand(
    config: FilterConfig,
    state: Numbered,
    observations: Sources,
    reading: Reading,
    own_operator: bool = False,
    most_axes: int = 3,
    keeps_all: bool = False,
) -> tuple[StateSpec, ObsTable]:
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
    state.dataset = asking.with_asked(dataset, state.spare, asking.asked_for(config, kinds))
    if member not in state.dataset.sizes:
        raise ValueError("the members' files are all the same")
    wanted = None if keeps_all else asking.wanted(config, kinds, table.numbers)
    given = state.dataset, layout, config, table.hints, most_axes
    return StateSpec(*given, wanted=wanted, static=state.static), table


def engine_for(spec: StateSpec) -> "OnDask | InMemory":
    if not spec.is_lazy:
        return InMemory(spec)
    from .on_dask import OnDask

    return OnDask(spec)


def analyze(
    config: FilterConfig,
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
    older = learnt.is_older(context.memory)
    given = observations, Reading(), observed is not None
    spec, table = understand(config, state, *given, keeps_all=older)
    one_time.settle(table, spec.timeline, spec.layout)
    engine = engine_for(spec)
    account = steps.analyze(spec, table, observed, context, engine, reports, with_influence)
    result = spec.replaced(engine.arrays[name] for name in spec.names)
    if reports and callable(observed):
        rows = np.arange(len(table.values))
        account.note_observed("analysis", own_observed(account.located, rows, observed, result))
    return as_given(
        state.joined(result), ensemble, spec.member
    ), account.report() if reports else {}
