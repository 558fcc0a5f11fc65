"""Reading a state and a table, and one analysis of a Dataset."""

import dataclasses
from collections.abc import Collection

import numpy as np
import xarray

from .._analysis.config import FilterConfig
from .._analysis.context import Memory
from .._analysis.report import Report
from .._ensemble import asking
from .._ensemble.layout import Layout
from .._ensemble.numbered import Numbered
from .._ensemble.roles import member_dimension
from .._ensemble.spec import StateSpec
from .._ensemble.state_time import Timeline, check_members_times
from .._ensemble.stores.in_a_dataset import InDataset
from .._obs.operators.observing import Observed
from .._obs.stations import fixed_seed
from .._obs.table import ObsTable, names_in, table_for
from .._obs.tables.identities import mark_withheld
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from .._system.log import phase
from . import one_time, withholding
from .learnt import Learnt
from .request import Request


def timeline_of(state: Numbered) -> Timeline | None:
    """The state's time, after checking that the members agree on it."""
    dataset = state.dataset.assign(state.spare) if state.spare else state.dataset
    member = member_dimension(dataset, state.layout)
    check_members_times(state.dataset, state.layout, member)
    return Timeline.of(dataset, state.layout, member)


def read_table(
    state: Numbered,
    observations: Sources,
    reading: Reading,
    own_operator: bool = False,
    seed: object = None,
) -> ObsTable:
    """Read the table of a single analysis. Only an integer `seed` changes what is withheld."""
    timeline = timeline_of(state)
    spelling = state.layout.spelling((timeline and timeline.calendar) or reading.spelling.calendar)
    # With one time, it only matters whether the table's differ, in whatever unit.
    several = bool(timeline and timeline.dimension)
    reading = dataclasses.replace(
        reading, time_unit="s", spelling=spelling, dated=several or reading.several
    )
    with phase("reading the observations"):
        table = table_for(observations, state.dataset, reading, own_operator)
    mark_withheld(table, state.layout, fixed_seed(seed), names_in(state.dataset))
    return table


def understand(
    config: FilterConfig,
    state: Numbered,
    table: ObsTable,
    learnt: Learnt,
    kept: Collection[str] = (),
    without_spread: bool = False,
) -> StateSpec:
    """Make the `StateSpec`.

    Categorical variables are left out unless they are named or `kept`. So are variables with no
    spread, unless `without_spread` is set.
    """
    table = table.assimilated()
    kinds = [*table.kind_names, *(state.static.names if state.static else ()), *kept]
    state.dataset = asking.with_asked(state.dataset, state.spare, asking.asked_for(config, kinds))
    if state.spare and "member" not in state.dataset.sizes:
        raise ValueError(
            "the members' files are all the same, so the ensemble has no spread; check the "
            "paths, or make an ensemble with perturb"
        )
    is_older = learnt.is_older and not config.function  # it has learnt of every variable
    wanted = None if without_spread or is_older else asking.wanted(config, kinds, table.numbers)
    listed = asking.asked_for(
        config, map(str, state.dataset) if is_older else [*table.kind_names, *kept]
    )
    settled = learnt.most_axes, learnt.whole_columns, wanted, state.static, listed
    with phase("identifying the state's variables and grids"):
        return StateSpec(state.dataset, state.layout, config, table.hints, *settled)


def analyze(
    config: FilterConfig,
    ensemble: xarray.Dataset | xarray.DataArray,
    observations: Sources,
    layout: Layout,
    observed: Observed | None,
    static: object,
    seed: int | np.random.Generator | None,
    memory: Memory | None,
    report: Report | None,
    influence: bool,
) -> xarray.Dataset | xarray.DataArray:
    store, learnt = InDataset(ensemble, layout, static), Learnt(memory)
    reading = Reading(guesses_errors=bool(config.obs_errors))
    table = read_table(store.state, observations, reading, observed is not None, seed)
    spec = understand(config, store.state, table, learnt)
    one_time.settle(table, spec.timeline, spec.layout)
    request = Request(spec=spec, table=table, learnt=learnt, seed=seed, observed=observed)
    request.reports, request.influence = report is not None, influence
    found, analysed = withholding.analyze(store, request)
    if report is not None:
        report.update(found)
    return analysed.as_given()
