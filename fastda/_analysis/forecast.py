"""A model bound to one run's ensemble, with optional noise."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._grid import Grid

# stepper(states, out, steps) fills `out`, and is truthy if a member blew up. Both arrays are
# (members, size), C-ordered and distinct.
Stepper: TypeAlias = Callable[[Array, Array, int], int]


def checked_noise(noise: Any, grid: Grid) -> Array | None:
    """The standard deviation of the model noise for each variable of a flat state, or None."""
    std = _checks.finite(
        "model_noise", _checks.doubles("model_noise", 0 if noise is None else noise)
    )
    if (std < 0).any():
        raise ValueError(f"model_noise must not be negative, got {std.min()}")
    try:
        return np.broadcast_to(std, grid.shape).ravel() if std.any() else None
    except ValueError:
        raise ValueError(f"model_noise must broadcast to {grid.shape}, got {std.shape}") from None


class Forecast:
    """`advance` is a stepper that adds the noise; `step` is one that does not.

    Whoever calls them counts the time steps in `steps`.
    """

    def __init__(
        self, step: Stepper, members: int, noise: Array | None, rng: np.random.Generator
    ) -> None:
        self.steps = 0
        self.noisy = noise is not None
        self.advance = self.step = step
        if noise is None:
            return

        def draw(steps: int) -> Array:
            values = rng.standard_normal((members, len(noise)))
            values *= noise * math.sqrt(steps)
            return values

        def advance(states: Array, out: Array, steps: int) -> int:
            failed = step(states, out, steps)
            out += draw(steps)
            return failed

        self.draw, self.advance = draw, advance
