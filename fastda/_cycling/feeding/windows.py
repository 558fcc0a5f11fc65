"""Assigns a table's observations to a run's cycles. Empty cycles take no memory."""

import math

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.layout import option
from ..._errors import warn
from ..._obs.table import ObsTable
from ..._time import durations
from ..._time.clock import Clock, Times

_LONG_GAP = 10_000  # cycles with no observations, beyond which a date is more likely mistyped


class Windows:
    """`steps` is the length of a table's cycle, and `every` that of the run's, if it is fixed.

    With a `time_window`, an observation within that time of an analysis is taken to be valid at the
    nearest one. Without, it is compared with the forecast at its own step. This sets the table's
    `outside_window` and `steps`.
    """

    def __init__(
        self,
        table: ObsTable,
        clock: Clock,
        steps: int | None,
        every: int | None,
        time_window: durations.Duration | None,
    ) -> None:
        times, near = table.times, time_window is not None
        if times.kind in ("time", "duration", "date"):
            times = Times("step", clock.steps(times, nearest=bool(every) or near))
        if times.kind != "step" and steps is None:
            raise ValueError(
                "the observations have no time: give the table a time or step column, or give "
                "steps, the number of model steps in a cycle"
            )
        own = times.values
        if times.kind != "step":
            own = (steps or 0) * np.maximum(own, times.kind is None)
        self._length = every or (steps if near or times.kind != "step" else None)
        self._ends, self._first = np.empty(0), 1  # `_first` is 0 if the start is analysed too
        if near:
            numbers = self._nearest(table, own, clock, time_window)
        elif every:
            table.outside_window = -1 * (own < 0)
            numbers = np.where(own < 0, np.nan, np.maximum(np.ceil(own / every), 1))
            table.steps = np.nan_to_num(own - every * numbers).astype(np.int64)
        elif times.kind == "step":
            numbers = self._at_each(own)
        else:
            numbers = np.maximum(times.values, times.kind is None)
            self._first = int(min(np.nanmin(numbers), 1))
        self._order = np.argsort(numbers, kind="stable")[: np.count_nonzero(~np.isnan(numbers))]
        self._numbers = numbers[self._order] + 1 - self._first
        self.count = int(self._numbers[-1]) if len(self._order) else 0

    def _at_each(self, steps: Array) -> Array:
        self._ends = np.unique(np.append(steps[steps >= 0], []))
        return np.where(steps >= 0, np.searchsorted(self._ends, steps) + 1, np.nan)

    def _nearest(self, table: ObsTable, own: Array, clock: Clock, window: object) -> Array:
        reach = math.inf
        if window != "all":
            if clock.step is None or table.times.kind is None:
                raise ValueError(
                    f"{option('time_window')} needs times in the table, and dt as a duration; or "
                    "give 'all' to use each observation at the nearest analysis, however far "
                    "that is"
                )
            reach = durations.seconds("time_window", window) / clock.step
        exact = clock.exact_steps(table.times) if table.times.kind in ("date", "duration") else own
        ends = np.maximum(own, 0)
        if self._length:
            ends = self._length * np.maximum(np.ceil(exact / self._length - 0.5), 1)
        outside = abs(exact - ends) > reach * (1 + 1e-9)
        table.outside_window = np.where(outside, np.sign(exact - ends), 0)
        ends = np.where(outside, np.nan, ends)
        return ends / self._length if self._length else self._at_each(ends)

    def warn_of_gaps(self, table: ObsTable) -> None:
        """Warn of a very long gap, for a run that will continue to the last observation."""
        gaps = np.diff(self._numbers, prepend=0)
        if len(gaps) and gaps.max() > _LONG_GAP:
            time = table.times.shown(table.times.values[self._order[gaps.argmax()]])
            warn(
                f"{gaps.max() - 1:,.0f} cycles have no observations, up to {time}; if that time "
                "is not a mistake, the run can be ended earlier with cycles="
            )

    def steps(self, cycle: int) -> int:
        """The model steps of a cycle's forecast. Cycles count from 1."""
        if self._length is not None:
            return self._length if cycle > 1 - self._first else 0
        return int(self._ends[cycle - 1] - (self._ends[cycle - 2] if cycle > 1 else 0))

    def rows(self, first: int, last: int) -> Array:
        begin, end = np.searchsorted(self._numbers, [first, last + 1])
        return self._order[begin:end]
