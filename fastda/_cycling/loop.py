"""The cycle on plain arrays, with preallocated buffers: for twin experiments and `Observations`."""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.context import Context, of_the_observations
from .._analysis.forecast import Forecast
from .._analysis.noise import Noise
from .._filters.base import Filter
from .._formats.npz import Stored
from .._grid import Grid
from .._models.base import Model
from .._obs.quality.of_arrays import ArrayScreening
from .columns import COLUMNS
from .cycles import Cycles
from .feeding.sources import Source, Twin
from .randomness import first_moment, stream
from .storage.checkpoint import memory_in
from .storage.settings import Settings
from .verifying.of_arrays import ArrayVerifier

_TIME = COLUMNS.index("time")

# observer(cycle, ensemble, truth or None, its row of the table), called after each analysis
Observer = Callable[[int, Array, Array | None, Array], None]


class Loop(Cycles):
    """A run in progress. It takes over `ensemble`, which is (members, size)."""

    def __init__(
        self,
        model: Model,
        method: Filter,
        ensemble: Array,
        grid: Grid,
        source: Source,
        noise: Noise | None,
        settings: Settings,
        static: Array | None = None,
    ) -> None:
        self.program, seed = model._program, settings.seed
        self.ensemble, self.grid, self.source = ensemble, grid, source
        self.observers: list[Observer] = []
        own = {name: stream(seed, name) for name in ("filter", "model_noise")}
        self._streams = own | source.streams
        self.dt, self.size = model.dt, grid.size
        # Two buffers take turns, so that the last good posterior outlives a blow-up.
        self.spare = np.empty_like(ensemble)
        members, dtype = len(ensemble), ensemble.dtype
        self._forecast = Forecast(
            model, members, dtype, first_moment(seed, "model", model.dt), noise, own["model_noise"]
        )
        self.moment = self._forecast.moment
        context = Context(own["filter"])
        context.static = static
        self.analysis = method._analysis(members, grid, dtype, context)
        self.analysis.watchful = not isinstance(source, Twin)
        self.screening: ArrayScreening | None = None
        if self.analysis.config.screens:
            self.screening = ArrayScreening(self.analysis.config, grid, context)
            self.analysis.screen = self.screening
            self.observers.append(self._learn_of_the_observations)
        self.verifier: ArrayVerifier | None = None
        if settings.leads or settings.free_run or settings.withhold:
            spreading, drawn = slice(int(self.analysis.config.control), None), own["model_noise"]
            self.verifier = ArrayVerifier(settings, model, grid, (noise, drawn), spreading)
            self.scores, self._forecast.watcher = self.verifier.scores, self.verifier.note

    def _learn_of_the_observations(
        self, cycle: int, ensemble: Array, truth: Array | None, row: Array
    ) -> None:
        assert self.screening
        self.screening.learn(ensemble, self.analysis.view)
        row[COLUMNS.index("rejected")] += self.screening.found.rejected.sum()

    @property
    def model_steps(self) -> int:
        return self._forecast.steps

    @property
    def typical_error(self) -> float:
        return self.source.typical_error

    @property
    def is_exhausted(self) -> bool:
        return self.source.is_exhausted

    def posterior(self, for_a_callback: bool) -> Array:
        ensemble = self.ensemble.reshape(-1, *self.grid.shape)
        if for_a_callback:
            ensemble = ensemble.copy()
            ensemble.flags.writeable = False  # a change would have no effect, so let it fail
        return ensemble

    def figures(self) -> Stored:
        figures = {"model_steps": self.model_steps, "clipped": self.analysis.clipped}
        unused: Stored = dict(zip(("before_start", "after_end"), self.source.unused))
        unused |= {"_learnt": of_the_observations(self.analysis.context.memory)}
        return figures | unused | self.analysis.chosen_halfwidths

    def advance(self, count: int) -> None:
        self.table = np.empty((0, len(COLUMNS)))
        items, truth = self.source.take(count)
        table = np.full((count, len(COLUMNS)), np.nan)
        analysis, forecast, observers = self.analysis, self._forecast, self.observers
        cycle, current, spare = analysis.cycle, self.ensemble, self.spare
        moment, elapsed, verifier = forecast.moment, self.elapsed, self.verifier
        lengths: list[int] = []
        done = 0
        try:
            for steps, network, values in items:
                moment.cycle, moment.elapsed = self.cycle + done, elapsed
                if verifier:
                    when = moment.cycle + 1, elapsed, steps
                    network, values = verifier.split(*when, network, values)
                forecast.window = network.window
                cycle(forecast, current, spare, steps, network, values)
                if verifier:
                    verifier.finish(current, spare)
                current, spare = spare, current
                analysis.summarize(table, truth, done)
                for observer in observers:
                    state = truth[done] if len(truth) else None
                    observer(self.cycle + done + 1, current, state, table[done])
                lengths.append(steps)
                done, elapsed = done + 1, elapsed + steps
        finally:
            self.ensemble, self.spare, self.table = current, spare, table[:done]
            self.table[:, _TIME] = (self.elapsed + np.cumsum(lengths[:done])) * self.dt
            self.elapsed = elapsed
            self.cycle += done

    def state(self) -> Stored:
        memory = self.analysis.context.memory
        return {
            "cycle": self.cycle,
            "elapsed_steps": self.elapsed,
            "model_steps": self._forecast.steps,
            "clipped": self.analysis.clipped,
            "ensemble": self.ensemble,
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
            **{f"memory.{name}": array for name, array in memory.items()},
            **self.source.state(),
            **(self.program.stored() if self.program else {}),
            **(self.verifier.state() if self.verifier else {}),
        }

    def restore(self, state: Stored) -> None:
        self.cycle, self.elapsed = state["cycle"], state["elapsed_steps"]
        self._forecast.steps, self.analysis.clipped = state["model_steps"], state.get("clipped", 0)
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
        self.analysis.context.memory.update(memory_in(state))
        self.source.restore(state, self.cycle)
        if self.program:
            self.program.restore(state)
        if self.verifier:
            self.verifier.restore(state)
