"""Checks the observations' times against a forecast that has one time."""

import numpy as np

from .._ensemble.layout import Layout, option
from .._ensemble.state_time import Timeline
from .._errors import warn
from .._obs.table import ObsTable
from .._time import durations
from .._time.dates import Dates, one_date

_USUAL_WINDOW = 3 * 3600  # either side, as in six-hourly analyses


def several_times(count: int) -> ValueError:
    return ValueError(
        f"the table has {count} times, and the model state has one. For {count} different times, "
        "give the state a time dimension or run cycles with a model; or select one time of "
        f"the table, or set {option('time_window')}"
    )


def settle(table: ObsTable, timeline: Timeline | None, layout: Layout) -> None:
    """Mark the observations outside `time_window`.

    With no window, observations of several times must all be within three hours of the forecast.
    """
    window, dated = layout.time_window, table.times.kind == "date"
    if timeline and timeline.dimension:
        if window is not None:
            raise ValueError(
                f"{option('time_window')} is for a forecast of one time, but this one has a time "
                "dimension; leave it out"
            )
        return
    if window == "all":
        return
    own = timeline.date if dated and timeline and timeline.calendar else None
    counted = ~np.isnan(table.values) & ~table.flagged
    count = len(np.unique(table.times.values[counted]))
    if own is None and window is not None:
        raise ValueError(
            f"{option('time_window')} needs dates, in the forecast and in the table; or give "
            "'all' to use every observation whatever its time"
        )
    if own is None:
        if count > 1:
            raise several_times(count)
        return
    gaps = Dates(table.times.values, table.times.calendar).within(own.calendar) - own.seconds[0]
    if window is not None:
        table.outside_window = np.sign(gaps) * (
            abs(gaps) > durations.seconds("time_window", window)
        )
    elif count > 1 and (abs(gaps[counted]) > _USUAL_WINDOW).any():
        raise several_times(count)
    elif count == 1 and abs(gap := gaps[counted][0]) > 60:
        warn(
            f"the observations are of {one_date(own.seconds[0] + gap, own.calendar)}, but the "
            f"forecast is of {one_date(own.seconds[0], own.calendar)}"
        )
