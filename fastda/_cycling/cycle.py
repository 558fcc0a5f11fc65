"""The cycle on a Dataset or on files: a forecast, and then the single analysis."""

import itertools
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.analysis import Analysis
from .._analysis.context import of_the_observations
from .._analysis.report import Innovations
from .._ensemble.packing import State, matched
from .._ensemble.spec import StateSpec
from .._ensemble.stores.base import EnsembleStore
from .._formats.npz import Stored
from .._obs.statuses import EARLY, GROSS, LATE, USED
from .._obs.table import ObsTable
from .._obs.verification.scores import Scores
from .._pipeline import steps as the_analysis
from .._pipeline.account import Account
from .._pipeline.first_pass import FirstPass
from .._pipeline.request import Request
from .._system.log import log, phase
from . import noise
from .columns import COLUMNS
from .cycles import Cycles
from .feeding.sources import other_observations, too_few_truths
from .forecasting import state_of
from .holding import Holder
from .iterating import Iterating
from .preparing import Setup
from .randomness import first_moment, stream
from .storage.checkpoint import memory_in
from .storage.directory import Directory
from .storage.settings import Settings
from .verifying.of_datasets import DatasetVerifier
from .verifying.verifier import Window


class Cycle(Cycles):
    """A run in progress. `store` has the last analysis, and `forecast` its background."""

    def __init__(self, setup: Setup, settings: Settings, holder: Holder) -> None:
        self.setup, self._settings, self._holder = setup, settings, holder
        self.labels = holder.labels
        self.store, self.spec, self.feedback = setup.store, setup.spec, setup.feedback
        self.forecaster, self.program = holder.forecaster, holder.forecaster.program
        self.forecaster.warns_of_drying = not setup.feedback.partly_missing
        self.dt, self.checkpoints_kept = setup.clock.dt, holder.checkpoints_kept
        self.size = (
            sum(self.spec.dataset[n].size for n in self.spec.names)
            // self.spec.dataset.sizes[self.spec.member]
        )
        self._streams = {name: stream(settings.seed, name) for name in ("filter", "model_noise")}
        self._moment = first_moment(settings.seed, "model", self.dt)
        given = settings.model_noise
        self._noise = given and noise.DatasetNoise(given, self._streams["model_noise"])
        self.verifier: DatasetVerifier | None = None
        if settings.leads or settings.free_run or setup.table.withheld.any():
            self.verifier = DatasetVerifier(settings, setup, holder, self._streams["model_noise"])
        self.scores: Scores = self.verifier.scores if self.verifier else Scores()
        truth = setup.problem.truth
        self._truths: Iterator[object] | None = None if truth is None else iter(truth)
        self._model_steps = self._clipped = self._checksum = 0
        self._errors, self._is_watchful = np.empty(0), True
        self.forecast: EnsembleStore | None = None
        self.influence: xarray.Dataset | None = None
        self._chosen: dict[str, float | str] = {}
        # The recorder and the writer of the outputs set these.
        self.observer: Callable[[Account, xarray.Dataset | None, Array], None] | None = None
        self.smoother: Callable[[Analysis, State], None] | None = None
        self.keeps_forecasts = self.may_end_anywhere = False

    def advance(self, count: int) -> None:
        table, done = np.full((count, len(COLUMNS)), np.nan), 0
        try:
            for row in table[: self.setup.windows.count - self.cycle]:
                with phase(f"cycle {self.cycle + 1}"):
                    self._one(row)
                done += 1
        finally:
            self.table = table[:done]

    def _one(self, row: Array) -> None:
        cycle, setup, truth = self.cycle + 1, self.setup, self._next_truth()
        steps, whole, start = setup.windows.steps(cycle), self._window(cycle), self.store
        table, verifier = whole.assimilated(), self.verifier
        log.info("cycle %d has %d model steps and %d observations", cycle, steps, len(table.values))
        self.forecast = None
        self._holder.begin_a_cycle(self.store, verifier.forecasts.values() if verifier else ())
        if verifier:
            rows = setup.rows.subset(whole.rows)
            stops = steps + whole.steps * (~np.isnan(whole.values) & ~whole.flagged)
            window = Window(cycle, self.elapsed, steps, rows, stops)
            verifier.begin_with(window, whole, self.spec)
        self._moment.cycle, self._moment.elapsed = self.cycle, self.elapsed
        into = self._holder.for_an_analysis(cycle)
        if setup.config.iterates:
            request = self._request(self.store, table)
            passes = Iterating(self.store, request, self.forecaster, self._holder.scratch)
            posterior, spent = passes.run(steps, self._moment, self._noise, into)
            account, forecast = passes.account, passes.first_forecast
        else:
            forecast, earlier, added = self._forecast(table, steps)
            request, spent = self._request(forecast, table), steps
            request.earlier, request.noise = earlier, added
            account, posterior = the_analysis.analyze(forecast, request, into)
        forecast.close()
        self.store.close()
        posterior = self._holder.held(posterior)
        self._score(start, posterior, account, whole, table)
        self.store, self.spec, self.forecast = posterior, request.spec, forecast
        self.store.key, self.spec.dataset = self._checksum, state_of(self.store, self.spec)
        self._model_steps, self._clipped = (
            self._model_steps + spent,
            self._clipped + account.clipped,
        )
        self._is_watchful &= not account.saw_gross_error
        self._chosen, self.influence = account.chosen or self._chosen, account.influence
        _summarize(account, (self.elapsed + steps) * self.dt, row)
        if self.observer:
            with phase("recording"):
                self.observer(account, truth, row)
        forecast.close()
        self.forecast = forecast if self.keeps_forecasts else None
        self.cycle, self.elapsed = cycle, self.elapsed + steps

    def _score(
        self,
        start: EnsembleStore,
        posterior: EnsembleStore,
        account: Account,
        whole: ObsTable,
        used: ObsTable,
    ) -> None:
        """Record the scores and feedback. With no verifier, the feedback's moments are scored."""
        feedback, cycle = self.setup.feedback, self.cycle + 1
        if verifier := self.verifier:
            verifier.finish(start, posterior)
            apart, rows = whole.withheld, np.asarray(whole.rows)
            seen = [own[:, apart] for own in verifier.seen]
            status = np.where(np.isnan(seen[0][0]), verifier.status[apart], USED)
            feedback.note_withheld(rows[apart], status, seen)
        else:
            given = self.setup.rows.subset(whole.rows), account.feedback.figures
            self.scores.add_feedback(cycle, self.setup.windows.steps(cycle), *given)
        feedback.take_over(np.asarray(used.rows), account.feedback)

    def _window(self, cycle: int) -> ObsTable:
        table = self.setup.table.subset(self.setup.windows.rows(cycle, cycle))
        self._checksum = zlib.crc32(np.append(table.values, cycle).data, self._checksum)
        if len(errors := table.std[~np.isnan(table.values) & ~table.withheld]):
            self._errors = errors
        return table

    def _next_truth(self) -> xarray.Dataset | None:
        """The next cycle's truth, as an ensemble of one member."""
        if self._truths is None:
            return None
        if (given := next(self._truths, None)) is None:
            raise too_few_truths(self.cycle)
        like, member = self.spec.dataset.isel({self.spec.member: [0]}), self.spec.member
        return like.assign({n: matched(given, n, like, member, "truth") for n in self.spec.names})

    def _understood(self, store: EnsembleStore) -> StateSpec:
        return store.understood_as(self.spec) or self.setup.understood(store)

    def _request(self, store: EnsembleStore, table: ObsTable) -> Request:
        problem, cycle = self.setup.problem, self.cycle + 1
        may_be_last = self.may_end_anywhere or cycle in (
            self._settings.cycles,
            self.setup.windows.count,
        )
        return Request(
            spec=self._understood(store),
            table=table,
            learnt=problem.learnt,
            seed=self._streams["filter"],
            observed=problem.observed,
            influence=problem.influence and may_be_last,
            memory=problem.resources.memory,
            in_a_run=True,
            lag=self._settings.lag or 0,
            watchful=self._is_watchful,
            smoother=self.smoother,
        )

    def _forecast(
        self, table: ObsTable, steps: int
    ) -> tuple[EnsembleStore, tuple[Array, Array] | None, Array | None]:
        """Run the model through a window, stopping at each step that has observations.

        Returns the background, and the `earlier` and `noise` of a `Request`.
        """
        store, moment, stops = self.store, self._moment, steps + table.steps
        rows, seen, added = list[Array](), list[Array](), list[Array]()
        counted = stops[~np.isnan(table.values) & ~table.flagged]
        for begin, end in itertools.pairwise([0, *np.union1d(counted, [steps]).tolist()]):
            if end > begin:
                moment.elapsed, moment.piece = self.elapsed + begin, begin
                given = self.spec, end - begin, moment, self.forecaster, self._noise
                store, variances = self._holder.advanced(store, *given)
                added += [] if variances is None else [variances]
            if self.verifier:
                self.verifier.note(end, store)
            if end < steps:
                rows.append(np.flatnonzero(stops == end))
                seen.append(self._observe(store, table.subset(rows[-1])))
        moment.piece, earlier = 0, (np.concatenate(rows), np.hstack(seen)) if rows else None
        return store, earlier, np.sum(added, axis=0) if added else None

    def _observe(self, store: EnsembleStore, table: ObsTable) -> Array:
        request = self._request(store, table)
        need, given = request.need._replace(whole=None), (request.spec, table, request.observed)
        return store.read(need, lambda blocks: FirstPass(*given, blocks).forecast)

    def posterior(self, for_a_callback: bool) -> object:
        return self._holder.shown(self.store, for_a_callback)

    def figures(self) -> Stored:
        status = self.setup.feedback.at_the_end().status
        return {
            "model_steps": self._model_steps,
            "clipped": self._clipped,
            "before_start": int(np.count_nonzero(status == EARLY)),
            "after_end": int(np.count_nonzero(status == LATE)),
            "_learnt": of_the_observations(self.setup.problem.learnt.memory),
            **self._chosen,
        }

    @property
    def typical_error(self) -> float:
        return float(np.median(self._errors)) if len(self._errors) else 0.0

    @property
    def is_exhausted(self) -> bool:
        return self.cycle >= self.setup.windows.count

    def live_in(self, directory: Directory) -> None:
        super().live_in(directory)
        self._holder.home = directory

    def committed(self) -> None:
        self._holder.committed()

    def settle(self) -> None:
        """Put the first members where the run can use them."""
        self.store = self._holder.first(self.store)
        self.spec = self._understood(self.store)

    def state(self) -> Stored:
        return {
            "cycle": self.cycle,
            "elapsed_steps": self.elapsed,
            "model_steps": self._model_steps,
            "clipped": self._clipped,
            "members": self._holder.stored(self.store, self.cycle) | {"key": self.store.key},
            "variables": self.spec.names,
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
            "rows_checksum": self._checksum,
            "found": self.setup.feedback.found(),
            **{f"memory.{name}": own for name, own in self.setup.problem.learnt.memory.items()},
            **(self.program.stored() if self.program else {}),
            **(self.verifier.state() if self.verifier else {}),
        }

    def restore(self, state: Stored) -> None:
        self.cycle, self.elapsed = state["cycle"], state["elapsed_steps"]
        self._model_steps, self._clipped = state["model_steps"], state.get("clipped", 0)
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
        self.setup.problem.learnt.memory.update(memory_in(state))
        for cycle in range(1, min(self.cycle, self.setup.windows.count) + 1):
            self._window(cycle)
            next(self._truths or iter(()), None)
        if self._checksum != state.get("rows_checksum", self._checksum) or (
            self.cycle > self.setup.windows.count
        ):
            raise other_observations(self.cycle)
        vars(self.setup.feedback).update(state.get("found", {}))
        if self.program:
            self.program.restore(state)
        if self.verifier:
            self.verifier.restore(state)


def _summarize(account: Account, time: float, row: Array) -> None:
    none = np.zeros(0)
    seen = account.innovations[1] if account.innovations else Innovations(*(none,) * 5, None)
    used, (squares, count) = seen.used.sum(), account.variances[1].sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        figures = {
            "spread": np.sqrt(squares / count),
            "innovation": np.sqrt(seen.misfit.sum() / used),
            "expected_innovation": np.sqrt(1 + seen.variance.sum() / used),
            "used": used,
            "rejected": seen.rejected.sum() + np.count_nonzero(account.feedback.status == GROSS),
            "time": time,
        }
    row[list(map(COLUMNS.index, figures))] = list(figures.values())
