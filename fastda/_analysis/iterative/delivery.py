"""Whether an update of a window's start arrives at its end, so that passes are worth making.

Localization assumes that a value matters only nearby. Waves that outrun the half-width within one
window break that for the start: its update is then mostly noise, which piles up where nothing is
observed.
"""

import math

import numpy as np

from fastda_kernels.jit import Array

from ..context import Context
from ..workspace import Workspace

_MEMORY = 10  # cycles with passes; and there is a verdict only after so many
_TRY_EVERY = 8  # cycles, while there are no passes
# The promise is itself partly sampling error, so a pass that barely nears it does harm.
_MOST_LEFT = 0.75


class Delivery:
    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context

    def _state(self) -> Array:
        """The mean logarithm of the gap over the increment, the cycles measured,
        and those since the last."""
        return self._context.recall("delivery", (3,))

    def rests(self) -> bool:
        """Whether this cycle is to make a single pass."""
        state = self._state()
        fails = state[1] >= _MEMORY and state[0] > math.log(_MOST_LEFT)
        state[2] = (state[2] + 1) % _TRY_EVERY if fails else 0
        return bool(state[2])

    def before_the_update(self) -> None:
        work = self._work
        work.measure_variance()
        self._prior, counted = work.mean.copy(), (work.variance > 0) & (work.labels < work.labelled)
        self._weights = np.divide(1, work.variance, np.zeros_like(self._prior), where=counted)

    def after_the_update(self) -> None:
        self._promised = self._work.mean.copy()

    def after_the_forecast(self) -> None:
        """How much nearer to the promise is the new forecast than the first was?"""
        gap, increment = (
            float((np.square(own - self._promised) * self._weights).sum())
            for own in (self._work.mean, self._prior)
        )
        if increment and gap:
            state = self._state()
            state[1] += 1
            state[0] += (np.log(gap / increment) - state[0]) / min(state[1], _MEMORY)
