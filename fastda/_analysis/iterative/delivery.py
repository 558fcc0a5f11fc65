"""Whether an update of a window's start arrives at its end, so that passes are worth making.

Localization assumes that a value matters only nearby. Waves that outrun the half-width within one
window break that for the start: its update is then mostly noise, which piles up where nothing is
observed.

So on a Dataset of several variables or levels, the first pass is checked. Its update of the end
gives a *promised* mean. In background standard deviations, the new forecast's squared distance from
that should be under ¾ of the first forecast's. If over some ten cycles it is not, and the level of
`Nonlinearity` is 0, seven cycles in eight make a single pass.
"""

import math

import numpy as np

from fastda_kernels.jit import Array

from ..context import Context
from ..workspace import Workspace

_MEMORY = 10  # cycles with passes; and there is a verdict only after so many
_TRY_EVERY = 8  # cycles, while there are no passes
# The promised mean is partly sampling error, so a pass that barely nears it does harm. Passes were
# seen to do harm from 0.87 up.
_MOST_LEFT = 0.75


class Delivery:
    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context

    def _state(self) -> Array:
        """The mean log ratio of the two distances, the cycles measured, and those since."""
        return self._context.recall("delivery", (3,))

    def skips_passes(self) -> bool:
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
        """Record how much nearer the new forecast is to the promised mean than the first was."""
        gap, increment = (
            float((np.square(own - self._promised) * self._weights).sum())
            for own in (self._work.mean, self._prior)
        )
        if increment and gap:
            state = self._state()
            state[1] += 1
            state[0] += (np.log(gap / increment) - state[0]) / min(state[1], _MEMORY)
