"""The user's own function ``(ensemble, observations) -> ensemble`` as a filter."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.forecast import Forecast
from .._analysis.view import View
from .._errors import DivergenceError, MethodError, note_origin
from .._geometry.mesh import Geometry
from .._geometry.network import Network
from .._grid import members_first
from .._observations import handed_over
from .._system.signatures import keywords, name_of, unbound
from .base import Filter

Method: TypeAlias = Filter | Callable[..., ArrayLike]
_SUPPLIED = "rng", "memory"


def as_filter(method: object) -> Filter:
    if isinstance(method, Filter):
        return method
    if isinstance(method, type) or not callable(method):
        raise TypeError(
            "method must be a filter such as fastda.LETKF(...), or a function "
            f"(ensemble, observations) -> ensemble; got {method!r}"
        )
    return FunctionFilter(function=method)


def own_options(function: Callable[..., ArrayLike]) -> list[str]:
    """The keywords of a method that are the user's to set."""
    return [name for name in keywords(function, after=2) if name not in _SUPPLIED]


@dataclass(frozen=True, kw_only=True)
class FunctionFilter(Filter):
    """None of the shared options applies: the function is the whole analysis."""

    function: Callable[..., ArrayLike]

    def __hash__(self) -> int:
        return id(self.function)  # a callable object need not be hashable

    def _built(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> Analysis:
        return _FunctionAnalysis(config.function or self.function, members, grid, dtype, context)


class _FunctionAnalysis(Analysis):
    """Observes the forecast as for any filter, for the statistics, and lets the function update."""

    def __init__(
        self,
        function: Callable[..., object],
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> None:
        super().__init__(
            FilterConfig(), lambda view, context: function, members, grid, dtype, context
        )
        self._name = f"the method {name_of(function)}"
        self._wanted = unbound(function, _SUPPLIED, after=2)
        self._time: float | None = None
        self._shape = members, *grid.shape
        try:
            inspect.signature(function).bind(None, None, **dict.fromkeys(self._wanted))
        except TypeError as error:
            raise TypeError(f"{self._name} must take (ensemble, observations): {error}") from None
        except ValueError:  # compiled code may have no signature to check
            pass

    def cycle(
        self, model: Forecast, start: Array, out: Array, steps: int, network: Network, values: Array
    ) -> None:
        self._time = model.moment.time + steps * model.moment.dt
        super().cycle(model, start, out, steps, network, values)

    def keep_past(self, lag: int) -> NoReturn:
        raise ValueError(
            f"lag needs one of fastda's filters: {self._name} does not say how to update the past"
        )

    def _assimilate(self, view: View, forecast: Array, out: Array, values: Array) -> None:
        observations = handed_over(view.network, values, self.work.grid, self._time)
        supplied = {name: getattr(self.context, name) for name in self._wanted}
        try:  # a copy, which the function may change or keep
            returned = self.update(forecast.reshape(self._shape).copy(), observations, **supplied)
        except Exception as error:
            note_origin(error, self._name)
            raise
        self._check_memory()
        posterior = self._checked(returned)
        with np.errstate(over="ignore"):
            out[...] = posterior.reshape(out.shape)
        if not np.isfinite(out).all():
            member, index = np.argwhere(~np.isfinite(out))[0]
            raise DivergenceError(
                f"{self._name} returned {out[member, index]} for member {member}, at index {index}"
            )
        self._measure(out)

    def _checked(self, returned: object) -> Array:
        if returned is None:
            raise MethodError(f"{self._name} returned None; it must return the new ensemble")
        try:
            posterior = _checks.floats(f"the result of {self._name}", members_first(returned))
        except (ValueError, TypeError) as error:
            raise MethodError(str(error)) from None
        if posterior.shape not in (self._shape, (self.work.members, self.work.grid.size)):
            raise MethodError(
                f"{self._name} returned shape {posterior.shape}; it must return {self._shape}"
            )
        return posterior

    def _check_memory(self) -> None:
        """Now, and not when a checkpoint of it fails to load."""
        for key, value in self.context.memory.items():
            is_array = type(value) is np.ndarray and value.dtype.kind in "biufc"
            if not isinstance(key, str) or not (
                is_array or isinstance(value, int | float | np.number | np.bool_)
            ):
                raise MethodError(
                    f"{self._name} put a {type(value).__name__} in memory[{key!r}], which holds "
                    "only numbers and NumPy arrays of them, under names"
                )
