"""A single analysis without the withheld observations, which is then verified against them."""

import dataclasses
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.report import Report
from .._ensemble.stores.base import EnsembleStore
from .._obs.feedback import Feedback
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observed, own_observed
from .._obs.verification import of_tables, summary
from .._obs.verification.scores import ANALYSIS, BACKGROUND, Compared, Scores
from . import comparing, steps
from .request import Request


def analyze(
    store: EnsembleStore, request: Request, into: Path | None = None
) -> tuple[Report, EnsembleStore]:
    """As `steps.analyze`, with the account as a report, if the request is for one."""
    table, observed = request.table, request.observed
    if not table.withheld.any():
        account, analysed = steps.analyze(store, request, into)
        return account.report() if request.reports else {}, analysed
    used, apart = np.flatnonzero(~table.withheld), np.flatnonzero(table.withheld)
    spec = comparing.understand(store.state, table, request.spec.names)
    whole = Located(spec, table, observed is not None, run=None)
    if observed is not None and not callable(observed):
        observed = own_observed(whole, np.arange(len(table.values)), observed, spec.dataset, False)
    seen = []
    if request.reports:
        given = store, spec, table.subset(apart), _at(observed, apart)
        located, background = comparing.observed_ensemble(*given)
        seen.append(background)
    own = dataclasses.replace(request, table=table.assimilated(), observed=_at(observed, used))
    account, analysed = steps.analyze(store, own, into)
    if not request.reports:
        return {}, analysed
    if observed is None or callable(observed):
        spec = comparing.understand(analysed.state, table, request.spec.names)
        seen.append(comparing.observed_ensemble(analysed, spec, table.subset(apart), observed)[1])
    seen = [one[request.spec.spreading] for one in seen]
    feedback = Feedback(whole)
    feedback.take_over(used, account.feedback)
    feedback.note_withheld(apart, located.status, seen)
    feedback.dropped, feedback.unused_columns = account.feedback.dropped, located.unused_columns
    scores, rows, rng = (
        Scores(),
        of_tables.of_a_state(whole).subset(apart),
        np.random.default_rng(0),
    )
    for kind, one in zip((BACKGROUND, ANALYSIS), seen):
        scores.add(1, kind, -1, rows, Compared.of_members(one, rows, rng))
    report = account.report() | feedback.report(account.partly_missing)
    return report | {"verification": summary.table(scores)}, analysed


def _at(observed: Observed | None, rows: Array) -> Observed | None:
    return observed if observed is None or callable(observed) else np.asarray(observed)[:, rows]
