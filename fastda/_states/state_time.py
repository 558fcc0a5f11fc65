"""The time of a Dataset: one date, or a dimension of the times of a forecast."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._time import durations
from .._time.clock import Times
from .._time.dates import Dates, dates_of, is_date, is_dated
from .layout import Layout, option

_USUAL = re.compile(r"(valid_|ocean_)?time(_counter)?|t|date", re.IGNORECASE)


def _times(own: xarray.Variable) -> Times:
    values = np.ravel(own.values)
    if is_dated(own.attrs):
        return Times("date", *dates_of(values, own.attrs))
    if values.dtype.kind in "MO":
        return Times("date", *Dates.from_objects(values))
    if values.dtype.kind == "m":
        return Times("duration", values / np.timedelta64(1, "s"))
    size = durations.unit_seconds(own.attrs.get("units", ""))
    return Times("duration" if size else "time", values * (size or 1.0))


def _holds_dates(own: xarray.Variable) -> bool:
    objects = own.dtype.kind == "O" and own.size and is_date(np.ravel(own.values)[0])
    return bool(objects or own.dtype.kind == "M" or is_dated(own.attrs))


@dataclass(frozen=True)
class Timeline:
    name: str
    dimension: str | None  # if it has more than one time
    variable: xarray.Variable

    @classmethod
    def of(cls, dataset: xarray.Dataset, layout: Layout, member: str) -> "Timeline | None":
        state = {d for own in dataset.data_vars.values() if member in own.dims for d in own.dims}
        fitting = {
            str(name): own
            for name, own in dataset.variables.items()
            if own.ndim <= 1
            and set(own.dims) <= state - {member, *(layout.dimensions or ())}
            and own.dtype.kind in "MmOfiu"
        }
        if layout.time is not None and layout.time not in fitting:
            raise ValueError(
                f"{option('time')} names {layout.time!r}, which is no coordinate of the state"
            )
        ranked = []
        for name, own in fitting.items():
            declared = own.attrs.get("standard_name") == "time" or own.attrs.get("axis") == "T"
            usual, dated = bool(_USUAL.fullmatch(name)), _holds_dates(own)
            along = own.dims == (name,) and (dated or own.dtype.kind == "m")
            other = own.attrs.get("standard_name") == "forecast_reference_time" and not own.dims
            if name == layout.time or (
                (declared or usual or along) and not other and (dated or own.dtype.kind != "O")
            ):
                ranked.append((name == layout.time, own.size > 1, dated, declared, usual, name))
        if not ranked:
            return None
        own = fitting[name := max(ranked)[-1]]
        return cls(name, str(own.dims[0]) if own.size > 1 else None, own)

    @property
    def calendar(self) -> str | None:
        """None unless it has dates that can be read, which only matters to those who use them."""
        with contextlib.suppress(ValueError):
            return _times(self.variable).calendar if _holds_dates(self.variable) else None
        return None

    @property
    def date(self) -> Dates | None:
        """That of an ensemble of one time."""
        if self.dimension or not _holds_dates(self.variable):
            return None
        return Dates(*_times(self.variable)[1:])

    def at(self, dataset: xarray.Dataset, date: Dates) -> xarray.Dataset:
        """With its one time set to this date, in the form that it has."""
        own = self.variable
        if is_dated(own.attrs):
            zero, one = dates_of(np.arange(2), own.attrs).seconds
            values = (date.seconds - zero) / (one - zero)
        else:
            values = date.values().astype(own.dtype)
        moved = xarray.Variable(own.dims, values.reshape(own.shape), own.attrs)
        # Its unit may be too coarse now, and xarray finds another if it is not told one.
        moved.encoding = {k: v for k, v in own.encoding.items() if k not in ("dtype", "units")}
        assign = dataset.assign_coords if self.name in dataset.coords else dataset.assign
        return assign({self.name: moved})

    def nearest(self, observed: Times) -> Array:
        """The index of each time; -1 or the count for over half a step before or after them."""
        own, values = _times(self.variable), observed.values
        if observed.kind == own.kind == "date":
            values = Dates(values, observed.calendar).within(own.calendar)
        elif (observed.kind, own.kind) == ("time", "duration") and self.variable.dtype.kind != "m":
            values = values * durations.unit_seconds(self.variable.attrs["units"])
        elif observed.kind != own.kind:
            wanted = {"date": "dates", "duration": "durations", "time": "plain numbers"}
            raise ValueError(
                f"the forecast has {len(own.values)} times along {self.dimension}, so the table "
                f"needs a column 'time' of {wanted[str(own.kind)]}; or select one time, or see "
                f"{option('member')}"
            )
        order = np.argsort(own.values)
        times = own.values[order]
        if not (np.diff(times) > 0).all():
            raise ValueError(f"the forecast's times, {self.name}, must all differ")
        middles = (times[:-1] + times[1:]) / 2
        last = np.nextafter(2 * times[-1] - middles[-1], np.inf)
        edges = np.concatenate([[2 * times[0] - middles[0]], middles, [last]])
        return np.array([-1, *order, len(order)])[np.searchsorted(edges, values, "right")]
