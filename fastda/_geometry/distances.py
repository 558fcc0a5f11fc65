"""Half-widths as users write them."""

import re

from .. import _checks
from . import units


def metres(name: str, text: str) -> float:
    found = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(\D.*?)\s*", text)
    unit = found and units.unit(found[2])
    if not found or not unit or unit.kind != "length" or found[1].count(".") > 1:
        raise ValueError(f"{name} must be a number, or a length such as '500 km'; got {text!r}")
    return _checks.positive(name, float(found[1])) * unit.size


def rounded(halfwidth: float) -> float:
    return float(f"{halfwidth:.3g}")


def spelt_length(metres: float) -> str:
    return f"{rounded(metres / 1e3):g} km" if metres >= 1e4 else f"{rounded(metres):g} m"


def is_auto(given: object) -> bool:
    return isinstance(given, str) and given == "auto"


def count_of_levels(given: object, name: str = "vertical_halfwidth") -> float | None:
    """The number in such a text as "2 levels"."""
    found = isinstance(given, str) and re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*levels?\s*", given)
    return _checks.positive(name, float(found[1])) if found else None
