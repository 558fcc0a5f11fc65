"""What the user says of a Dataset and its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from .. import _checks
from .._time.spelling import Spelling

ROLES = "latitude", "longitude", "x", "y", "level"


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a Dataset, where it does not say so itself. docs/datasets.md has the rules.

    Parameters
    ----------
    member
        The dimension that counts the members.
    time
        The coordinate that gives the ensemble's date, or the times of a forecast.
    variables
        Those of the state. By default, every floating one along the members.
    latitude, longitude, x, y, level
        The names of the coordinates; several, for staggered variables.
    periodic
        The dimensions that wrap around, besides a longitude that spans the globe. By default those
        with no coordinate, or with one that has no unit.
    bounded
        Or else those that do not, by their names or as z, y and x. All the other axes wrap.
    dimensions
        Take the state for a plain grid, with these dimensions as its z, y and x.
    units
        Those of variables and coordinates that declare none, or a wrong one: ``{"x": "km"}``.
    encoding
        The code page of a table that is not Unicode, such as ``"cp1251"``; by default cp1252.
    drop_missing_members
        Whether to go on without a member that is missing altogether.
    average
        Whether to average the observations of a variable that have the same nearest value.
    dayfirst, timezone
        For a table whose dates do not say: whether 01/02/2024 is in February, and their zone.
    """

    member: str | None = None
    time: str | None = None
    variables: Sequence[str] | None = None
    latitude: Sequence[str] | None = None
    longitude: Sequence[str] | None = None
    x: Sequence[str] | None = None
    y: Sequence[str] | None = None
    level: Sequence[str] | None = None
    periodic: Sequence[str] | None = None
    drop_missing_members: bool = False
    average: bool = False
    dayfirst: bool | None = None
    timezone: str | None = None
    bounded: Sequence[str] | None = field(default=None, metadata={"later": True})
    dimensions: Sequence[str] | None = field(default=None, metadata={"later": True})
    units: Mapping[str, str] | Sequence[Sequence[str]] | None = field(
        default=None, metadata={"later": True}
    )
    encoding: str | None = field(default=None, metadata={"later": True})

    def __post_init__(self) -> None:
        for name in ("variables", *ROLES, "periodic", "bounded", "dimensions"):
            if (names := getattr(self, name)) is not None:
                _checks.settle(self, **{name: _checks.names(names)})
        for name in ("drop_missing_members", "average"):
            _checks.settle(self, **{name: _checks.flag(name, getattr(self, name))})
        Spelling(self.dayfirst, self.timezone, encoding=self.encoding)
        if self.units is not None:
            _checks.settle(self, units=_checks.named_texts("units", self.units))
        if self.bounded is not None and self.periodic is not None:
            raise ValueError(f"give either {option('bounded')} or {option('periodic')}")
        if self.dimensions is not None and self.names_coordinates:
            raise ValueError(
                f"{option('dimensions')} is for a plain grid, which names no coordinates"
            )

    def spelling(self, calendar: str | None = None) -> Spelling:
        return Spelling(self.dayfirst, self.timezone, calendar, encoding=self.encoding)

    def units_by_name(self) -> dict[str, str]:
        return dict(_checks.named_texts("units", self.units or ()))

    @property
    def names_coordinates(self) -> bool:
        return any(getattr(self, role) for role in ROLES)


def option(name: str) -> str:
    """How to set one, for a message."""
    return f"Layout({name}=...) or --{name.replace('_', '-')}"


def checked_layout(layout: object) -> Layout:
    if not isinstance(layout, Layout | None):
        raise TypeError(f"layout must be a fastda.Layout, got {layout!r}")
    return layout or Layout()
