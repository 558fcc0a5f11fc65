"""The user's `Observations`, as cycles: one for each, or in windows of a fixed length."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.joining import Observed, windowed
from ..._geometry.network import Network
from ..._grid import Grid
from ..._observations import Observations, checked_observations
from ..._time.clock import Clock, Times

# The steps to forecast, then the observations to assimilate.
Item: TypeAlias = tuple[int, Network, Array]


def _present(observations: object) -> int:
    if not isinstance(observations, Observations):
        return 0
    return int(np.count_nonzero(~np.isnan(observations._values)))


class Schedule:
    """Reads the observations one at a time, and reads ahead only to find a window's end."""

    def __init__(
        self,
        observations: object,
        grid: Grid,
        steps: int | None,
        every: int | None,
        clock: Clock,
    ) -> None:
        if isinstance(observations, Observations) or not isinstance(observations, Iterable):
            raise TypeError(
                "observations must be an iterable of fastda.Observations, one for each cycle; "
                f"got {type(observations).__name__}"
            )
        self.grid, self._given, self._steps, self._clock = grid, observations, steps, clock
        self._empty, self._every = Observations([]), every
        self._read = self._elapsed = self.before_start = 0
        self._ahead: tuple[int, Observations] | None = None
        self.items = self._in_windows(every) if every else self._one_by_one()

    @property
    def after_end(self) -> int:
        """The values not reached so far. Those of an iterator that were never read are unknown."""
        listed = self._given if isinstance(self._given, Sequence) else ()
        waiting = _present(self._ahead[1]) if self._ahead else 0
        return waiting + sum(map(_present, itertools.islice(listed, self._read, None)))

    @property
    def is_exhausted(self) -> bool:
        is_read = isinstance(self._given, Sequence) and self._read == len(self._given)
        return is_read and not self._ahead

    def _timed(self) -> Iterator[tuple[int, Observations]]:
        """Yield each `Observations` with its model step since the start."""
        for given in self._given:
            self._read += 1
            name = f"observations {'number' if self._every else 'of cycle'} {self._read}"
            observations = self._empty if given is None else checked_observations(given, name)
            if observations._network.observed is not None:
                raise ValueError(
                    f"{name}: observed= cannot be an array in a cycled run, since it depends on "
                    "each forecast; give an operator function, or call analyze in a loop of your "
                    "own"
                )
            self._elapsed = self._step_of(observations, name)
            yield self._elapsed, observations

    def _step_of(self, observations: Observations, name: str) -> int:
        if observations.time is None:
            steps = self._steps if observations.steps is None else observations.steps
            if steps is None:
                raise ValueError(
                    f"{name} have no time, so the length of the forecast is unknown: give steps "
                    "or a time to the observations, or steps to the run"
                )
            return self._elapsed + steps
        try:
            times = Times.of(observations.time)
            step = int(self._clock.steps(times, nearest=bool(self._every))[0])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if step < self._elapsed and self._read > 1:
            raise ValueError(
                f"{name}: time {times.shown(times.values[0])} is before that of the previous "
                "observations; sort them by time"
            )
        return step

    def _one_by_one(self) -> Iterator[Item]:
        last = 0
        for step, observations in self._timed():
            yield step - last, observations._network, observations._values
            last = step

    def _in_windows(self, every: int) -> Iterator[Item]:
        """A window includes its end but not its start, except that the first includes both."""
        timed = self._timed()
        self._ahead = next(timed, None)
        while self._ahead and self._ahead[0] < 0:
            self.before_start += _present(self._ahead[1])
            self._ahead = next(timed, None)
        if self.before_start and not self._ahead:
            raise ValueError("all the observations are before the start of the run")
        for start in itertools.count(0, every):
            if not self._ahead:
                return
            parts: list[tuple[int, Observed]] = []
            while self._ahead and self._ahead[0] <= start + every:
                step, own = self._ahead
                parts += [(step - start, (own._network, own._values))] if len(own._values) else []
                self._ahead = next(timed, None)
            empty = self._empty._network, self._empty._values
            yield every, *(windowed(parts, self.grid, every) if parts else empty)
