"""The observed ensemble with no analysis: for withheld observations, and for scores."""

import copy
import dataclasses
from collections.abc import Iterable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._ensemble import asking
from .._ensemble.numbered import Numbered
from .._ensemble.roles import members_in
from .._ensemble.spec import StateSpec
from .._ensemble.stores.base import EnsembleStore, Need
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observed
from .._obs.statuses import USED
from .._obs.table import ObsTable
from .first_pass import FirstPass


def understand(state: Numbered, table: ObsTable, names: Iterable[str] = ()) -> StateSpec:
    """A `StateSpec` with the table's variables and `names`, whatever their spread.

    `state` is not changed, and may have a single member. No filter's options apply.
    """
    kinds = [*table.kind_names, *names]
    config, dataset = FilterConfig(), asking.with_asked(state.dataset, state.spare, kinds)
    layout = state.layout
    if not members_in(dataset, layout) and state.spare:
        dataset = asking.with_asked(dataset, state.spare, asking.largest(state.spare))
    wanted, listed = asking.wanted(config, kinds, table.numbers), asking.asked_for(config, kinds)
    layout = dataclasses.replace(layout, average=False)
    spec = StateSpec(dataset, layout, config, table.hints, wanted=wanted, listed=listed)
    spec.fewest_members = 1
    return spec


def observed_ensemble(
    store: EnsembleStore, spec: StateSpec, table: ObsTable, observed: Observed | None
) -> tuple[Located, Array]:
    """The located table, and (members, observations) with NaN for those that cannot be used."""
    spec = copy.copy(spec)
    need = Need(spec, len(table.values))
    first_pass = store.read(need, lambda blocks: FirstPass(spec, table, observed, blocks))
    seen = first_pass.take_forecast()
    seen[:, first_pass.located.status != USED] = np.nan
    return first_pass.located, seen
