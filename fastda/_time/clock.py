"""Converts between dates or durations and a model's time steps."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from . import durations
from .dates import REAL, Date, Dates, is_date, one_date
from .spelling import Spelling, looks_like_a_date


class Times(NamedTuple):
    """`kind` is None, "cycle", "step", the model's "time", or in seconds "duration" or "date"."""

    kind: str | None
    values: Array
    calendar: str = REAL

    @classmethod
    def of(cls, time: float | datetime.timedelta | Date) -> "Times":
        """A single time, as `checked_time` returns it."""
        if isinstance(time, float):
            return cls("time", np.array([time]))
        if isinstance(time, datetime.timedelta):
            return cls("duration", np.array([time.total_seconds()]))
        return cls("date", *Dates.from_objects(np.array([time])))

    def one(self, value: float) -> float | datetime.timedelta | Date:
        """One value in the form that `Observations` holds: a float, a timedelta or a date."""
        if self.kind == "date":
            return one_date(value, self.calendar)
        return datetime.timedelta(seconds=value) if self.kind == "duration" else float(value)

    def shown(self, value: float) -> str:
        return f"{value:g}" if isinstance(own := self.one(value), float) else str(own)


def checked_time(given: object) -> float | datetime.timedelta | Date:
    """A float, a timedelta, or a date as `one_date` gives it."""
    written = isinstance(given, str) and looks_like_a_date(given)
    if isinstance(given, np.datetime64) or is_date(given) or written:
        dates = Spelling().one("time", given)
        return one_date(float(dates.seconds[0]), dates.calendar)
    if not durations.is_duration(given):
        return _checks.number("time", given)
    seconds = durations.signed_seconds(given)
    if seconds is None:
        raise ValueError(f"time must be a number, a date or a duration, got {given!r}")
    return datetime.timedelta(seconds=seconds)


def whole_steps(time: ArrayLike, dt: float) -> tuple[Array, Array]:
    """The nearest number of steps, and whether it equals the time to within a file's rounding."""
    with np.errstate(all="ignore"):
        exact = np.divide(time, dt)
        steps = np.floor(exact + 0.5)
        return steps, (np.abs(exact - steps) <= 1e-3 + 1e-7 * np.abs(steps)) & (steps < 2.0**53)


@dataclass(frozen=True)
class Clock:
    """`dt` is a step in the model's time, `step` in seconds. `start` is as `Dates` holds it."""

    dt: float
    step: float | None = None
    start: float | None = None
    calendar: str = REAL

    def _since(self, times: Times) -> tuple[Array, float]:
        """The times since the start; and the length of a step, in the same unit."""
        if times.kind not in ("date", "duration"):
            return times.values, self.dt if times.kind == "time" else 1.0
        if self.step is None or (times.kind == "date" and self.start is None):
            needed = "start, the first ensemble's date, and " * (times.kind == "date")
            raise ValueError(
                f"the observations have {times.kind}s: give {needed}dt, the length of a model "
                "step, such as '10min'"
            )
        if times.kind == "date":
            return Dates(times.values, times.calendar).within(self.calendar) - self.start, self.step
        return times.values, self.step

    def exact_steps(self, times: Times) -> Array:
        return np.divide(*self._since(times))

    def steps(self, times: Times, nearest: bool) -> Array:
        """The steps since the start. Unless `nearest`, they must be whole and not negative."""
        since, size = self._since(times)
        steps, whole = whole_steps(since, size)
        unit = f"{size:g}" if times.kind == "time" else datetime.timedelta(seconds=size)
        faults = {
            f"is not a whole number of steps of {unit}": ~whole & ~np.isnan(since),
            "is before the start of the run": steps < 0,
        }
        for fault, where in () if nearest else faults.items():
            for value in times.values[where][:1]:
                raise ValueError(f"time {times.shown(value)} {fault}; see analyze_every")
        return steps

    def count(self, name: str, given: object) -> int:
        """An option given as a number of steps or as a duration, in steps."""
        if not durations.is_duration(given):
            return _checks.integer(name, given, 1)
        if self.step is None:
            raise ValueError(f"{name} is a duration, so dt must be one too, such as '10min'")
        steps, whole = whole_steps(durations.seconds(name, given), self.step)
        if not whole or steps < 1:
            step = datetime.timedelta(seconds=self.step)
            raise ValueError(f"{name} must be a whole number of steps of {step}, got {given!r}")
        return int(steps)

    def seconds(self, time: Array) -> Array:
        """The seconds since the start, from the model's time."""
        return np.rint(time / self.dt) * self.step

    def dates(self, time: Array) -> Array:
        return Dates(self.start + self.seconds(time), self.calendar).values()

    def at(self, steps: int) -> Dates:
        assert self.start is not None and self.step is not None
        return Dates(np.array([self.start + steps * self.step]), self.calendar)

    def date(self, steps: int) -> Date:
        return one_date(float(self.at(steps).seconds[0]), self.calendar)
