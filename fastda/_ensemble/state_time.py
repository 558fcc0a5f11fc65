"""The time of a Dataset: one date, or a dimension of the times of a forecast."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._formats.missing import Attributes
from .._time import counters, durations, moments
from .._time.clock import Times
from .._time.dates import Dates, is_dated, one_date
from .._time.moments import holds_dates, is_text, times_of
from .layout import Layout, option


def check_members_times(dataset: xarray.Dataset, layout: Layout, member: str) -> None:
    variables = dataset.variables.items()
    is_dated = any(moments.tells_time(name, own) and _is_dated(own) for name, own in variables)
    for name, own in variables:
        counts = member in own.dims and counters.is_a_counter(name, own, member)
        counts &= counters.must_agree(name, is_dated) and not moments.names_the_members(
            layout.member, dataset
        )
        if counts or _is_each_members(name, own, layout, member):
            each = [own.isel({member: k}) for k in range(own.sizes[member])]
            who = [f"member {k} (counted from 0)" for k in range(len(each))]
            if not moments.check_agreement(name, each, who, f"leave {name} out" * counts):
                return


def _is_each_members(name: Hashable, own: xarray.Variable, layout: Layout, member: str) -> bool:
    along = member in own.dims and own.ndim <= 2 and layout.member != name != member
    return along and moments.tells_time(name, own) and (own.ndim == 1 or _is_dated(own))


def _is_dated(own: xarray.Variable) -> bool:
    return holds_dates(own) or is_text(own)


def _shifted(own: xarray.Variable, stated: Attributes, shift: float) -> xarray.Variable:
    """Shift dates by `shift` seconds, keeping their form. `stated` has their unit and calendar."""
    _, seconds, calendar = times_of(xarray.Variable(own.dims, own.values, stated))
    new = Dates(seconds + shift, calendar)
    if is_dated(stated):
        values = new.to_cf(stated["units"], stated.get("calendar"))
    elif is_text(own):
        separator = "_" if "_" in str(own.values.flat[0]) else "T"
        texts = np.datetime_as_string(new.values(), "s")
        values = np.char.replace(texts, "T", separator).astype(own.dtype)
    else:
        values = new.values().astype(own.dtype)
    moved = xarray.Variable(own.dims, values.reshape(own.shape), own.attrs)
    # The old unit may be too coarse for the new date. Without one, xarray chooses a finer.
    moved.encoding = {k: v for k, v in own.encoding.items() if k not in ("dtype", "units")}
    return moved


def _precision(own: xarray.Variable) -> float:
    """The round-off in a stored date, in seconds, and at least 1."""
    if own.dtype.kind != "f":
        return 1.0
    beside = own.copy(deep=False, data=np.nextafter(own.values, np.inf))
    return float(max(1.0, *(2 * (times_of(beside).values - times_of(own).values))))


class Stamps(NamedTuple):
    """The variables that hold an ensemble's `date`, and the bounds variable of each."""

    names: list[str]
    bounds: dict[str, str]
    date: Dates

    @property
    def all(self) -> list[str]:
        return [*self.names, *self.bounds.values()]

    def as_in(self, dataset: xarray.Dataset) -> "Stamps":
        """The same stamps, with the date that this Dataset has."""
        _, seconds, calendar = times_of(dataset.variables[self.names[0]])
        return self._replace(date=Dates(seconds[:1], calendar))

    def moved(self, dataset: xarray.Dataset, new: Dates) -> dict[str, xarray.Variable]:
        """The stamps that still hold the old date, set to `new`. Any other date is an error."""
        found = {}
        for name in (name for name in self.names if name in dataset.variables):
            own = dataset.variables[name].compute()
            kind, seconds, calendar = times_of(own)
            if kind != "date":
                raise ValueError(f"its {name} is no longer a date")
            old, wanted = (date.within(calendar)[0] for date in (self.date, new))
            from_old, from_new = (abs(seconds - date).max() for date in (old, wanted))
            if not min(from_old, from_new) <= _precision(own):
                shown = [one_date(round(date), calendar) for date in (seconds[-1], old, wanted)]
                raise ValueError(
                    f"its date, {name}, is {shown[0]}, but the forecast is from {shown[1]} to "
                    f"{shown[2]}; check dt, and how many steps the model takes"
                )
            if from_old < from_new:
                for one in filter(dataset.__contains__, (name, self.bounds.get(name, ""))):
                    values = dataset.variables[one]
                    stated = values.attrs if _is_dated(values) else own.attrs
                    found[one] = _shifted(values, stated, wanted - seconds[0])
        return found

    def at(self, dataset: xarray.Dataset, new: Dates) -> xarray.Dataset:
        moved = self.moved(dataset, new)
        coordinates = {name: moved.pop(name) for name in list(moved) if name in dataset.coords}
        return dataset.assign_coords(coordinates).assign(moved)


@dataclass(frozen=True)
class Timeline:
    name: str
    dimension: str | None  # if it has more than one time
    variable: xarray.Variable

    @classmethod
    def of(cls, dataset: xarray.Dataset, layout: Layout, member: str) -> "Timeline | None":
        state = {d for own in dataset.data_vars.values() if member in own.dims for d in own.dims}
        fitting = {}
        for name, own in dataset.variables.items():
            if _is_each_members(name, own, layout, member) and _is_dated(own):
                first = own.isel({member: 0})
                own = first if own.broadcast_equals(first) else own
            if own.ndim <= 1 and set(own.dims) <= state - {member, *(layout.dimensions or ())}:
                fitting[str(name)] = own
        if layout.time is not None and layout.time not in fitting:
            raise ValueError(
                f"{option('time')} names {layout.time!r}, which is not a coordinate of the state"
            )
        ranks = {}
        for name, own in fitting.items():
            stamped = holds_dates(own) or own.dtype.kind == "m"
            axis = own.ndim and (own.dims == (name,) or moments.has_a_usual_name(own.dims[0]))
            other = own.attrs.get("standard_name") == "forecast_reference_time"
            along = stamped and axis and (own.size > 1 or own.dims == (name,))
            if name == layout.time or along or moments.tells_time(name, own):
                ranks[name] = (
                    *(name == layout.time, own.size > 1, _is_dated(own), not other),
                    *(moments.is_declared(own), moments.tells_time(name, own), not is_text(own)),
                    *(name == "valid_time", own.dims == (name,)),
                )
        if not ranks:
            return None
        name, *rivals = (name for name, rank in ranks.items() if rank == max(ranks.values()))
        for rival in (rival for rival in rivals if not fitting[rival].equals(fitting[name])):
            raise ValueError(
                f"{name} and {rival} could each be the time; choose with {option('time')}"
            )
        own = fitting[name]
        return cls(name, str(own.dims[0]) if own.size > 1 else None, own)

    @property
    def calendar(self) -> str | None:
        """The calendar, or None if there are no readable dates; that is no error until needed."""
        with contextlib.suppress(ValueError):
            return times_of(self.variable).calendar if _is_dated(self.variable) else None
        return None

    @property
    def date(self) -> Dates | None:
        """The ensemble's date, or None if it has several times or no date."""
        if self.dimension or not _is_dated(self.variable):
            return None
        return Dates(*times_of(self.variable)[1:])

    def stamps(self, dataset: xarray.Dataset) -> "Stamps":
        """The time variable, any others that hold the same date, and their bounds."""
        date, found = self.date, [self.name]
        assert date
        for name, own in dataset.variables.items():
            if name != self.name and own.ndim <= 2 and moments.tells_time(name, own):
                with contextlib.suppress(ValueError):
                    same = _is_dated(own) and (times_of(own).values == date.seconds).all()
                    found += [str(name)] if same else []
        each = {name: dataset.variables[name] for name in found}
        bounds = {n: own.attrs.get("bounds", own.encoding.get("bounds")) for n, own in each.items()}
        return Stamps(found, {n: str(own) for n, own in bounds.items() if own in dataset}, date)

    def nearest(self, observed: Times) -> Array:
        """The index of the state's time nearest to each observation.

        It is -1 for over half a step before the first, and the count of times for as much after the
        last.
        """
        own, values = times_of(self.variable), observed.values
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
