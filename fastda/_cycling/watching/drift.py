"""Unobserved variables that the increments push out of their initial range.

The range reaches two spreads either side of the first mean. A variable is reported if its mean is
outside that range, and since it left, at least five increments and three in four have pushed it
outwards. Their sum must exceed half the distance from the range, half the range, and the spread.
"""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

_SPREADS = 2  # either side of the first mean: about as far as the members go
_FEWEST_CYCLES, _MOST_OF_THEM = 5, 0.75
_OF_THE_RANGE = 0.5  # the first few analyses of a small ensemble may take it nearly so far


class Drift:
    """A model may leave the range by itself, so only the increments' part counts.

    `variables` has the variable of each value. The values of one variable must be contiguous.
    """

    def __init__(self, variables: Array, mean: Array, variance: Array) -> None:
        self._firsts = np.flatnonzero(np.diff(variables, prepend=-1))
        self.state = np.zeros((6, len(self._firsts)))
        self._low, self._high, self._observed, self._cycles, self._pushes, self._sum = self.state
        mean, reach = mean.ravel(), _SPREADS * np.sqrt(variance.ravel())
        self._low[:] = np.fmin.reduceat(mean - reach, self._firsts)
        self._high[:] = np.fmax.reduceat(mean + reach, self._firsts)

    def _beyond(self, mean: Array) -> Array:
        low, high = (own.reduceat(mean.ravel(), self._firsts) for own in (np.fmin, np.fmax))
        return np.fmax(np.fmax(self._low - low, high - self._high), 0)

    def look(
        self, used: Array, mean: Array, variance: Array, forecast: Callable[[], Array]
    ) -> list[int]:
        """Note an analysis, and return the drifting variables. `used` counts their observations."""
        self._observed[used > 0] = 1
        if self._observed.all():
            return []
        beyond = self._beyond(mean) * (1 - self._observed)
        self.state[3:, beyond == 0] = 0
        if not beyond.any():
            return []
        push = (beyond - self._beyond(forecast())) * (beyond > 0)
        self.state[3:] += push != 0, push > 0, push
        spread = np.sqrt(np.fmax.reduceat(variance.ravel(), self._firsts))
        matters = np.fmax.reduce([_OF_THE_RANGE * (self._high - self._low), spread, beyond / 2])
        keeps_on = self._pushes >= np.maximum(_MOST_OF_THEM * self._cycles, _FEWEST_CYCLES)
        return np.flatnonzero(keeps_on & (self._sum > matters)).tolist()

    def details(self, variable: int, mean: Array) -> str:
        return (
            f"its mean is now up to {self._beyond(mean)[variable]:.3g} outside that range, which "
            f"is {self._low[variable]:.4g} to {self._high[variable]:.4g}"
        )
