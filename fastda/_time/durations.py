"""Lengths of time, however they are written."""

import datetime
import re
from typing import TypeAlias, cast

import numpy as np

from .._geometry import units

_PART = r"(\d+\.?\d*|\.\d+)\s*([a-zµ]+)[\s,]*"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?"
_ISO = r"p(?:([\d.]+)d)?(?:t(?:([\d.]+)h)?(?:([\d.]+)m)?(?:([\d.]+)s)?)?"
_WEEK = 604_800
Duration: TypeAlias = str | datetime.timedelta | np.timedelta64


def unit_seconds(name: str) -> float | None:
    """The seconds in a unit of time, or None for any other unit."""
    unit = units.unit(name)
    return unit.size if unit and unit.kind == "time" else None


def from_text(text: str) -> float | None:
    """The seconds in ``10min``, ``1 day 6:30:00`` or ``PT6H``. None for anything else."""
    text = text.strip().lower()
    sign, text = -1 if text[:1] == "-" else 1, text.lstrip("+-")
    if (iso := re.fullmatch(_ISO, text)) and any(iso.groups()):
        return sign * sum(
            float(n or 0) * size for n, size in zip(iso.groups(), (86400, 3600, 60, 1))
        )
    found = re.fullmatch(rf"(?P<parts>(?:{_PART})*)(?P<plus>\+?)(?:{_CLOCK})?", text)
    if not found or not text.strip("+"):
        return None
    parts = [(float(n), unit_seconds(unit)) for n, unit in re.findall(_PART, found["parts"])]
    if any(size is None or size > _WEEK for _, size in parts):  # a month has no one length
        return None
    clock = sum(float(n or 0) * size for n, size in zip(found.groups()[-3:], (3600, 60, 1)))
    # pandas writes an hour before as "-1 days +23:00:00".
    return sign * sum(n * (size or 0) for n, size in parts) + clock * (1 if found["plus"] else sign)


def is_duration(value: object) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def signed_seconds(value: object) -> float | None:
    """A duration in seconds, or None for one of no fixed length, such as a month."""
    if isinstance(value, str):
        return from_text(value)
    if not isinstance(value, np.timedelta64):
        return cast(datetime.timedelta, value).total_seconds()
    unknown = np.isnat(value) or np.datetime_data(value.dtype)[0] in ("Y", "M", "generic")
    return None if unknown else float(value / np.timedelta64(1, "s"))


def seconds(name: str, value: object) -> float:
    """The seconds in the argument `name`, which must be a positive duration."""
    found = signed_seconds(value)
    if found is None or not found > 0:
        raise ValueError(
            f"{name} must be a positive duration such as '10min', '6h' or '1d', got {value!r}"
        )
    return found
