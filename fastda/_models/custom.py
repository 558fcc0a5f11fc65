"""The user's own models."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import is_jitted

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array
from fastda_kernels.rk4 import integrator

from .. import _checks
from .._analysis.forecast import Stepper
from .._errors import note_origin
from .._grid import Grid, checked_grid, ring
from .._system.threads import ranged
from .base import Model


def _required_arguments(function: Callable[..., Any]) -> int:
    arguments = inspect.signature(function).parameters.values()
    return sum(argument.default is argument.empty for argument in arguments)


@dataclass(frozen=True, init=False)
class RK4Model(Model):
    """A tendency compiled with ``numba.njit``, integrated by compiled RK4.

    Parameters
    ----------
    tendency
        ``tendency(x)`` that returns dx/dt of one state, or ``tendency(x, out)`` that writes it to
        `out` and so allocates nothing. `x` is shaped like the grid and must be left as it is.
    grid
        A `Grid`, or the size of a ring.
    dt
        The time step.
    """

    tendency: Callable[..., Any]
    grid: Grid
    dt: float

    def __init__(self, tendency: Callable[..., Any], grid: Grid | int, *, dt: float) -> None:
        if not is_jitted(tendency):
            raise TypeError(f"tendency must be compiled with numba.njit, got {tendency!r}")
        if (required := _required_arguments(tendency)) not in (1, 2):
            raise TypeError(f"tendency must take (x) or (x, out), but needs {required} arguments")
        grid = grid if isinstance(grid, Grid) else ring(_checks.integer("grid", grid, 1))
        _checks.settle(self, tendency=tendency, grid=grid, dt=_checks.positive("dt", dt))

    def _stepper(self, members: int, dtype: Any) -> Stepper:
        return ranged(
            integrator(self.tendency, _required_arguments(self.tendency) == 2),
            members,
            50.0 * members * self.grid.size,
            self.dt,
            scratch=lambda: (np.zeros((4, *self.grid.shape), dtype),),
        )


class FunctionModel(Model):
    """Any ``function(ensemble, steps) -> ensemble``."""

    def __init__(self, function: Callable[[Array, int], Any], grid: Grid, dt: float) -> None:
        self.function, self.grid, self.dt = function, grid, dt

    def _call(self, ensemble: Array, steps: int) -> Any:
        try:
            return self.function(ensemble, steps)
        except Exception as error:
            note_origin(error, "the model")
            raise

    def _stepper(self, members: int, dtype: Any) -> Stepper:
        shape = members, *self.grid.shape

        def step(states: Array, out: Array, steps: int) -> int:
            forecast = states.reshape(shape)
            if steps:  # a copy, because many models work in place
                returned = self._call(forecast.copy(), steps)
                if returned is None:
                    raise TypeError("model must return the new ensemble, got None")
                forecast = _checks.floats("the model's result", returned)
            if forecast.shape != shape:
                raise ValueError(f"model must return shape {shape}, got {forecast.shape}")
            with np.errstate(over="ignore"):
                out[...] = forecast.reshape(out.shape)
            return not all_finite(out)

        return step


def own_grid(model: Any, grid: Grid | None) -> Grid | None:
    """The grid given, or else the model's, if it says."""
    if grid is not None:
        return checked_grid(grid)
    if isinstance(getattr(model, "grid", None), Grid):
        return model.grid
    return ring(model.size) if isinstance(getattr(model, "size", None), int) else None


def stepping_function(model: Any) -> Callable[[Array, int], Any]:
    function = getattr(model, "advance", model)
    if isinstance(model, type) or not callable(function):
        raise TypeError(
            "model must be a function (ensemble, steps) -> ensemble, or an object with such an "
            f"advance method; got {model!r}"
        )
    return function


def as_model(model: Any, grid: Grid) -> Model:
    """Whatever the user gave as a model. Without a `dt` of its own, time counts steps."""
    if isinstance(model, Model):
        if model.grid.size != grid.size:
            raise ValueError(
                f"grid must have the model's {model.grid.size} values, got {grid.size}"
            )
        if type(model).advance is Model.advance:
            return model
        grid = model.grid  # a subclass with its own advance
    dt = _checks.positive("model.dt", getattr(model, "dt", 1.0))
    return FunctionModel(stepping_function(model), grid, dt)
