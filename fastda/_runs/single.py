"""A Dataset and a table through one analysis."""

import dataclasses
import warnings
from collections.abc import MutableMapping
from typing import Any

import numpy as np
import xarray

from .._analysis.context import Context
from .._files.reading import Reading
from .._files.stations import read_stations
from .._filters.base import Filter
from .._filters.function import FunctionFilter
from .._labelled import analysis
from .._labelled.coordinates import member_dimension
from .._labelled.layout import Layout, checked_layout
from .._labelled.outline import Outline, as_dataset, as_given
from .._labelled.table import Table
from .._labelled.timeline import Timeline
from .._time.dates import Dates, one_date
from .._time.spelling import Spelling


def prepare(
    method: Filter, dataset: xarray.Dataset, observations: Any, layout: Layout, reading: Reading
) -> tuple[Outline, Table]:
    if isinstance(method, FunctionFilter):
        raise ValueError(
            "a single analysis of a Dataset takes one of fastda's filters; call your function "
            "yourself"
        )
    timeline = Timeline.of(dataset, layout, member_dimension(dataset, layout))
    several = bool(timeline and timeline.dimension)
    spelling = Spelling(
        layout.dayfirst,
        layout.timezone,
        (timeline and timeline.calendar) or reading.spelling.calendar,
    )
    # With one time, it only matters whether the table's differ, in whatever unit.
    reading = dataclasses.replace(reading, time_unit="s", spelling=spelling, dated=several)
    table = read_stations(observations, dataset, reading)
    if not several:
        _check_one_time(table, timeline)
    return Outline(dataset, layout, method, table.numbers), table


def _check_one_time(table: Table, timeline: Timeline | None) -> None:
    times = np.unique(table.times.values[~np.isnan(table.values)])
    if len(times) > 1:
        raise ValueError(
            f"the observations have {len(times)} different times, and the forecast has one; give "
            "it a time dimension, select one time or drop that column, or run cycles with a model"
        )
    if (
        len(times)
        and table.times.kind == "date"
        and timeline
        and timeline.calendar
        and (own := timeline.date)
    ):
        observed = Dates(times, table.times.calendar).within(own.calendar)[0]
        if abs(observed - own.seconds[0]) > 60:
            warnings.warn(
                f"the observations are of {one_date(observed, own.calendar)}, but the forecast is "
                f"of {one_date(own.seconds[0], own.calendar)}",
                UserWarning,
                stacklevel=6,
            )


def analyze(
    method: Filter,
    ensemble: Any,
    observations: Any,
    layout: Any,
    observed: Any,
    context: Context,
    report: MutableMapping[str, Any] | None,
) -> Any:
    given = as_dataset(ensemble), observations, checked_layout(layout), Reading()
    outline, table = prepare(method, *given)
    if outline.is_lazy:
        from .._labelled import lazy

        return as_given(lazy.analyze(outline, method, table, observed, report), ensemble)
    return as_given(analysis.analyze(outline, table, observed, context, report), ensemble)
