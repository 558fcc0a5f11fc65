"""Dates and durations in a file's columns, in one or spread over several."""

import dataclasses
import re
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.tables.columns import Columns, as_text, bare, texts, unit_in
from ..._time import durations
from ..._time.clock import Times
from ..._time.dates import Dates, counts_from_a_date, each_distinct, is_date
from ..._time.spelling import Spelling, looks_like_a_date, zone_named

_WHOLE = "time", "datetime", "date_time", "timestamp"
_PARTS = {"hour": 3600, "minute": 60, "second": 1}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_ZONE = re.compile(
    r"[A-Z][A-Za-z]+/[A-Z][\w/+-]+"
    r"|(?<![A-Za-z])(?i:UTC?|GMT)(?![A-Za-z])( ?[-+\N{MINUS SIGN}] ?[\d:]+)?"
    r"|(?<=[(\[])([-+]\d[\d:]*|Z|[CEW]ET)(?=[)\]])"
)
# Abbreviations such as CST or IST each stand for several zones.
_SOME_ZONE = re.compile(r"(?<![A-Za-z])([A-Z]{1,3}[SD]?T|MESZ|MEZ|MSK|(?i:local|lst))(?![A-Za-z])")


def _numbers(values: Array) -> Array:
    return each_distinct(lambda text: float(text.replace(",", ".") or "nan"), texts(values))


def _sample(column: Array | Dates) -> object:
    if isinstance(column, Dates):
        return None
    return next((value for value in column if as_text(value)), None)


def _one_column(heading: str, column: Array | Dates, spelling: Spelling) -> Times | None:
    if isinstance(column, Dates):
        return Times("date", *column)
    first, unit = _sample(column), unit_in(heading)
    if counts_from_a_date(unit):
        return Times("date", *Dates.from_cf(_numbers(column), unit, spelling.cf_calendar))
    if column.dtype.kind == "m":
        return Times("duration", column / np.timedelta64(1, "s"))
    if column.dtype.kind == "M" or is_date(first):
        dates = Dates.from_objects(column)
        return Times("date", *(dates if getattr(first, "tzinfo", None) else spelling.local(dates)))
    if looks_like_a_date(as_text(first)):
        return Times("date", *spelling.read(texts(column)))
    if bare(heading) != "time" or durations.from_text(as_text(first)) is None:
        return None

    def seconds(text: str) -> float:
        if (found := durations.from_text(text) if text else np.nan) is None:
            raise ValueError("is not a duration such as 90min", text)
        return found

    return Times("duration", each_distinct(seconds, texts(column)))


def _combined(stamps: dict[str, Any], spelling: Spelling) -> tuple[Times | None, set[str]]:
    """Combine the date and time columns, and return the times and the headings that were used."""
    named = {bare(heading): heading for heading in stamps}
    samples = {heading: as_text(_sample(column)) for heading, column in stamps.items()}
    clocks = [heading for heading, text in samples.items() if _TIME_OF_DAY.match(text)]
    dated = [
        h for h, own in stamps.items() if isinstance(own, Dates) or looks_like_a_date(samples[h])
    ]
    dated += [
        heading
        for heading in stamps
        if counts_from_a_date(unit_in(heading)) and heading not in dated
    ]
    if whole := [heading for heading in dated if bare(heading) in _WHOLE]:
        return _one_column(whole[0], stamps[whole[0]], spelling), {whole[0]}
    if {"year", "month", "day"} <= named.keys() and not dated:
        used = [named[name] for name in ("year", "month", "day")]
        year, month, day = (texts(stamps[heading]) for heading in used)
        days = np.where(year == "", "", year + "-" + month + "-" + day)
    elif len(dated) == 1:
        used, days = dated, stamps[dated[0]]
    elif "time" in named and not dated:
        return _one_column(named["time"], stamps[named["time"]], spelling), {named["time"]}
    else:
        return None, set()
    parts = [named[name] for name in _PARTS if name in named]
    if len(clocks) == 1:
        used, within = used + clocks, texts(stamps[clocks[0]])
    elif parts:
        seconds = sum(_numbers(stamps[heading]) * _PARTS[bare(heading)] for heading in parts)
        used, within = used + parts, _as_clock(np.asarray(seconds))
    else:
        return _one_column(used[0], days, spelling), set(used)
    days = days.astype("M8[D]").astype(str).astype(object) if days.dtype.kind == "M" else days
    days = texts(days)
    return _one_column(
        "", np.where((days == "") | (within == ""), "", days + " " + within), spelling
    ), set(used)


def _as_clock(seconds: Array) -> Array:
    distinct, codes = np.unique(seconds, return_inverse=True)
    shown = [
        "" if np.isnan(s) else f"{s // 3600:.0f}:{s % 3600 // 60:02.0f}:{s % 60:09.6f}"
        for s in distinct
    ]
    return np.array(shown, object)[codes]


def _with_zone(columns: Columns, spelling: Spelling) -> Spelling:
    """Add the time zone that the headings name. An ambiguous one needs the option `timezone`."""
    zones, needs = {zone_named(spelling.timezone)} if spelling.timezone else set(), ""
    headings = [h for h in columns.stamps if not counts_from_a_date(unit_in(h))]
    for heading in [h for h in headings if bare(h) in _WHOLE] or headings:
        formless = re.sub(r"\b[YMDHS]+([-/:. T]+[YMDHS]+)+", "", heading, flags=re.IGNORECASE)
        if found := _ZONE.search(formless):
            zones.add(zone_named(found[0]))
        elif _SOME_ZONE.search(unit_in(formless)) or re.search("local|_lst$", bare(heading)):
            needs = f"and that of its heading, {heading!r}, is not clear"
    if len(zones) > 1:
        raise ValueError(f"{columns.path} has its times in {' and in '.join(sorted(zones))}")
    zone = zones.pop() if zones else None
    return dataclasses.replace(spelling, timezone=zone, needs_zone=needs or spelling.needs_zone)


def read_stamps(columns: Columns, spelling: Spelling) -> Times | None:
    """Return the times, or None if a column that tells times apart could not be used."""
    own = _with_zone(columns, spelling)
    try:
        times, used = _combined(columns.stamps, own)
    except ValueError as error:
        problem, *text = error.args
        if not text:
            raise ValueError(f"{columns.path}: the time {problem}") from None
        row = _row_of(columns, text[0])
        raise ValueError(f"{columns.where(row)}: the time {text[0]!r} {problem}") from None
    unread = {bare(heading) for heading in columns.other_times} - set(map(bare, used))
    if len(used) == 1 and bare(*used) in _WHOLE:  # which leaves no doubt
        unread = set()
    columns.timed_by = set(map(bare, used)) if times and not unread else set()
    return None if unread else times


def _row_of(columns: Columns, text: str) -> int:
    """Find the row that a bad date came from: the first that has most of its parts."""
    words = [text, *re.split(r"[ -]", text), *text.split(" ", 1)]
    own = [np.isin(texts(c), words) for c in columns.stamps.values() if not isinstance(c, Dates)]
    return int(np.sum(own, axis=0).argmax())
