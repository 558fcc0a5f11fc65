"""What all models share."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import Moment, Stepper
from .._errors import forecast_blew_up
from .._grid import Grid, member_axis, with_members_first
from .._system import cache

if TYPE_CHECKING:
    from .program.forecasts import Forecasts


class Model:
    """A model on a grid, with a time step of `dt`."""

    grid: Grid
    dt: float
    _program: "Forecasts | None" = None  # set if the model is an ExternalModel

    @property
    def _is_ours(self) -> bool:
        """Whether it is built in, and so is known to depend on nothing but the state."""
        return isinstance(self, BuiltinModel)

    @property
    def _asks(self) -> frozenset[str]:
        """Which of ``time`` and ``rng`` it wants."""
        return frozenset()

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        """A stepper for one thread's use, which may own scratch space."""
        raise NotImplementedError

    def _trajectory(self, moment: Moment) -> Callable[[Array, int], None]:
        """A function that fills each float64 row after the first with the last, `steps` later."""
        step = self._stepper(1, _checks.FLOAT64, moment)

        def follow(states: Array, steps: int) -> None:
            for i in range(1, len(states)):
                if step(states[i - 1 : i], states[i : i + 1], steps):
                    states[i:] = np.nan
                    return
                moment.move_on(steps)

        return follow

    def _rows(self, name: str, states: Array) -> Array:
        """One state or an ensemble, checked, with a flat state to each row."""
        shape, grid = states.shape, self.grid
        if len(shape) == 2 and shape[1] == grid.size and shape[0]:
            rows = states
        elif grid.shape in (shape, shape[1:]) and states.size:
            rows = states.reshape(-1, grid.size)
        else:
            wanted = ", ".join(map(str, grid.shape))
            raise ValueError(
                f"{name} must have shape (members, {wanted}) or {grid.shape}, got {shape}"
            )
        if not all_finite(rows):
            _checks.finite(name, states)
        return rows

    def advance(
        self,
        ensemble: ArrayLike,
        steps: int = 1,
        *,
        out: Array | None = None,
        time: float = 0.0,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Integrate one state or an ensemble.

        Parameters
        ----------
        ensemble : array_like
            The state, or the members along the first axis.
        steps : int, default 1
            The number of time steps.
        out : ndarray, optional
            Where to put the result. It may be `ensemble` itself.
        time : float, default 0
            The model time at the start, for a tendency that takes it.
        rng : Generator, optional
            For a tendency that takes it.

        Returns
        -------
        ndarray
            The forecast, in the input's shape and precision.
        """
        if axis := member_axis(ensemble):
            return with_members_first(
                self.advance, ensemble, axis, out, steps=steps, time=time, rng=rng
            )
        states = _checks.floats("ensemble", ensemble)
        rows = self._rows("ensemble", states)
        steps = _checks.integer("steps", steps, 0)
        result = _checks.destination(out, states)
        key = id(self), len(rows), rows.dtype  # the entry holds the model, so its id stays taken
        if (entry := cache.take(key)) is None:
            moment = Moment(self.dt, np.random.default_rng)
            entry = (
                self,
                self._stepper(len(rows), rows.dtype, moment),
                moment if self._asks else None,
            )
        if moment := entry[2]:
            generator = np.random.default_rng(rng)
            moment.origin, moment.entropy = _checks.number("time", time), lambda cycle: generator
        if entry[1](rows, result if rows is states else result.reshape(rows.shape), steps):
            raise forecast_blew_up(result.reshape(rows.shape))
        cache.keep(key, entry, 8 * rows.nbytes)
        return result if out is None else _checks.deliver(result, out)


class BuiltinModel(Model):
    """A model that can find its own attractor."""

    size: int
    _settling_time: float  # model time to forget the first guess
    _sampling_time: float  # model time between roughly independent states

    def _first_guess(self, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def _miniature(self) -> "BuiltinModel":
        """A model with the same climate that may be cheaper to run."""
        return self

    def _steps(self, time: float) -> int:
        return math.ceil(time / self.dt)

    def initial_state(self, seed: int | np.random.Generator = 0) -> Array:
        """Spin up a state.

        Parameters
        ----------
        seed : int or Generator, default 0
            Each seed gives another state.

        Returns
        -------
        ndarray
            A state on the attractor.
        """
        guess = self._first_guess(np.random.default_rng(seed))
        return self.advance(guess, self._steps(self._settling_time))

    def climatological_std(self) -> float:
        """Measure the model's variability.

        Returns
        -------
        float
            The standard deviation of a variable over a long free run.
        """
        return _climate(self._miniature())


@functools.lru_cache(maxsize=32)
def _climate(model: BuiltinModel) -> float:
    moment, steps = Moment(model.dt, np.random.default_rng), model._steps(model._sampling_time)
    return free_run_std(model, model.initial_state(), moment, steps, 4000)


def free_run_std(model: Model, state: Array, moment: Moment, steps: int, samples: int) -> float:
    """The deviation from each variable's overall mean, in up to `samples` states `steps` apart."""
    states = np.empty((1 + max(4, min(samples, 2**20 // state.size)), state.size))
    states[0] = state.ravel()
    model._trajectory(moment)(states, steps)
    if not all_finite(states):
        raise forecast_blew_up()
    fields = states[1:].reshape(len(states) - 1, model.grid.variables, -1)
    return math.sqrt(fields.var(axis=(0, 2)).mean())
