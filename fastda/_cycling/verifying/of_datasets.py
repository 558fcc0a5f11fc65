"""The `Verifier` of a run on a Dataset or on files."""

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.spec import StateSpec
from ..._ensemble.stores.base import EnsembleStore
from ..._formats.npz import Stored
from ..._obs.statuses import USED
from ..._obs.table import ObsTable
from ..._pipeline import comparing
from ..._system.log import phase
from ..holding import Holder
from ..noise import DatasetNoise
from ..preparing import Setup
from ..storage.settings import Settings
from .verifier import Verifier, Window


class DatasetVerifier(Verifier[EnsembleStore]):
    """`status` says why an observation of the last window could not be scored, or is USED."""

    def __init__(
        self, settings: Settings, setup: Setup, holder: Holder, noise: np.random.Generator
    ) -> None:
        super().__init__(settings, setup.clock.dt, noise)
        self._setup, self._holder, self._spec = setup, holder, setup.spec
        self.forecaster = holder.forecaster.beside()
        self._added = settings.model_noise and DatasetNoise(settings.model_noise, self._noise)
        self._understood: StateSpec | None = None
        self.cycle = 0  # the cycle that the forecasts have reached

    def begin_with(self, window: Window, table: ObsTable, spec: StateSpec) -> None:
        self.begin(window)
        self._table, self._spec, self.cycle = table, spec, window.cycle
        self.status = np.full(len(table.values), USED, np.int8)

    def finish(self, start: EnsembleStore, analysis: EnsembleStore) -> None:
        with phase("verification"):
            super().finish(start, analysis)
        if program := self.forecaster.program:
            program.tidy()

    def _advance(self, members: EnsembleStore, steps: int) -> EnsembleStore:
        given = self._spec, steps, self._moment, self.forecaster, self._added
        return self._holder.advanced(members, *given)[0]

    def _spec_of(self, store: EnsembleStore) -> StateSpec:
        known = self._understood and store.understood_as(self._understood)
        self._understood = known or comparing.understand(store.state, self._setup.table)
        return self._understood

    def _observe(self, members: EnsembleStore, rows: Array) -> Array:
        if not len(rows):
            return np.empty((len(self._spec.members), 0))[self._spec.spreading]
        given = self._spec_of(members), self._table.subset(rows), self._setup.problem.observed
        located, seen = comparing.observed_ensemble(members, *given)
        members.close()
        self.status[rows] = np.where(self.status[rows] == USED, located.status, self.status[rows])
        return seen[self._spec.spreading]

    def _kept(self, members: EnsembleStore) -> EnsembleStore:
        return self._holder.kept(members, self.cycle)

    def _stored(self, name: str, members: EnsembleStore) -> Stored:
        return {name: self._holder.stored(members, self.cycle) | {"key": members.key}}

    def _restored(self, name: str, state: Stored) -> EnsembleStore:
        self.cycle, store = state["cycle"], self._holder.restored(self._setup.store, state[name])
        store.key = state[name]["key"]
        return store
