"""Where a run's observations come from: a simulated truth, or the user."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from ... import _checks
from ..._analysis.forecast import Forecast
from ..._analysis.noise import Noise
from ..._errors import DivergenceError
from ..._formats.npz import Stored
from ..._geometry import placement
from ..._geometry.joining import windowed
from ..._grid import Grid
from ..._models.base import Model
from ..._observations import Observations
from ..randomness import first_moment, stream
from ..storage.settings import Settings
from .listed_cycles import Item, Schedule


def other_observations(cycles: int) -> ValueError:
    """The error for a run that is resumed with observations that differ from those it has used."""
    return ValueError(
        f"observations must start with the same {cycles} cycles that the run has already "
        "assimilated; give them all again, from the first cycle"
    )


def too_few_truths(count: int) -> ValueError:
    return ValueError(f"truth must have a state for each cycle, but ends at cycle {count}")


class Source(Protocol):
    streams: dict[str, np.random.Generator]

    @property
    def typical_error(self) -> float:
        """The median error of the latest observations."""

    @property
    def unused(self) -> tuple[int, int]:
        """How many values were before the start, and how many after the last cycle so far."""

    @property
    def is_exhausted(self) -> bool: ...

    def take(self, count: int) -> tuple[Iterable[Item], Array]:
        """Up to `count` cycles, and the truth of each if known. Empty when none are left."""

    def state(self) -> Stored:
        """What `restore` needs, besides the streams."""

    def restore(self, state: Stored, cycle: int) -> None: ...


class Twin:
    """A nature run of the model, observed with Gaussian errors.

    It makes a block of cycles at a time, to save Python overhead. The numbers do not depend on
    where the blocks end, or on how many observation times make a cycle.
    """

    unused, is_exhausted = (0, 0), False

    def __init__(
        self,
        model: Model,
        grid: Grid,
        truth: Array,
        template: Observations,
        noise: Noise | None,
        settings: Settings,
    ) -> None:
        assert settings.steps
        steps = settings.steps
        seed = settings.seed
        self._every = settings.analyze_every or settings.steps
        self._truth, self._network, self._steps = truth.ravel(), template._network, steps
        self._looks, self._window = self._every // steps, self._network
        if self._looks > 1:
            one = self._network, template._values
            timed = [(step, one) for step in range(steps, self._every + 1, steps)]
            self._window = windowed(timed, grid, self._every)[0]
        self._indices: Any = placement.flat_indices(self._network, grid)
        self.streams = {name: stream(seed, name) for name in ("observations", "truth_noise")}
        self._moment = moment = first_moment(seed, "true_model", model.dt)
        self._follow = model._trajectory(moment)
        self._noisy = Forecast(
            model, 1, _checks.FLOAT64, moment, noise, self.streams["truth_noise"]
        )
        self._cycle = 0

    @property
    def typical_error(self) -> float:
        return float(np.median(self._network.std))

    def take(self, count: int) -> tuple[Iterable[Item], Array]:
        count *= self._looks
        states = np.empty((count + 1, self._truth.size))
        states[0] = self._truth
        self._moment.cycle, self._moment.elapsed = self._cycle, self._cycle * self._steps
        if self._noisy.noisy:
            states[1:] = np.nan
            for i in range(count):
                if self._noisy.advance(states[i : i + 1], states[i + 1 : i + 2], self._steps):
                    break
                self._moment.move_on(self._steps)
        else:
            self._follow(states, self._steps)
        truth = states[1:]
        if not all_finite(truth):  # give the good cycles now, and fail at the next call
            truth = truth[: np.isfinite(truth).all(axis=1).argmin() // self._looks * self._looks]
            if not len(truth):
                raise DivergenceError("the truth itself is not finite; try a shorter time step")
        self._truth, self._cycle = truth[-1], self._cycle + len(truth)
        values = self.streams["observations"].standard_normal((len(truth), len(self._network.std)))
        values *= self._network.std
        values += truth.take(self._indices, axis=1)
        each = values.reshape(len(truth) // self._looks, -1)
        items = zip(itertools.repeat(self._every), itertools.repeat(self._window), each)
        return items, np.ascontiguousarray(truth[self._looks - 1 :: self._looks])

    def state(self) -> Stored:
        return {"truth": self._truth}

    def restore(self, state: Stored, cycle: int) -> None:
        self._truth, self._cycle = state["truth"], cycle * self._looks


class Feed:
    """The user's observations, and their truth if they have one."""

    def __init__(self, schedule: Schedule, truth: Iterable[object] | None) -> None:
        self._schedule, self._grid = schedule, schedule.grid
        self._truth: Iterator[object] | None = None if truth is None else iter(truth)
        self._cycle = self._checksum = 0
        self._latest = np.empty(0), np.empty(0)
        self.listener: Callable[[Array], None] | None = None  # is given the values of each cycle
        self.streams: dict[str, np.random.Generator] = {}

    @property
    def typical_error(self) -> float:
        errors = self._latest[0][~np.isnan(self._latest[1])]
        return float(np.median(errors)) if len(errors) else 0.0

    @property
    def unused(self) -> tuple[int, int]:
        return self._schedule.before_start, self._schedule.after_end

    @property
    def before_start(self) -> int:
        return self._schedule.before_start

    @property
    def is_exhausted(self) -> bool:
        return self._schedule.is_exhausted

    def take(self, count: int) -> tuple[Iterable[Item], Array]:
        truth = np.empty((0 if self._truth is None else count, self._grid.size))
        return self._items(count, truth), truth

    def _items(self, count: int, truth: Array) -> Iterator[Item]:
        for i, (steps, network, values) in enumerate(itertools.islice(self._schedule.items, count)):
            self._cycle += 1
            if len(values):
                self._latest = network.std, values
            self._checksum = zlib.crc32(values.data, self._checksum)
            if self._truth is not None:
                truth[i] = self._next_truth(self._truth)
            if self.listener:
                self.listener(values)
            yield steps, network, values

    def _next_truth(self, truth: Iterator[object]) -> Array:
        given = next(truth, None)
        if given is None:
            raise too_few_truths(self._cycle - 1)
        state = _checks.finite("truth", _checks.floats("truth", given))
        if state.shape not in (self._grid.shape, (self._grid.size,)):
            raise ValueError(f"truth must be states of shape {self._grid.shape}, got {state.shape}")
        return state.ravel()

    def state(self) -> Stored:
        return {"observations_checksum": self._checksum}

    def restore(self, state: Stored, cycle: int) -> None:
        for _ in range(cycle):
            list(self.take(1)[0])
        if self._cycle != cycle or self._checksum != state["observations_checksum"]:
            raise other_observations(cycle)
