"""The user's own models."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from numba.extending import is_jitted

from fastda_kernels.jit import Array
from fastda_kernels.rk4 import integrator

from .. import _checks
from .._analysis.forecast import Moment, Stepper
from .._analysis.suspects import screened
from .._errors import note_origin
from .._geometry.mesh import Geometry
from .._grid import Grid, checked_grid, members_first, ring
from .._system.signatures import unbound
from .._system.threads import ranged
from .._time import durations
from .._time.clock import Clock
from .._time.dates import Date
from .base import Model
from .external import ExternalModel


class Advancing(Protocol):
    @property
    def advance(self) -> Callable[..., object]: ...


# One of ours, a function (ensemble, steps) -> ensemble, or an object with such an `advance`.
AnyModel: TypeAlias = Advancing | Callable[..., Any]
_OFFERED = frozenset({"time", "rng"})


def asks_for(model: object) -> frozenset[str]:
    """Which of ``time`` and ``rng`` any kind of model has a parameter for."""
    function = stepping_function(model)
    owner = getattr(function, "__self__", None)
    if hasattr(owner, "_asks") and function.__module__.startswith("fastda."):
        return owner._asks  # type: ignore[union-attr]
    return frozenset(unbound(function, _OFFERED, after=2))


def _tendency_call(tendency: Callable[..., object]) -> tuple[str, ...]:
    """For each parameter that gets something: which of x, out, time and rng, as Python source."""
    first, *others = inspect.signature(tendency).parameters.values()
    required = [p.name for p in others if p.default is p.empty and p.name not in _OFFERED]
    if len(required) > 1:
        raise TypeError(
            "tendency must take (x) or (x, out), and may take time and rng, but needs "
            f"{first.name}, {', '.join(required)}"
        )
    given = {name: "out" for name in required} | {name: name for name in _OFFERED}
    by_position = all(p.name in given for p in others)
    return (
        "x",
        *(
            given[p.name] if by_position else f"{p.name}={given[p.name]}"
            for p in others
            if p.name in given
        ),
    )


@dataclass(frozen=True, init=False)
class RK4Model(Model):
    """Your own tendency, integrated by compiled RK4.

    Parameters
    ----------
    tendency : callable
        A ``numba.njit`` function ``(x)`` that returns dx/dt of one state, or ``(x, out)`` that
        writes it. It must not change `x`. It may also take `time` and `rng`.
    grid : Grid or int
        The state's grid, or the size of a ring.
    dt : float
        The time step, in the model's time.

    Examples
    --------
    >>> import numba
    >>> decay = fastda.RK4Model(numba.njit(lambda x: -x), 1, dt=0.01)
    >>> decay.advance([1.0], steps=100).round(4)
    array([0.3679])
    """

    tendency: Callable[..., object]
    grid: Grid
    dt: float

    def __init__(self, tendency: Callable[..., object], grid: Grid | int, *, dt: float) -> None:
        if not is_jitted(tendency):
            raise TypeError(f"tendency must be compiled with numba.njit, got {tendency!r}")
        if not inspect.signature(tendency).parameters:
            raise TypeError("tendency must take (x) or (x, out), but takes nothing")
        _tendency_call(tendency)
        grid = grid if isinstance(grid, Grid) else ring(_checks.integer("grid", grid, 1))
        _checks.settle(self, tendency=tendency, grid=grid, dt=_checks.positive("dt", dt))

    @property
    def _asks(self) -> frozenset[str]:
        return frozenset(unbound(self.tendency, _OFFERED, after=1))

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        random = "rng" in self._asks
        advance = ranged(
            integrator(self.tendency, _tendency_call(self.tendency)),
            members,
            0 if random else 50.0 * members * self.grid.size,  # one generator serves one thread
            self.dt,
            scratch=lambda: (np.zeros((4, *self.grid.shape), dtype),),
        )
        return lambda states, out, steps: advance(
            states, out, steps, moment.time, moment.rng if random else None
        )


class FunctionModel(Model):
    """Any ``function(ensemble, steps) -> ensemble``."""

    _dated: Clock | None = None

    def __init__(self, model: object, grid: Grid, dt: float, clock: Clock | None = None) -> None:
        """With no time step of its own, a model is told the `clock`'s dates."""
        self.function, self.grid, self.dt = stepping_function(model), grid, dt
        if clock and clock.start is not None and time_step(model) is None:
            self._dated = clock
        self._wanted = asks_for(model)
        if isinstance(model, ExternalModel):
            from .program.forecasts import Forecasts

            self._program = Forecasts(model)

    @property
    def _asks(self) -> frozenset[str]:
        return self._wanted

    def _told(self, time: float) -> float | Date:
        return self._dated.date(round(time / self.dt)) if self._dated else time

    def _call(self, ensemble: object, steps: int, moment: Moment) -> object:
        if self._program:
            self._program.elapsed = moment.elapsed
            times = self._told(moment.time), self._told(moment.time + steps * self.dt)
            rng = moment.rng if "rng" in self._wanted else None
            return self._program(ensemble, steps, *times, rng)
        offered = {name: getattr(moment, name) for name in self._wanted}
        if "time" in offered:
            offered["time"] = self._told(moment.time)
        try:
            return self.function(ensemble, steps, **offered)
        except Exception as error:
            note_origin(error, "the model")
            raise

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        shape = members, *self.grid.shape

        def step(states: Array, out: Array, steps: int) -> int:
            forecast = states.reshape(shape)
            if steps:  # a copy, because many models work in place
                returned = self._call(forecast.copy(), steps, moment)
                if returned is None:
                    raise TypeError("model must return the new ensemble, got None")
                forecast = _checks.floats("the model's result", members_first(returned))
            if forecast.shape != shape:
                raise ValueError(f"model must return shape {shape}, got {forecast.shape}")
            with np.errstate(over="ignore"):
                out[...] = forecast.reshape(out.shape)
            return steps > 0 and not screened("forecast", out, self.grid.variables)

        return step


def own_grid(model: object, grid: Grid | None) -> Grid | None:
    """The grid given, or else the model's, if it says."""
    if grid is not None:
        return checked_grid(grid)
    if isinstance(own := getattr(model, "grid", None), Grid):
        return own
    return ring(size) if isinstance(size := getattr(model, "size", None), int) else None


def stepping_function(model: object) -> Callable[..., Any]:
    function = getattr(model, "advance", model)
    if isinstance(model, type) or not callable(function):
        raise TypeError(
            "model must be a function (ensemble, steps) -> ensemble, or an object with such an "
            f"advance method; got {model!r}"
        )
    return function


def as_model(model: object, grid: Geometry, clock: Clock) -> Model:
    """Wrap any kind of model that the user may give as a `Model`."""
    if isinstance(model, Model):
        if model.grid.size != grid.size:
            raise ValueError(
                f"grid must have the model's {model.grid.size} values, got {grid.size}"
            )
        if type(model).advance is Model.advance:
            return model
        grid = model.grid  # a subclass with its own advance
    return FunctionModel(model, cast(Grid, grid), clock.dt, clock)


def declared_step(model: object) -> object:
    # The time that an `advance` is told must be in its own model's units.
    owner = getattr(model, "__self__", model) if "time" in asks_for(model) else model
    return getattr(owner, "dt", None)


def time_step(model: object) -> float | None:
    """Its own `dt`, if that is a number."""
    own = declared_step(model)
    return None if own is None or durations.is_duration(own) else _checks.positive("model.dt", own)
