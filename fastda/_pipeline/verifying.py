"""The scores of one ensemble against one table, and those that feedback holds."""

import dataclasses

import numpy as np
import xarray

from .._ensemble.layout import Layout
from .._ensemble.stores.in_files import Opening
from .._formats.tables.columns import Columns, texts
from .._obs.feedback import FIGURES, warn_of_losses
from .._obs.operators.observing import Observed
from .._obs.statuses import GROSS, REJECTED, STATUSES, USED, WITHHELD
from .._obs.table import table_for
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from .._obs.verification import of_tables
from .._obs.verification.scores import ENSEMBLE, Compared, Scores
from . import comparing, one_time, single
from .given_states import Given, open_given


def of_an_ensemble(
    given: Given,
    observations: Sources,
    opening: Opening,
    reading: Reading,
    observed: Observed | None,
    seed: int,
) -> Scores:
    """Score an ensemble. If it has several times, each counts as a cycle."""
    with open_given(given, opening) as store:
        reading = dataclasses.replace(reading, optional=True)
        table = single.read_table(store.state, observations, reading, observed is not None, seed)
        spec = comparing.understand(store.state, table)
        one_time.settle(table, spec.timeline, spec.layout)
        located, seen = comparing.observed_ensemble(store, spec, table, observed)
    located.refuse_if_none_is_left()
    located.warn_of_doubts()
    warn_of_losses(located.status, 0, may_report=False)
    scores, rows = Scores(), of_tables.of_a_state(located)
    compared = Compared.of_members(seen, rows, np.random.default_rng(seed))
    for moment in np.unique(located.moments[located.status == USED]).tolist():
        some = located.moments == moment
        scores.add(moment + 1, ENSEMBLE, -1, rows.subset(some), compared.subset(some))
    return scores


def of_feedback(given: Sources, layout: Layout) -> Scores:
    """Score feedback tables. Each time counts as a cycle, or each file if there are no times."""
    if layout.withhold:
        raise ValueError(
            "a feedback table already records which observations were withheld; leave out withhold"
        )
    reading = Reading(optional=True, time_unit="s", spelling=layout.spelling())
    table = table_for(given, xarray.Dataset(), reading, own_operator=True)
    for columns in table.parts:
        _refuse_another_table(columns)
    status = np.concatenate([texts(own.cells("status")) for own in table.parts])
    figures = np.hstack([[own.numbers(name) for name in FIGURES] for own in table.parts])
    table.withheld = status == STATUSES[WITHHELD]
    figures[:, ~np.isin(status, STATUSES[[USED, REJECTED, GROSS, WITHHELD]])] = np.nan
    files = np.repeat(np.arange(len(table.parts)), [len(own.flagged) for own in table.parts])
    times = table.times.values if table.times.kind else files
    scores, rows = Scores(), of_tables.of_feedback(table, layout)
    order = np.argsort(times, kind="stable")
    edges = np.flatnonzero(np.diff(times[order])) + 1
    for cycle, some in enumerate(np.split(order, edges), 1):
        scores.add_feedback(cycle, -1, rows.subset(some), figures[:, some])
    return scores


def _refuse_another_table(columns: Columns) -> None:
    for name in (name for name in (*FIGURES, "status") if name not in columns.stated):
        raise ValueError(
            f"{columns.path} is no feedback table of an analysis: it has no column {name!r}. To "
            "verify an ensemble, give the ensemble first and then the observations"
        )
    if unknown := sorted({*texts(columns.cells("status"))} - {*STATUSES}):
        raise ValueError(
            f"{columns.path} has the status {unknown[0]!r}, which is none of {', '.join(STATUSES)}"
        )
