"""Where a run's observations come from: a simulated truth, or the user."""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import Forecast
from .._errors import DivergenceError
from .._geometry import placement
from .._geometry.network import Network
from .._grid import Grid
from .._models.base import Model
from .._observations import Observations, checked_observations, whole_steps
from .randomness import first_moment, stream

# The steps to forecast, then the observations to assimilate.
Item: TypeAlias = tuple[int, Network, Array]


class Source(Protocol):
    streams: dict[str, np.random.Generator]

    @property
    def typical_error(self) -> float:
        """The median error of the latest observations."""

    def take(self, count: int) -> tuple[Iterable[Item], Array]:
        """Up to `count` cycles and a row of truth for each, if there is one; none at the end."""

    def state(self) -> dict[str, Any]:
        """What `restore` needs, besides the streams."""

    def restore(self, state: dict[str, Any], cycle: int) -> None: ...


class Twin:
    """A free run of the model, observed with Gaussian errors.

    It works a block of cycles at a time, which keeps Python out of the way. The numbers do not
    depend on where the blocks end.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        truth: Array,
        template: Observations,
        steps: int,
        noise: Array | None,
        seed: int,
    ) -> None:
        self._truth, self._network, self._steps = truth.ravel(), template._network, steps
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
            truth = truth[: np.isfinite(truth).all(axis=1).argmin()]
            if not len(truth):
                raise DivergenceError("the truth itself is not finite; try a shorter time step")
        self._truth, self._cycle = truth[-1], self._cycle + len(truth)
        values = self.streams["observations"].standard_normal((len(truth), len(self._network.std)))
        values *= self._network.std
        values += truth.take(self._indices, axis=1)
        return zip(itertools.repeat(self._steps), itertools.repeat(self._network), values), truth

    def state(self) -> dict[str, Any]:
        return {"truth": self._truth}

    def restore(self, state: dict[str, Any], cycle: int) -> None:
        self._truth, self._cycle = state["truth"], cycle


class Feed:
    """The user's observations, read one at a time and never ahead."""

    def __init__(
        self, observations: Any, truth: Any, grid: Grid, steps: int | None, dt: float
    ) -> None:
        if isinstance(observations, Observations) or not isinstance(observations, Iterable):
            raise TypeError(
                "observations must be an iterable of fastda.Observations, one for each cycle; "
                f"got {type(observations).__name__}"
            )
        self._observations: Iterator[Any] = iter(observations)
        self._truth: Iterator[Any] | None = None if truth is None else iter(truth)
        self._grid, self._steps, self._dt = grid, steps, dt
        self._cycle = self._elapsed = self._checksum = 0
        self._latest = self._empty = Observations([])
        self.streams: dict[str, np.random.Generator] = {}

    @property
    def typical_error(self) -> float:
        errors = self._latest.std[~np.isnan(self._latest.values)]
        return float(np.median(errors)) if len(errors) else 0.0

    def take(self, count: int) -> tuple[Iterable[Item], Array]:
        truth = np.empty((0 if self._truth is None else count, self._grid.size))
        return self._items(count, truth), truth

    def _items(self, count: int, truth: Array) -> Iterator[Item]:
        for i, given in enumerate(itertools.islice(self._observations, count)):
            self._cycle += 1
            name = f"observations of cycle {self._cycle}"
            observations = self._empty if given is None else checked_observations(given, name)
            if observations._network.observed is not None:
                raise ValueError(
                    f"{name}: an observed ensemble cannot be known before the forecast; "
                    "give an operator function, or call analyze in a loop of your own"
                )
            steps = self._steps_to(observations, name)
            self._elapsed += steps
            if len(observations._values):
                self._latest = observations
            self._checksum = zlib.crc32(observations._values.data, self._checksum)
            if self._truth is not None:
                truth[i] = self._next_truth(self._truth)
            yield steps, observations._network, observations._values

    def _steps_to(self, observations: Observations, name: str) -> int:
        time, dt = observations.time, self._dt
        if time is None:
            steps = self._steps if observations.steps is None else observations.steps
            if steps is None:
                raise ValueError(f"{name} have no time: give steps, to them or to the run")
            return steps
        total, whole = whole_steps(time, dt)
        if not whole:
            raise ValueError(f"{name}: time {time:g} is not a whole number of steps of {dt:g}")
        if total < self._elapsed:
            raise ValueError(f"{name}: time {time:g} is before the last, {self._elapsed * dt:g}")
        return int(total) - self._elapsed

    def _next_truth(self, truth: Iterator[Any]) -> Array:
        given = next(truth, None)
        if given is None:
            raise ValueError(
                f"truth must have a state for each cycle, but ends at {self._cycle - 1}"
            )
        state = _checks.finite("truth", _checks.floats("truth", given))
        if state.shape not in (self._grid.shape, (self._grid.size,)):
            raise ValueError(f"truth must be states of shape {self._grid.shape}, got {state.shape}")
        return state.ravel()

    def state(self) -> dict[str, Any]:
        return {"observations_checksum": self._checksum}

    def restore(self, state: dict[str, Any], cycle: int) -> None:
        for _ in range(cycle):
            list(self.take(1)[0])
        if self._cycle != cycle or self._checksum != state["observations_checksum"]:
            raise ValueError(
                f"observations must start with the same {cycle} cycles that the run has already "
                "assimilated; give them all again, from the first"
            )
