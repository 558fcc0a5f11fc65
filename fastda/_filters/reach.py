"""The options that speak of a Dataset: distances with units, and values for each name."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from .. import _checks
from .._geometry import units


class ByName(dict[str, Any]):
    """A mapping in a frozen filter, which therefore must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def by_name(name: str, given: Mapping[Any, Any], check: Callable[[Any], Any]) -> ByName:
    if not given or not all(isinstance(key, str) for key in given):
        raise TypeError(f"{name} must map at least one name to a value, got {given!r}")
    return ByName({key: check(value) for key, value in given.items()})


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


def checked_distance(name: str, given: Any) -> float | str:
    if isinstance(given, str):
        metres(name, given)
        return given
    return _checks.positive(name, given)


def is_auto(given: object) -> bool:
    return isinstance(given, str) and given == "auto"


def count_of_levels(given: object) -> float | None:
    """The number in such a text as "2 levels"."""
    found = isinstance(given, str) and re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*levels?\s*", given)
    return _checks.positive("vertical_halfwidth", float(found[1])) if found else None


def checked_vertical(given: float | str) -> float | str:
    if is_auto(given) or count_of_levels(given):
        return given
    return checked_distance("vertical_halfwidth", given)


def checked_names(given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"expected the names of variables, got {given!r}")
    return names
