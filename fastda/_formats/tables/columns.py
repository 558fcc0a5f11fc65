"""The columns of an observation file, whatever its format."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.units import kind_of
from ..._grid import AXES
from ..._time.dates import Dates, counts_from_a_date
from ..._time.spelling import looks_like_a_date
from ..missing import Attributes

if TYPE_CHECKING:
    import pandas

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}  # as a cell's text
# Headings: whether an observation is flagged, and by which flags; its quantity; its level's datum.
FLAGGED, FLAGGED_BY = "flagged_as_bad", "flagged_by"
STANDARD_NAME, DATUM = "standard_name", "level_datum"
INSTRUMENT = "the largest error of the instrument"  # a key of `Columns.note`
TEXT = ""  # what a recognizer calls a column that it knows, and that is not of numbers
TIMES = ("time", "step", "cycle")
_NAMES = {name: name for name in (*TIMES, *AXES, "index", "variable", "value", "std")} | {
    "position": "x",
    "values": "value",
    "observation": "value",
    "indices": "index",
    "obs_std": "std",
}
# What only the table of a Dataset has.
PLACES = {
    "lat": "lat",
    "latitude": "lat",
    "lon": "lon",
    "long": "lon",
    "lng": "lon",
    "longitude": "lon",
    "depth": "depth",
}
_OTHER_TIMES = re.compile(
    r"(.*_)?(dates?|times?|datetime|timestamp|year|month|day|hour|minute|doy)(_.*)?|second"
    r"|t|yr|jd|juld|mjd|utc|epoch|steps|cycles|timestep|days|hours|minutes|seconds|yyyymmdd(hh)?"
)
DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d")
_BRACKETS = re.compile(r"[(\[](.*)[)\]]\s*$")

Recognizer: TypeAlias = Callable[[str], str | None]


@dataclass
class Columns:
    """Equally long float arrays by name, with NaN for empty cells, and a way to name a row."""

    path: Path | str
    data: dict[str, Array]
    where: Callable[[int], str]
    headings: dict[str, str]  # of those in `data`
    stated: dict[str, Attributes]  # by heading, for every column: its "units", and maybe more
    # The other columns that hold times, by heading: text, numbers, dates or durations.
    stamps: dict[str, Array | Dates]
    calendar: str | None = None  # of a time with a unit such as 'hours since ...'
    frame: "pandas.DataFrame | None" = None  # if asked for: all, under their own headings
    given: "pandas.DataFrame | None" = None  # the same, but with the index that the user gave
    timed_by: set[str] = field(default_factory=set)  # the bare headings of the times

    @functools.cached_property
    def units(self) -> dict[str, str]:
        return {name: self.stated[heading]["units"] for name, heading in self.headings.items()}

    @functools.cached_property
    def other_times(self) -> list[str]:
        """The headings of the `stamps` that differ among the rows."""
        each = {
            name: own.seconds if isinstance(own, Dates) else own
            for name, own in self.stamps.items()
        }
        return [name for name, own in each.items() if len(set(texts(own)) - {""}) > 1]

    def refuse(self, bad: Array, name: str, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            value = self.data[name][row]
            shown = "is empty" if np.isnan(value) else f"{value:.10g} {problem}"
            raise ValueError(f"{self.where(row)}: {name} {shown}")

    def numbers(self, heading: str) -> Array:
        """Any column of the `frame`, as numbers."""
        import pandas

        if known := [name for name, own in self.headings.items() if own == heading]:
            return self.data[known[0]]
        cells = self.cells(heading)
        if cells.dtype.kind in "fiu":
            return cells.astype(float)
        written = pandas.Series(texts(cells), dtype=object)
        numbers = pandas.to_numeric(written.str.replace(",", "."), errors="coerce")
        unclear = written.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}")  # a thousands separator?
        wrong = (numbers.isna() & (written != "")) | (
            unclear & unclear[written.str.contains(",")].all()
        )
        for row in np.flatnonzero(wrong)[:1]:
            raise ValueError(f"{self.where(row)}: {heading} {cells[row]!r} is not a plain number")
        return numbers.to_numpy(float)

    def words(self, *names: str) -> Array | None:
        """The text of the first column that has one of these bare headings."""
        named = [heading for heading in self.stated if bare(heading) in names]
        if not named or self.frame is None:
            return None
        import pandas

        codes, distinct = pandas.factorize(self.cells(named[0]), use_na_sentinel=False)
        return np.array([str(name).strip() for name in distinct], object)[codes]

    @functools.cached_property
    def kinds(self) -> Array | None:
        return self.words("variable")

    @functools.cached_property
    def flagged(self) -> Array:
        if (said := self.words(FLAGGED)) is None:
            return np.broadcast_to(False, len(self.data["value"]))
        return ~np.isin(texts(said), ["", "0", "0.0", "False", "false", "FALSE"])

    def each_row(self, heading: str, otherwise: str = "") -> Array:
        """A column's text in each row, or `otherwise` if the table lacks the column."""
        if (said := self.words(heading)) is None:
            return np.broadcast_to(np.array(otherwise, object), len(self.data["value"]))
        return texts(said)

    @functools.cached_property
    def standard_names(self) -> Array:
        stated = self.stated[self.headings["value"]].get(STANDARD_NAME, "")
        return self.each_row(STANDARD_NAME, str(stated).strip())

    def note(self, key: str) -> float:
        """A number that the format's reader has attached to the table, or 0."""
        return 0 if self.given is None else self.given.attrs.get(key, 0)

    def cells(self, heading: str) -> Array:
        assert self.frame is not None
        return self.frame.iloc[:, list(map(str, self.frame.columns)).index(heading)].to_numpy()


def bare(heading: str) -> str:
    """A heading normalized: lower case, underscores for spaces, and no quotes or unit."""
    text = _BRACKETS.sub("", heading.strip().strip("#'\"")).strip().lower()
    return re.sub(r"[\s-]+", "_", text)


def unit_in(heading: str) -> str:
    return found[1].strip() if (found := _BRACKETS.search(heading.strip().strip("'\""))) else ""


def with_unit(heading: str, unit: str | None) -> str:
    return f"{heading} ({unit})" if unit and not unit_in(heading) else heading


def recognize(heading: str) -> str | None:
    """The standard column name for a heading, or None."""
    return _NAMES.get(bare(heading))


def tells_time(heading: str) -> bool:
    return bare(heading) in TIMES or bool(_OTHER_TIMES.fullmatch(bare(heading)))


def holds_times(heading: str, unit: str, first: str) -> bool:
    """Whether a column holds times, judged by its heading, its unit or its first cell."""
    written = DATE.match(first) or (not first[:8].isdigit() and looks_like_a_date(first))
    unit = unit or unit_in(heading)
    named = tells_time(heading) and (kind_of(unit) in (None, "time") or "time" in bare(heading))
    return bool(named or written or counts_from_a_date(unit))


def locate(
    headings: Sequence[str], where: str, recognize: Recognizer = recognize
) -> dict[str, int]:
    """The index of each recognized heading, by its standard name. Others are ignored."""
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if (name := recognize(heading)) and places.setdefault(name, place) != place:
            raise ValueError(
                f"{where}: {name} is given twice, as {headings[places[name]]!r} and {heading!r}; "
                "rename one"
            )
    return places


def as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value).strip()
    return "" if text.lower() in {*MISSING, "nat", "<na>"} else text


def texts(values: Array) -> Array:
    import pandas

    try:
        codes, distinct = pandas.factorize(values)
    except TypeError:  # lists, say
        return np.array([*map(as_text, values)], object)
    return np.array([*map(as_text, distinct.tolist()), ""], object)[codes]
