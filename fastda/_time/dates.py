"""Dates in any of CF's calendars, held as the seconds since 1970 in that calendar, in UTC."""

import datetime
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from fastda_kernels.jit import Array

from .durations import unit_seconds
from .time_of_day import read_clock

REAL, DAY = "proleptic_gregorian", 86_400
EPOCH = "seconds since 1970-01-01"
_CALENDARS = {
    **dict.fromkeys(("standard", "gregorian", REAL), REAL),
    **dict.fromkeys(("noleap", "365_day", "no_leap"), "noleap"),
    **dict.fromkeys(("all_leap", "366_day"), "all_leap"),
    **{name: name for name in ("360_day", "julian")},
}
_SINCE = re.compile(r"\s+since\s+", re.IGNORECASE)
_ORIGIN = re.compile(r"(\d{4})(\d\d)(\d\d)|(-?\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?(?!\d)")
_REFORM = -12_219_292_800  # 15 October 1582: before it, CF's standard calendar is the Julian
_JULIAN_LAG = 13 * DAY  # its 1 January 1970 came so much later
Date: TypeAlias = datetime.datetime  # in another calendar than ours, cftime's class of that name
DateLike: TypeAlias = str | datetime.date | np.datetime64


def checked_calendar(name: object) -> str:
    if (known := _CALENDARS.get(str(name).strip().lower())) is None:
        raise ValueError(f"calendar must be one of {', '.join(_CALENDARS)}; got {name!r}")
    return known


def each_distinct(function: Callable[[Any], float], values: Array) -> Array:
    """A function of each value, called once for equal ones."""
    known = {value: function(value) for value in dict.fromkeys(values.tolist())}
    return np.array([known[value] for value in values.tolist()], float)


def midnight(year: int, month: int, day: int, calendar: str) -> float:
    import cftime

    try:
        own = cftime.datetime(year, month, day, calendar=calendar)
    except ValueError:
        raise ValueError(
            f"there is no {year:04}-{month:02}-{day:02} in the "
            f"{'standard' if calendar == REAL else calendar} calendar"
        ) from None
    return float(
        DAY * (own.toordinal() - cftime.datetime(1970, 1, 1, calendar=calendar).toordinal())
    )


class Dates(NamedTuple):
    seconds: Array  # NaN for none
    calendar: str

    @classmethod
    def from_cf(cls, numbers: Array, units: str, calendar: str | None) -> "Dates":
        """Decode CF's numbers, with a unit such as ``hours since ...``."""
        zero, size, own = _scale(units, calendar)
        seconds = zero + size * np.asarray(numbers, float)
        if _is_mixed(calendar) and np.fmax.reduce(seconds, None, initial=-np.inf) < _REFORM:
            return cls(seconds - _JULIAN_LAG, "julian" if np.isfinite(seconds).any() else own)
        return cls(seconds, own)

    def to_cf(self, units: str, calendar: str | None) -> Array:
        zero, size, own = _scale(units, calendar)
        if _is_mixed(calendar) and self.calendar == "julian":
            return (self.seconds + _JULIAN_LAG - zero) / size
        return (self.within(own) - zero) / size

    @classmethod
    def from_objects(cls, values: Array) -> "Dates":
        """From datetime64, datetime or cftime values. Those with no zone are in UTC."""
        if values.dtype.kind == "M":
            since = values.astype("M8[us]") - np.datetime64(0, "us")
            return cls(since / np.timedelta64(1, "s"), REAL)
        first = next((value for value in values.flat if is_date(value)), None)
        calendar = checked_calendar(getattr(first, "calendar", None) or REAL)

        def seconds(value: object) -> float:
            if not is_date(value):
                return np.nan
            offset = value.utcoffset() if isinstance(value, datetime.datetime) else None
            sizes = {"hour": 3600, "minute": 60, "second": 1, "microsecond": 1e-6}
            within = sum(getattr(value, name, 0) * size for name, size in sizes.items())
            date = cast(Date, value)
            day = midnight(date.year, date.month, date.day, calendar)
            return day + within - (offset.total_seconds() if offset else 0)

        return cls(each_distinct(seconds, values.ravel()).reshape(values.shape), calendar)

    def within(self, calendar: str) -> Array:
        """The seconds of the same years, months and days in another calendar."""
        if calendar == self.calendar:
            return self.seconds
        days, rest = np.divmod(self.seconds, DAY)

        def convert(day: float) -> float:
            own = one_date(day * DAY, self.calendar)
            return midnight(own.year, own.month, own.day, calendar)

        return each_distinct(convert, np.nan_to_num(days)) + rest

    def values(self) -> Array:
        """datetime64 in the real calendar, and cftime's objects in any other."""
        if self.calendar == REAL:
            return np.rint(self.seconds * 1e6).astype("M8[us]")
        return np.array([one_date(own, self.calendar) for own in self.seconds.tolist()], object)


def _is_mixed(calendar: str | None) -> bool:
    return str(calendar or "standard").strip().lower() in ("standard", "gregorian")


def _scale(units: str, calendar: str | None) -> tuple[float, float, str]:
    """The origin and the unit in seconds, and the calendar.

    cftime gets only the origin's day, since it silently skips a time that it cannot read.
    """
    import cftime

    own, (unit, origin) = checked_calendar(calendar or "standard"), _SINCE.split(units, 1)
    size = 30 * DAY if own == "360_day" and "month" in unit.lower() else unit_seconds(unit)
    if size is None or (size > 7 * DAY and size != 30 * DAY):
        raise ValueError(f"the unit of time in {units!r} has no fixed length")
    try:
        if not (day := _ORIGIN.match(origin := " ".join(origin.lower().split()))):
            raise ValueError("it must begin with the year")
        year, month, number, *_ = [*(int(part) for part in day.groups() if part), 1, 1]
        # UDUNITS also has single digits, and an offset with no sign.
        clock = re.sub(r":(\d)(?!\d)", r":0\1", origin[day.end() :])
        within, offset = read_clock(re.sub(r"(:\S+) (?=\d)", r"\1 +", clock))
        name = "standard" if _is_mixed(calendar) else own
        start = cftime.num2date(0, f"days since {year:04}-{month}-{number}", name)
        zero = float(cftime.date2num(start, EPOCH, name))
    except (ValueError, TypeError) as error:
        raise ValueError(f"the date in {units!r} cannot be read ({error})") from None
    return zero + within - float(np.nan_to_num(offset)), size, own


def counts_from_a_date(unit: object) -> bool:
    return bool(_SINCE.search(str(unit)))


def is_date(value: object) -> bool:
    own = isinstance(value, datetime.date) or type(value).__module__.startswith("cftime")
    return own and value == value  # pandas' NaT is a datetime


def one_date(seconds: float, calendar: str) -> Date:
    """A naive datetime in the real calendar, or one of cftime's in any other."""
    try:
        if calendar == REAL:
            return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
        import cftime

        return cftime.num2date(seconds, EPOCH, calendar)
    except OverflowError:
        raise ValueError(
            f"a date in about the year {1970 + seconds / DAY / 365.25:.6g} is out of range; check "
            "dt, the start and the times of the observations"
        ) from None


def is_dated(attributes: Mapping[Hashable, object]) -> bool:
    return counts_from_a_date(attributes.get("units"))


def dates_of(numbers: Array, attributes: Mapping[Hashable, object]) -> Dates:
    return Dates.from_cf(
        numbers, str(attributes["units"]), cast(str | None, attributes.get("calendar"))
    )
