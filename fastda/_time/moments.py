"""The times that a variable holds, and whether an ensemble's members agree on them.

Members must be of one time, be it in a coordinate, a text such as `xtime`, a counter such as
`ndastp`, or a file's attributes. With no date, their step counts must agree too. Naming the time as
the member dimension says that different times are meant, as in a climatology.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._errors import warn
from .._geometry import units
from . import durations
from .clock import Times
from .dates import Dates, dates_of, is_date, is_dated, one_date
from .spelling import Spelling, looks_like_a_date

if TYPE_CHECKING:
    import xarray

_USUAL = re.compile(r"(valid_|ocean_|x)?times?(_counter)?|date", re.IGNORECASE)
_OTHERS = "forecast_reference_time", "forecast_period"  # lagged members differ in these


def has_a_usual_name(name: Hashable) -> bool:
    return bool(_USUAL.fullmatch(str(name)))


def _texts(own: "xarray.Variable") -> list[str]:
    each = np.ravel(own.values).tolist()
    return [one.decode("latin-1") if isinstance(one, bytes) else str(one) for one in each]


def is_text(own: "xarray.Variable") -> bool:
    """Whether a variable holds dates as text, as WRF and MPAS write them."""
    worded = own.dtype.kind in "SUO" and own.size and own.ndim <= 2
    return bool(worded and not is_date(own.values.flat[0]) and looks_like_a_date(_texts(own)[0]))


def holds_dates(own: "xarray.Variable") -> bool:
    objects = own.dtype.kind == "O" and own.size and is_date(np.ravel(own.values)[0])
    return bool(objects or own.dtype.kind == "M" or is_dated(own.attrs))


def is_declared(own: "xarray.Variable") -> bool:
    return own.attrs.get("standard_name") == "time" or own.attrs.get("axis") == "T"


def tells_time(name: Hashable, own: "xarray.Variable") -> bool:
    """Whether a variable is the state's valid time. Its name counts only if its unit fits."""
    if own.attrs.get("standard_name") in _OTHERS:
        return False
    if is_declared(own):
        return True
    if str(name).lower() == "t":
        usual = own.dims in ((name,), ()) or holds_dates(own)
    else:
        usual = has_a_usual_name(name)
    if not usual or own.dtype.kind in "SUO":
        return usual and (holds_dates(own) or is_text(own))
    return units.kind_of(own.attrs.get("units")) in (None, "time", "share")


def names_the_members(member: str | None, dataset: "xarray.Dataset") -> bool:
    """Whether the user has said that the members are told apart by their times."""
    return member is not None and (
        has_a_usual_name(member)
        or (member in dataset.variables and tells_time(member, dataset.variables[member]))
    )


def is_a_stamp(name: Hashable, own: "xarray.Variable") -> bool:
    """Whether a variable is any time of the whole state, and so is never analysed."""
    timed = tells_time(name, own) and str(name).lower() != "t"
    return own.ndim <= 2 and (
        timed or is_dated(own.attrs) or own.attrs.get("standard_name") in _OTHERS
    )


def times_of(own: "xarray.Variable") -> Times:
    values = np.ravel(own.values)
    if is_dated(own.attrs):
        return Times("date", *dates_of(values, own.attrs))
    if is_text(own):
        texts = [text.strip(" \0") for text in _texts(own)]
        return Times("date", *Spelling().read(np.array(texts, object)))
    if values.dtype.kind in "MO":
        return Times("date", *Dates.from_objects(values))
    if values.dtype.kind == "m":
        return Times("duration", values / np.timedelta64(1, "s"))
    size = durations.unit_seconds(own.attrs.get("units", ""))
    return Times("duration" if size else "time", values * (size or 1.0))


def _shown(own: "xarray.Variable") -> str:
    digits = 15 if own.dtype.kind in "fiu" and not np.any(own.values % 1) else 7  # a count is exact
    try:
        kind, values, calendar = times_of(own)
        each = [
            one_date(round(v), calendar) if kind == "date" else f"{v:.{digits}g}" for v in values
        ]
    except (ValueError, OverflowError, TypeError):
        each = [*_texts(own), own.attrs.get("units", "")]
    return ", ".join(map(str, each))


def check_agreement(
    name: Hashable, each: "Sequence[xarray.Variable]", who: Sequence[str], remedy: str = ""
) -> bool:
    """Whether the members' times agree.

    If all differ, as in a climatology, that is a warning. If only some do, it is an error.
    """
    remedy = remedy or f"say so with Layout(member={str(name)!r})"
    shown = [_shown(own) for own in each]
    [(usual, count)] = Counter(shown).most_common(1)
    if count == len(shown):
        return True
    stray = next(k for k, own in enumerate(shown) if own != usual)
    problem = (
        f"the members are of different times: {name} is {shown[stray]} in {who[stray]}, but "
        f"{usual} in {who[shown.index(usual)]}. If that is meant, {remedy}"
    )
    if count > 1:
        raise ValueError(problem)
    warn(problem)
    return False
