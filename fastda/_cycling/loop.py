"""The cycle loop: the only one, beneath twins, real observations, stored runs and sweeps."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastda_kernels.innovations import STATISTICS
from fastda_kernels.jit import Array

from .._analysis.context import Context
from .._analysis.forecast import Forecast
from .._analysis.noise import Noise
from .._filters.base import Filter
from .._formats.npz import Stored
from .._geometry.mesh import Geometry
from .._models.base import Model
from .feeding.sources import Source, Twin
from .randomness import first_moment, stream

# "worst" is for a state of several variables: how near the worst of them is to counting as lost.
# The smoothed figures are those of the cycle `lag` before.
LATER_COLUMNS = "worst", "smoothed_rmse", "smoothed_spread"
COLUMNS = (*STATISTICS, "crps", "time", *LATER_COLUMNS)
_TIME = COLUMNS.index("time")

# observer(cycle, ensemble, truth or None, its row of the table), called after each analysis
Observer = Callable[[int, Array, Array | None, Array], None]


class Rider(Protocol):
    """What else goes into the loop's checkpoints."""

    def stored(self, elapsed: int) -> Stored: ...

    def restore(self, state: Stored, elapsed: int) -> None: ...


class Loop:
    """A run in progress. It takes over `ensemble`, which is (members, size)."""

    def __init__(
        self,
        model: Model,
        method: Filter,
        ensemble: Array,
        grid: Geometry,
        source: Source,
        noise: Noise | None,
        seed: int,
        static: Array | None = None,
    ) -> None:
        self.program = model._program
        self.ensemble, self.grid, self.source = ensemble, grid, source
        self.cycle = self._elapsed = 0
        self.observers: list[Observer] = []
        self.rider: Rider | None = None
        self.table = np.empty((0, len(COLUMNS)))
        own = {name: stream(seed, name) for name in ("filter", "model_noise")}
        self._streams = own | source.streams
        self.dt = model.dt
        # Two buffers take turns, so that the last good posterior outlives a blow-up.
        self.spare = np.empty_like(ensemble)
        members, dtype = len(ensemble), ensemble.dtype
        self._forecast = Forecast(
            model, members, dtype, first_moment(seed, "model", model.dt), noise, own["model_noise"]
        )
        context = Context(own["filter"])
        context.static = static
        self.analysis = method._analysis(members, grid, dtype, context)
        self.analysis.watchful = not isinstance(source, Twin)

    @property
    def model_steps(self) -> int:
        return self._forecast.steps

    @property
    def elapsed(self) -> int:
        """The steps since the start."""
        return self._elapsed

    def advance(self, count: int) -> None:
        """Run up to `count` cycles. `table` has a row for each finished, even after an error."""
        self.table = np.empty((0, len(COLUMNS)))
        items, truth = self.source.take(count)
        table = np.full((count, len(COLUMNS)), np.nan)
        analysis, forecast, observers = self.analysis, self._forecast, self.observers
        cycle, current, spare = analysis.cycle, self.ensemble, self.spare
        moment, elapsed = forecast.moment, self._elapsed
        lengths: list[int] = []
        done = 0
        try:
            for steps, network, values in items:
                moment.cycle, moment.elapsed = self.cycle + done, elapsed
                forecast.window = network.window
                cycle(forecast, current, spare, steps, network, values)
                current, spare = spare, current
                analysis.summarize(table, truth, done)
                for observer in observers:
                    state = truth[done] if len(truth) else None
                    observer(self.cycle + done + 1, current, state, table[done])
                lengths.append(steps)
                done, elapsed = done + 1, elapsed + steps
        finally:
            self.ensemble, self.spare, self.table = current, spare, table[:done]
            self.table[:, _TIME] = (self._elapsed + np.cumsum(lengths[:done])) * self.dt
            self._elapsed = elapsed
            self.cycle += done

    def state(self) -> Stored:
        """Everything needed to go on, as arrays and as values that JSON can hold."""
        memory = self.analysis.context.memory
        return {
            "cycle": self.cycle,
            "elapsed_steps": self._elapsed,
            "model_steps": self._forecast.steps,
            "clipped": self.analysis.clipped,
            "ensemble": self.ensemble,
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
            **{f"memory.{name}": array for name, array in memory.items()},
            **self.source.state(),
            **(self.rider.stored(self._elapsed) if self.rider else {}),
            **(self.program.stored() if self.program else {}),
        }

    def restore(self, state: Stored) -> None:
        """Go on from `state`; the loop must have been made with its ensemble."""
        self.cycle, self._elapsed = state["cycle"], state["elapsed_steps"]
        self._forecast.steps, self.analysis.clipped = state["model_steps"], state.get("clipped", 0)
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
        for name, array in state.items():
            if name.startswith("memory."):
                self.analysis.context.memory[name.removeprefix("memory.")] = array
        self.source.restore(state, self.cycle)
        if self.program:
            self.program.restore(state)
        if self.rider:
            self.rider.restore(state, self._elapsed)
