"""A run's clock, from what the user, the model and the data say."""

import dataclasses
import datetime
import math
from collections.abc import Sequence

from ... import _checks
from ..._models.custom import AnyModel, declared_step, time_step
from ..._obs.tables.reading import Reading, unit_of_time
from ..._time import durations
from ..._time.clock import Clock
from ..._time.dates import REAL, Dates, checked_calendar, one_date
from ..._time.durations import Duration
from ..._time.spelling import Spelling, has_offset
from ..options import Cycling


def _step(model: AnyModel, dt: float | Duration | None) -> tuple[float | None, float | None]:
    """A step in the model's time and in seconds, as far as they are known."""
    known: dict[bool, float] = {}
    for name, given in (("model.dt", declared_step(model)), ("dt", dt)):
        if given is not None:
            real = durations.is_duration(given)
            size = durations.seconds(name, given) if real else _checks.positive(name, given)
            if not math.isclose(known.setdefault(real, size), size):
                raise ValueError(
                    f"dt is {dt!r}, but the model's own time step is {declared_step(model)!r}; "
                    "leave dt out, or make them agree"
                )
    return known.get(False), known.get(True)


def has_real_time(model: AnyModel, cycling: Cycling) -> bool:
    return _step(model, cycling.dt)[1] is not None


def reading_for(
    model: AnyModel, cycling: Cycling, clock: Clock, spelling: Spelling, reading: Reading
) -> Reading:
    """How to read the files of a run with this clock."""
    dated = clock.step is not None
    return dataclasses.replace(
        reading,
        dt=clock.dt if cycling.analyze_every is None else None,
        steps=cycling.steps,
        spelling=dataclasses.replace(
            spelling,
            calendar=clock.calendar,
            needs_zone="though start has one" * has_offset(cycling.start),
        ),
        dated=dated,
        unit_needed=dated and time_step(model) is None,
    )


def calendar_of(observations: object) -> str | None:
    """The calendar of the first dates in a list of `Observations`."""
    listed = observations if isinstance(observations, Sequence) else ()
    first = next((own for one in listed if (own := getattr(one, "time", None))), None)
    return getattr(first, "calendar", None)


def checked_clock(
    model: AnyModel,
    cycling: Cycling,
    spelling: Spelling,
    valid: Dates | None = None,
    observed: str | None = None,
) -> Clock:
    """`valid` is the first ensemble's own date, and `observed` the calendar of the observations."""
    dt, step = _step(model, cycling.dt)
    if step is None:
        if cycling.start is not None or cycling.calendar is not None:
            raise ValueError(
                "start and calendar need dt, the length of a model step as a duration, such as "
                "'10min'"
            )
        return Clock(dt or 1.0)
    stated = cycling.calendar, getattr(cycling.start, "calendar", None), valid and valid.calendar
    calendars = {checked_calendar(name) for name in stated if name}
    if len(calendars) > 1:
        raise ValueError(
            "calendar, start and the ensemble's time must agree, but have the calendars "
            f"{' and '.join(sorted(calendars))}"
        )
    calendar = calendars.pop() if calendars else checked_calendar(observed or REAL)
    start = None if valid is None else float(valid.seconds[0])
    if cycling.start is not None:
        own = Spelling(spelling.dayfirst, spelling.timezone, calendar)
        given = float(own.one("start", cycling.start).within(calendar)[0])
        if start is not None and abs(given - start) > 0.01 * step:
            raise ValueError(
                f"start is {one_date(given, calendar)}, but the ensemble's own time is "
                f"{one_date(start, calendar)}; leave start out, or correct the ensemble's time"
            )
        start = given
    return Clock(dt or step, step, start, calendar)


def steps_between(cycling: Cycling, clock: Clock) -> int | None:
    every = cycling.analyze_every
    return None if every is None else clock.count("analyze_every", every)


def in_unit(model: object, unit: str) -> datetime.timedelta:
    """A model's step as a duration, given the unit of its time."""
    return datetime.timedelta(seconds=(time_step(model) or 1.0) * unit_of_time(unit))
