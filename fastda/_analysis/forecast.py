"""A model bound to one run's ensemble, with optional noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._errors import forecast_blew_up
from .._geometry.mesh import Geometry, Mesh

# stepper(states, out, steps) fills `out`, and is truthy if a member blew up. Both arrays are
# (members, size), C-ordered and distinct.
Stepper: TypeAlias = Callable[[Array, Array, int], int]


def checked_noise(noise: Any, grid: Geometry) -> Array | None:
    """The standard deviation of the model noise as (variables, points), or None."""
    std = _checks.finite(
        "model_noise", _checks.doubles("model_noise", 0 if noise is None else noise)
    )
    if (std < 0).any():
        raise ValueError(f"model_noise must not be negative, got {std.min()}")
    try:
        if isinstance(grid, Mesh):  # one for each name
            return (
                np.append(np.broadcast_to(std, len(grid.names)), 0)[grid.labels]
                if std.any()
                else None
            )
        return np.broadcast_to(std, grid.shape).reshape(grid.variables, -1) if std.any() else None
    except ValueError:
        raise ValueError(f"model_noise must broadcast to {grid.shape}, got {std.shape}") from None


@dataclass(slots=True)
class Moment:
    """When a forecast starts, and its random numbers. Both are the same on each pass of a cycle."""

    dt: float
    entropy: Callable[[int], np.random.Generator]  # a fresh one for each cycle
    cycle: int = 0  # those before this one
    elapsed: int = 0  # time steps
    origin: float = 0.0

    @property
    def time(self) -> float:
        return self.origin + self.elapsed * self.dt

    @property
    def rng(self) -> np.random.Generator:
        return self.entropy(self.cycle)

    def move_on(self, steps: int) -> None:
        self.cycle += 1
        self.elapsed += steps


class Forecaster(Protocol):
    """What is needed of a model."""

    @property
    def _asks(self) -> frozenset[str]: ...

    @property
    def _is_ours(self) -> bool: ...

    def _stepper(self, members: int, dtype: Any, moment: Moment) -> Stepper: ...


class Forecast:
    """`advance` is a stepper that adds the noise; `step` is one that does not.

    Whoever calls them counts the time steps in `steps`, and moves the `moment` on.
    """

    def __init__(
        self,
        model: Forecaster,
        members: int,
        dtype: Any,
        moment: Moment,
        noise: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self.moment, self.steps = moment, 0
        self.noisy, self.draws_its_own = noise is not None, "rng" in model._asks
        self.known_to_repeat = model._is_ours
        self.advance = self.step = step = model._stepper(members, dtype, moment)
        if noise is None:
            return
        self.variances = np.square(noise)  # in one step
        noise = noise.ravel()

        def draw(steps: int) -> Array:
            values = rng.standard_normal((members, len(noise)))
            values *= noise * math.sqrt(steps)
            return values

        def advance(states: Array, out: Array, steps: int) -> int:
            failed = step(states, out, steps)
            out += draw(steps)
            return failed

        self.draw, self.advance = draw, advance

    def without_noise(self, states: Array, out: Array, steps: int) -> Array:
        self.steps += steps
        if self.step(states, out, steps):
            raise forecast_blew_up(out)
        return out
