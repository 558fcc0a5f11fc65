"""One analysis of a Dataset in memory: take the labels off, call the filter, and put them back."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.context import Context
from .._analysis.report import counts
from .._analysis.view import Sight
from .batch import Batch
from .feedback import Feedback, figures_of, moments, warn_of_losses
from .observing import Observing
from .outline import Outline
from .state import State, streamed
from .table import Table


def analyze(
    outline: Outline,
    table: Table,
    observed: Any,
    context: Context,
    report: MutableMapping[str, Any] | None,
) -> xarray.Dataset:
    state, everything = State(outline), np.arange(len(table.values))
    observing = Observing(state, table, observed)
    located, forecast = observing.located, observing.seen(state.sources())
    batch = Batch(located, everything)
    targets, view, clipped, chosen = _update(observing, batch, observed, forecast, context)
    if report is None:
        warn_of_losses(located, state.partly_missing)
        return outline.replaced(targets)
    feedback = Feedback(located)
    feedback.note("forecast", everything, moments(forecast))
    if observed is None or callable(observed):
        feedback.note("analysis", everything, moments(observing.seen(targets)))
    if view:
        feedback.note_rejections(batch, view)
    before = [own.variance(own.source) for own in state.fields]
    after = [own.variance(target) for own, target in zip(state.fields, targets)]
    report.update(figures_of(located, counts(view, len(before)), before, after, clipped))
    report.update(feedback.report(state.partly_missing) | state.as_options(chosen))
    return outline.replaced(targets)


def _update(
    observing: Observing, batch: Batch, observed: Any, forecast: Array, context: Context
) -> tuple[list[Array], Sight | None, int, dict[str, float]]:
    """The new arrays, the view of the observations, the count of clipped values, and the radii."""
    state, method, mesh = observing.state, observing.state.method, observing.state.mesh
    if len(batch.rows) and not mesh.parameters and method._streams(callable(observed)):
        sites = batch.sites(state.arrangement.unit)
        sight = Sight(len(forecast), None, sites, method.outlier_threshold)
        digest = method._digest(mesh.periods, sight, batch.combined(forecast), batch.values)
        ends = state.outline.rules.ends
        targets, clipped = streamed(state.fields, state.arrangement, method._recipe(), digest, ends)
        return targets, sight, clipped, {}
    sites, flat = observing.sites(batch), state.pack(state.sources())
    if observed is None or callable(observed):
        sites.operator = observing.operator(batch)
    else:
        sites.observed = np.array(list(batch.combined(forecast)))
    analysis = method._analysis(len(flat), state.banded(), flat.dtype, context)
    analysis.run(flat, flat, sites, batch.values)
    return state.unpack(flat), analysis.view, analysis.clipped, analysis.chosen_halfwidths
