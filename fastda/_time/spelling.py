"""Parses written dates. pandas would guess between day and month, and knows only one calendar."""

import codecs
import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .dates import REAL, Dates, checked_calendar, is_date, midnight
from .time_of_day import CLOCK, read_clock

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_DAYS = [
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)(?!\d)",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{4})",
    r"(?P<d>\d\d?)\.?[- ]?(?P<name>[a-z]{3,9})\.?,?[- ]?(?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
]
_DAY = re.compile("|".join(re.sub(r"\?P<\w+>", "?:", pattern) for pattern in _DAYS))


def looks_like_a_date(text: str) -> bool:
    return bool(_DAY.match(text.strip().lower()))


@dataclass(frozen=True)
class Spelling:
    """Options for reading a table's text. `needs_zone` is a reason not to assume UTC, if any."""

    dayfirst: bool | None = None
    timezone: str | None = None
    calendar: str | None = None
    needs_zone: str = ""
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.dayfirst is not None:
            _checks.flag("dayfirst", self.dayfirst)
        if self.calendar is not None:
            _checks.settle(self, calendar=checked_calendar(self.calendar))
        if self.timezone is not None:
            self._in_utc(np.zeros(0), REAL)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must be a code page such as 'cp1251', got {self.encoding!r}"
            ) from None

    @property
    def cf_calendar(self) -> str:
        """The calendar for CF's counts since a date. The default is Julian before 1582."""
        return "standard" if self.calendar in (None, REAL) else str(self.calendar)

    def read(self, texts: Array) -> Dates:
        """An empty text gives NaN. A ValueError has the text at fault as its second argument."""
        import pandas

        codes, distinct = pandas.factorize(texts)
        days, clocks = dict[str, tuple[int, str]](), dict[str, tuple[int, str]]()
        parts = np.full((len(distinct), 2), -1)
        for place, given in enumerate(distinct):
            if text := given.strip().lower():
                if not (day := _DAY.match(text)):
                    raise ValueError("is not a date such as 2024-03-01 06:00", given)
                parts[place] = (
                    days.setdefault(day[0], (len(days), given))[0],
                    clocks.setdefault(text[day.end() :], (len(clocks), given))[0],
                )
        calendar = self.calendar or REAL
        fields = {day: _fields(day) for day in days}
        dayfirst = self._day_is_first({days[day][1]: own for day, own in fields.items()})
        midnights = _each(lambda day: _midnight(fields[day], dayfirst, calendar), days)
        within, offsets = np.array([*_each(read_clock, clocks), (np.nan, 0)])[parts[:, 1]].T
        seconds, local = np.array([*midnights, np.nan])[parts[:, 0]] + within, np.isnan(offsets)
        seconds[local] = self._in_utc(seconds[local], calendar)
        return Dates((seconds - np.nan_to_num(offsets))[codes], calendar)

    def _day_is_first(self, fields: dict[str, dict[str, str]]) -> bool:
        pairs = {text: (int(own["a"]), int(own["b"])) for text, own in fields.items() if "a" in own}
        if self.dayfirst is not None:
            return self.dayfirst
        first, second = (any(pair[i] > 12 for pair in pairs.values()) for i in (0, 1))
        for text, (a, b) in () if first or second else pairs.items():
            if a != b:
                raise ValueError(
                    "can be read with the day or the month first; say which with dayfirst=True or "
                    "dayfirst=False",
                    text,
                )
        return first

    def local(self, dates: Dates) -> Dates:
        """Convert dates with no zone, which were read as UTC, from `timezone` to UTC."""
        return Dates(self._in_utc(dates.seconds, dates.calendar), dates.calendar)

    def _in_utc(self, seconds: Array, calendar: str) -> Array:
        if self.timezone is None and self.needs_zone and len(seconds):
            raise ValueError(f"has no time zone, {self.needs_zone}; say which with timezone")
        if self.timezone is None or self.timezone == "UTC":
            return seconds
        if calendar != REAL:
            raise ValueError(f"timezone needs the standard calendar, and not {calendar}")
        import pandas

        naive = pandas.DatetimeIndex(Dates(seconds, REAL).values())
        try:
            zoned = naive.tz_localize(zone_named(self.timezone), ambiguous="NaT", nonexistent="NaT")
        except (KeyError, ValueError, TypeError, OSError):
            raise ValueError(
                f"timezone must be a name such as 'Europe/Paris' or '+02:00', got {self.timezone!r}"
            ) from None
        for unclear in naive[zoned.isna() & naive.notna()][:1]:
            raise ValueError(
                f"has {unclear}, which the change of clocks in {self.timezone} skips or repeats; "
                "give such times an offset"
            )
        return Dates.from_objects(zoned.tz_convert(None).to_numpy()).seconds

    def one(self, name: str, given: object) -> Dates:
        """A single date that the user gave, as text or as an object."""
        if not (isinstance(given, str | np.datetime64) or is_date(given)):
            raise TypeError(f"{name} must be a date, such as '2024-03-01T06:00'; got {given!r}")
        try:
            if isinstance(given, str):
                dates = self.read(np.array([given], object))
            else:
                dates = Dates.from_objects(np.array([given]))
                dates = dates if getattr(given, "tzinfo", None) else self.local(dates)
        except ValueError as error:
            raise ValueError(f"{name} {given!r} {error.args[0]}") from None
        if np.isnan(dates.seconds[0]):
            raise ValueError(f"{name} must be a date, got {given!r}")
        return dates


def zone_named(text: str) -> str:
    """Normalize UTC+2 and the like to +02:00, since some libraries reverse that sign."""
    signed = str(text).replace("\N{MINUS SIGN}", "-")
    found = re.fullmatch(r"(?i)(?:UTC?|GMT)? ?([-+]) ?(\d\d?)(?::?(\d\d))?", signed)
    if not found:
        return "UTC" if signed.upper() in ("UTC", "UT", "GMT", "Z") else text
    return f"{found[1]}{int(found[2]):02}:{found[3] or '00'}"


def has_offset(given: object) -> bool:
    """Whether a date says that it is in another zone than UTC."""
    if isinstance(given, str) and (day := _DAY.match(text := given.strip().lower())):
        return bool(
            CLOCK.fullmatch(rest := text[day.end() :]) and np.nan_to_num(read_clock(rest)[1])
        )
    return isinstance(given, datetime.datetime) and bool(given.utcoffset())


def _fields(day: str) -> dict[str, str]:
    return next(filter(None, (re.fullmatch(pattern, day) for pattern in _DAYS))).groupdict()


def _midnight(own: dict[str, str], dayfirst: bool, calendar: str) -> float:
    if "name" in own:
        if own["name"][:3] not in _MONTHS:
            raise ValueError(f"{own['name']!r} is no month")
        own = own | {"m": str(_MONTHS.index(own["name"][:3]) + 1)}
    elif "a" in own:
        own = own | dict(zip("dm" if dayfirst else "md", (own["a"], own["b"])))
    return midnight(int(own["y"]), int(own["m"]), int(own["d"]), calendar)


def _each(function: Any, parts: dict[str, tuple[int, str]]) -> list[Any]:
    """Apply `function` to each part. An error names the first whole text that had the part."""
    found = []
    for part, (_, whole) in parts.items():
        try:
            found.append(function(part))
        except ValueError as error:
            raise ValueError(f"cannot be read: {error}", whole) from None
    return found
