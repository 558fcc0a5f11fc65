"""One analysis of a Dataset: take the labels off, call the filter, and put them back."""

import warnings
from collections.abc import Callable, MutableMapping
from typing import Any

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.context import Context
from .._analysis.report import summary
from .._analysis.view import Sight
from .._geometry.network import checked_predictions
from .._grid import members_first
from .batch import Batch
from .feedback import Feedback
from .locating import MISSING, USED, Located


def warn_of_losses(located: Located) -> None:
    """For a caller who has no report to read them in."""
    aside = Located.counts(located.status[(located.status != USED) & (located.status != MISSING)])
    losses = (
        [f"observations set aside: {', '.join(f'{n} {why}' for why, n in aside.items())}"]
        if aside
        else []
    )
    if partly := sum(own.partly_missing for own in located.state.fields):
        losses.append(f"{partly} values are missing in some members, and left alone")
    if losses:
        warnings.warn(
            f"{'; '.join(losses)}. Pass report={{}} for the details", UserWarning, stacklevel=5
        )


def own_observed(located: Located, rows: Array, observed: Any, dataset: Any) -> Array:
    """The user's observed ensemble of these rows, as (members, all the table's rows)."""
    state, table = located.state, located.table
    given = observed(dataset, table.frame.iloc[rows]) if callable(observed) else observed
    if isinstance(given, xarray.DataArray) and state.member in given.dims:
        given = given.transpose(state.member, ...)
    given = np.asarray(members_first(given))
    if given.ndim == 2 and len(given) == state.dataset.sizes[state.member]:
        given = given[state.members]
    wanted = np.where(located.status[rows] == USED, 0, np.nan)
    found = np.full((len(state.members), len(located.status)), np.nan)
    found[:, rows] = checked_predictions("observed", given, len(found), wanted) + wanted
    return found


def as_operator(located: Located, batch: Batch, observed: Any) -> Callable[[Array], Array]:
    """The user's function of a Dataset, as one of a flat ensemble."""

    def operator(flat: Array) -> Array:
        dataset = located.state.labelled(located.state.unpack(flat))
        return batch.combined(own_observed(located, batch.all_rows, observed, dataset))

    return operator


def analyze(
    located: Located, observed: Any, context: Context, report: MutableMapping[str, Any] | None
) -> xarray.Dataset:
    state, everything = located.state, np.arange(len(located.status))
    batch = Batch(located, everything)

    def seen(targets: list[Array]) -> Array:
        if observed is None:
            return located.observed(targets)
        return own_observed(located, everything, observed, state.labelled(targets))

    forecast = seen(state.sources())
    targets, view, clipped = _update(located, batch, observed, batch.combined(forecast), context)
    if report is None:
        warn_of_losses(located)
        return state.labelled(targets)
    feedback = Feedback(located)
    feedback.note("forecast", everything, forecast)
    if observed is None or callable(observed):
        feedback.note("analysis", everything, seen(targets))
    if view:
        feedback.note_rejections(batch, view)
    spreads = (
        np.array([own.spread(v) for own, v in zip(state.fields, arrays)])
        for arrays in (state.sources(), targets)
    )
    figures = summary(view, next(spreads), next(spreads), clipped)
    figures |= {
        "variables": dict(zip(state.names, figures["variables"])),
        "missing": int((located.status == MISSING).sum()),
    }
    report.update(figures | feedback.report())
    return state.labelled(targets)


def _update(
    located: Located, batch: Batch, observed: Any, forecast: Array, context: Context
) -> tuple[list[Array], Sight | None, int]:
    """The new arrays, the view of the observations, and the count of clipped values."""
    state, method, mesh = located.state, located.state.method, located.state.mesh
    network = batch.sites(as_operator(located, batch, observed) if callable(observed) else None)
    if not mesh.parameters and method._streams(network):
        sight = Sight(len(forecast), None, network, method.outlier_threshold)
        targets, clipped = state.streamed(
            method._digest(mesh.periods, sight, forecast, batch.values)
        )
        return targets, sight, clipped
    if observed is None:
        network.operator = batch.averaging @ located.operator()
    elif not callable(observed):
        network.observed = forecast
    flat = state.pack(state.sources())
    analysis = method._analysis(len(flat), mesh, flat.dtype, context)
    analysis.run(flat, flat, network, batch.values)
    return state.unpack(flat), analysis.view, analysis.clipped
