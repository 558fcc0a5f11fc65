"""What the user says of a Dataset."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from .. import _checks
from .._filters.reach import checked_names


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a Dataset, where it does not say so itself. docs/datasets.md has the rules.

    Parameters
    ----------
    member
        The dimension that counts the members.
    variables
        Those of the state. By default, every floating one along the members.
    latitude, longitude, x, y, level
        The names of the coordinates; several, for staggered variables.
    periodic
        The dimensions that wrap around, besides a longitude that spans the globe. By default those
        with no coordinate, or with one that has no unit.
    drop_missing_members
        Whether to go on without a member that is missing altogether.
    average
        Whether to average the observations of a variable that have the same nearest value.
    """

    member: str | None = None
    variables: Sequence[str] | None = None
    latitude: Sequence[str] | None = None
    longitude: Sequence[str] | None = None
    x: Sequence[str] | None = None
    y: Sequence[str] | None = None
    level: Sequence[str] | None = None
    periodic: Sequence[str] | None = None
    drop_missing_members: bool = False
    average: bool = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self)[1:]:
            if (value := getattr(self, field.name)) is not None:
                checked = (
                    _checks.flag(field.name, value)
                    if field.default is False
                    else checked_names(value)
                )
                _checks.settle(self, **{field.name: checked})


def option(name: str) -> str:
    """How to set one, for a message."""
    return f"Layout({name}=...) or --{name.replace('_', '-')}"
