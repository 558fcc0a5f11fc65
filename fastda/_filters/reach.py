"""Checks of the options for a Dataset: distances with units, and values by variable name."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from .. import _checks
from .._geometry.distances import count_of_levels, is_auto, metres

_Value = TypeVar("_Value")


class ByName(dict[str, object]):
    """A mapping in a frozen filter, which therefore must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def by_name(name: str, given: Mapping[str, _Value], check: Callable[[_Value], object]) -> ByName:
    if not given or not all(isinstance(key, str) for key in given):
        raise TypeError(f"{name} must map at least one name to a value, got {given!r}")
    return ByName({key: check(value) for key, value in given.items()})


def checked_distance(name: str, given: object) -> float | str:
    if isinstance(given, str):
        metres(name, given)
        return given
    return _checks.positive(name, given)


def checked_vertical(given: float | str) -> float | str:
    if is_auto(given) or count_of_levels(given):
        return given
    return checked_distance("vertical_halfwidth", given)
