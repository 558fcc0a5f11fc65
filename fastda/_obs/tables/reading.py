"""What a file's columns say of the values, their errors and their times, whatever the state."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._formats.missing import with_codes
from ..._formats.tables.columns import TIMES, Columns, bare
from ..._geometry import units
from ..._time import durations
from ..._time.clock import Times, whole_steps
from ..._time.dates import REAL, Dates, counts_from_a_date
from ..._time.spelling import Spelling
from .stamps import read_stamps

ByKind: TypeAlias = float | Mapping[str, float]
_MOST_EMPTY_CYCLES = 10**7


@dataclass(frozen=True)
class Reading:
    """The options of `read_observations`."""

    std: ByKind | None = None
    dt: float | None = None
    steps: int | None = None
    missing: float | Sequence[float] | None = None
    time_unit: str | None = None
    spelling: Spelling = dataclasses.field(default_factory=Spelling)
    dated: bool = False  # whether real time has a meaning, so that even a single date counts
    several: bool = False  # whether there are several files, so that one date in each counts
    timeless: bool = False  # whether the times are of no interest
    unit_needed: bool = False  # whether a time with no unit is an error
    rename: Mapping[str, str] | None = None
    std_factor: ByKind | None = None
    good_flags: Sequence[float] | None = None
    optional: bool = False  # whether errors may be missing, since the table is only read
    guesses_errors: bool = False  # whether missing errors will be estimated
    places_only: bool = False  # whether the values are optional too, since they will be simulated

    def __post_init__(self) -> None:
        if self.rename is not None:
            _checks.settle(self, rename=dict(_checks.named_texts("rename", self.rename)))
        if self.good_flags is not None:
            flags = [_checks.number("good_flags", own) for own in np.ravel(self.good_flags)]
            _checks.settle(self, good_flags=flags)

    def values(self, columns: Columns) -> Array:
        """Return the observed values, with NaN for missing ones."""
        values = columns.data["value"]
        if not len(values):
            raise ValueError(f"{columns.path} has no rows of observations")
        columns.refuse(np.isinf(values), "value", "is not finite")
        return with_codes(values, self.codes)

    @property
    def codes(self) -> list[float]:
        given = np.ravel([] if self.missing is None else self.missing)
        return [_checks.number("missing", code) for code in given]


def to_the_state(
    of_values: str, of_errors: str, wanted: str, source: object, variable: str
) -> tuple[float, float, float]:
    """From these units to a variable's: the values' factor and offset, and the errors' factor."""
    factor, offset = units.conversion(of_values, wanted, f"{source}: value", variable)
    if factor != 1 and not units.is_declared(of_errors):
        raise ValueError(
            f"{source}: value is in {of_values} and {variable} in {wanted}, and std could be in "
            f"either; say which, as in the heading 'std ({of_values})'"
        )
    return factor, offset, units.conversion(of_errors, wanted, f"{source}: std", variable)[0]


def unit_of_time(given: str) -> float:
    """The seconds in `time_unit`."""
    if (
        size := durations.unit_seconds(given) or durations.from_text(str(given))
    ) is None or size <= 0:
        raise ValueError(
            f"time_unit must be a unit of time, such as 'hours' or '5d'; got {given!r}"
        )
    return size


def _numbers(columns: Columns, name: str, reading: Reading) -> Times:
    values, declared = columns.data[name], columns.units.get(name, "")
    what, wanted = f"{columns.path}: {name}", reading.time_unit
    declared = (
        declared if units.is_declared(declared) and units.kind_of(declared) != "share" else ""
    )
    columns.timed_by = {name}
    if name != "time" and (units.unit(declared) or counts_from_a_date(declared)):
        raise ValueError(
            f"{what} is a count, but has the unit {declared}; if it is a time, name it time"
        )
    if counts_from_a_date(declared):
        calendar = columns.calendar or reading.spelling.cf_calendar
        return Times("date", *Dates.from_cf(values, declared, calendar))
    size = unit_of_time(wanted) if wanted else 1.0
    if name != "time" or not declared:
        if name == "time" and reading.unit_needed:
            raise ValueError(
                f"{what} has no unit, and dt is a duration; head the column 'time (hours)' or "
                "the like, or name it 'date' for dates such as 2024030106, or 'step'"
            )
        return Times(name, values)
    if (seconds_each := durations.unit_seconds(declared)) is None:
        raise ValueError(f"{what} is in {declared}, which does not fit a time")
    seconds = values * seconds_each
    if reading.dated:
        return Times("duration", seconds)
    if wanted is None and seconds_each != 1:
        raise ValueError(
            f"{what} is in {declared}; say which unit the model's time is in, with time_unit, "
            "or give dt as a duration"
        )
    return Times(name, seconds / size)


def _stamped(columns: Columns, reading: Reading) -> Times | None:
    """Read the times from columns of dates or durations, if they are needed."""
    matters = (
        reading.dated
        or reading.several
        or columns.other_times
        or "time" in map(bare, columns.stamps)
    )
    times = read_stamps(columns, reading.spelling) if columns.stamps and matters else None
    if times is None and columns.other_times:
        raise ValueError(
            f"{columns.path}: {columns.other_times[0]!r} gives the values different times, which "
            "cannot be read. Give dates or the model time as 'time', or a 'step' or 'cycle'; or "
            "keep one time"
        )
    if times and times.kind == "duration" and reading.time_unit and not reading.dated:
        return Times("time", times.values / unit_of_time(reading.time_unit))
    return times


def checked_times(columns: Columns, present: Array, reading: Reading) -> Times:
    """With a `dt`, the model's time comes as steps."""
    path, dt = columns.path, reading.dt
    if reading.timeless:
        return Times(None, np.zeros(len(present)))
    given = [name for name in TIMES if name in columns.data]
    if len(given) > 1:
        raise ValueError(f"{path} has both {given[0]} and {given[1]}: keep only one of them")
    times = _numbers(columns, given[0], reading) if given else _stamped(columns, reading)
    if times is None:
        return Times(None, np.zeros(len(present)))
    name, values = given[0] if given else "time", times.values
    shown = columns if given else dataclasses.replace(columns, data={name: values})
    matters = present | ~np.isnan(values)
    if not matters.any():
        raise ValueError(f"{path} has no rows of observations")
    shown.refuse(matters & ~np.isfinite(values), name, "is not finite")
    if times.kind in ("date", "duration") or (name == "time" and dt is None):
        return times
    shown.refuse(values < 0, name, "is before the start of the run")
    counts, whole = whole_steps(values, _checks.positive("dt", dt) if name == "time" else 1.0)
    unit = f" of model steps of {dt:g}; see analyze_every" if name == "time" else ""
    shown.refuse(matters & ~whole, name, f"is not a whole number{unit}")
    too_many = (counts > _MOST_EMPTY_CYCLES + len(counts)) & (name == "cycle")
    shown.refuse(too_many, name, "is too large a count")
    return Times("step" if name == "time" else name, counts)


def alike(each: Sequence[Times]) -> list[Times]:
    """Put several files' times in one calendar, which is a model calendar if any file has one."""
    if len(kinds := {times.kind or "no time" for times in each}) > 1:
        raise ValueError(
            "the observation files must give their times in the same way, but have "
            f"{' and '.join(sorted(kinds))}"
        )
    calendar = next((own.calendar for own in each if own.calendar != REAL), REAL)
    return [
        Times(own.kind, Dates(own.values, own.calendar).within(calendar), calendar) for own in each
    ]


def schedule(distinct: Times, steps: int | None) -> tuple[Array, list[dict[str, Any]]]:
    """Return a file's sorted distinct times, and the `steps` or `time` keyword for each."""
    kind, times = distinct[:2]
    if kind == "cycle":
        return times, [{"steps": steps if time else 0} for time in times]
    if kind in (None, "step"):
        return times, [{"steps": int(gap) if kind else steps} for gap in np.diff(times, prepend=0)]
    return times, [{"time": distinct.one(time)} for time in times.tolist()]
