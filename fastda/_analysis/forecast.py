"""A model bound to one run's ensemble, with optional noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._errors import forecast_blew_up
from .._geometry import placement
from .._geometry.mesh import Geometry
from .._geometry.network import Network, Window
from .noise import Noise

# stepper(states, out, steps) fills `out`, and is truthy if a member blew up. Both arrays are
# (members, size), C-ordered and distinct.
Stepper: TypeAlias = Callable[[Array, Array, int], int]


@dataclass(slots=True)
class Moment:
    """When a forecast starts, and its random numbers. Both are the same on each pass of a cycle."""

    dt: float
    entropy: Callable[..., np.random.Generator]  # a fresh one for each cycle, and piece of one
    cycle: int = 0  # those before this one
    elapsed: int = 0  # time steps
    origin: float = 0.0
    piece: int = 0  # the steps of this cycle that came before

    @property
    def time(self) -> float:
        return self.origin + self.elapsed * self.dt

    @property
    def rng(self) -> np.random.Generator:
        return self.entropy(self.cycle, self.piece) if self.piece else self.entropy(self.cycle)

    def move_on(self, steps: int) -> None:
        self.cycle += 1
        self.elapsed += steps


class Forecaster(Protocol):
    """What is needed of a model."""

    @property
    def _asks(self) -> frozenset[str]: ...

    @property
    def _is_ours(self) -> bool: ...

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper: ...


class WindowSampling(NamedTuple):
    """The observations that a forecast samples on its way through a window.

    `noise` will be added at the window's end. Each observation time gets its share of it.
    """

    network: Network
    values: Array
    grid: Geometry
    noise: Array | None = None
    is_plain: bool = False  # whether it is just the model's forecast from the last analysis


class Forecast:
    """A model bound to a run. `advance` is a stepper that adds the noise; `step` does not.

    Their caller counts the time steps in `steps`, and moves the `moment` on.
    """

    def __init__(
        self,
        model: Forecaster,
        members: int,
        dtype: np.dtype[np.floating],
        moment: Moment,
        noise: Noise | None,
        rng: np.random.Generator,
    ) -> None:
        self.moment, self.steps = moment, 0
        self.noisy, self.draws_its_own = noise is not None, "rng" in model._asks
        self.known_to_repeat = model._is_ours
        self.advance = self.step = step = model._stepper(members, dtype, moment)
        self.window: Window | None = None  # of the current cycle
        # Called at each observation time of a plain forecast, with the step and the members.
        self.watcher: Callable[[int, Array], None] | None = None
        self._noise, self._rng, self._drawn = noise, rng, 0.0

        def advance(states: Array, out: Array, steps: int) -> int:
            failed, values = step(states, out, steps), self.draw(states, steps)
            out += values
            if noise and noise.variances is None:
                self._drawn += values.var(axis=0)
            return failed

        if noise:
            self.advance = advance

    def draw(self, states: Array, steps: int) -> Array:
        assert self._noise
        return self._noise.draw(states, steps, self._rng)

    def added_variance(self, steps: int) -> Array | float:
        """The variance of the noise that `advance` added in the cycle just forecast."""
        assert self._noise
        drawn, self._drawn = self._drawn, 0.0
        return drawn if self._noise.variances is None else self._noise.variances * steps

    def without_noise(self, states: Array, out: Array, steps: int) -> Array:
        self.steps += steps
        if self._in_pieces(self.step, states, out, steps, lambda number: None):
            raise forecast_blew_up(out)
        return out

    def _in_pieces(
        self, step: Stepper, states: Array, out: Array, steps: int, visit: Callable[[int], None]
    ) -> int:
        """Forecast, and call `visit(number)` at each of the window's stops, with `out` filled."""
        if self.window is None:
            return step(states, out, steps)
        moment, start, done = self.moment, self.moment.elapsed, 0
        stops = [stop.step for stop in self.window.stops]
        out[...] = states
        try:
            for number, stop in enumerate([*stops, steps]):
                moment.elapsed, moment.piece = start + done, done
                if stop > done and step(out.copy(), out, stop - done):
                    return 1
                if number < len(stops):
                    visit(number)
                done = stop
        finally:
            moment.elapsed, moment.piece = start, 0
        return 0

    def observing(
        self, step: Stepper, states: Array, out: Array, steps: int, at: WindowSampling
    ) -> None:
        """Forecast through a window, observe at each stop, and set the window's `offsets`."""
        network, values, grid, noise, _ = at
        window, seen = network.window, np.empty((len(states), len(values)))
        assert window

        def read(own: Network, rows: Array | slice, share: float) -> Array:
            members = out if noise is None else out + share * noise
            return placement.read(own, grid, members, values[rows])

        def visit(number: int) -> None:
            stop = window.stops[number]
            seen[:, stop.rows] = read(stop.network, stop.rows, stop.step / steps)
            if self.watcher and at.is_plain:
                self.watcher(stop.step, out)

        self.steps += steps
        if self._in_pieces(step, states, out, steps, visit):
            raise forecast_blew_up(out)
        window.offsets = seen - read(network, slice(None), 1)
