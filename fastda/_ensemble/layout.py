"""What the user says of a Dataset and its table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .. import _checks
from .._geometry.distances import metres
from .._time import durations
from .._time.spelling import Spelling

if TYPE_CHECKING:
    import xarray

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
        Those of the state. By default, every floating one along the members that is no category,
        flag or counter.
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
    standard_names
        The same of CF's standard names, which say what quantity a variable is, or what a level is
        counted from: ``{"temp": "sea_water_potential_temperature"}``.
    grid
        A file, several, or a Dataset with the coordinates, masks and levels that the state lacks.
    mask
        The variables that are not zero where there is state; each takes the one that fits it. By
        default they are found by their flags or usual names, and with ``()`` there are none.
    land
        A value, such as 0, that is land where every member has it.
    vectors
        Components along the grid's axes, as ``["u:v"]``. Their observations are taken to be
        eastward and northward. By default they are found; with ``()`` nothing is turned.
    time_window
        How far from a forecast of one time the rows may be, such as ``"3h"``; or ``"all"``.
    encoding
        The code page of a table that is not Unicode, such as ``"cp1251"``; by default cp1252.
    drop_missing_members
        Whether to go on without a member that is missing altogether.
    average
        Whether to average the observations of a variable that have the same nearest value.
    dayfirst, timezone
        For a table whose dates do not say: whether 01/02/2024 is in February, and their zone.
    obs_type, station
        The table's columns that name each row's type, such as its platform, and its station; by
        default those of these names. With none, a type is a variable, and a station is one
        variable at one place.
    withhold
        Rows that are only compared with the background and the analysis (passive observations):
        a share of the stations, fixed by the seed, or a list of types.
    ground, lapse_rate, max_height_difference
        For a table with a column ``elevation``: the variable that has the height of the model's
        ground, if that is not found; by how many K/km a station's temperature is moved to it, by
        default 6.5; and how far from it a station may be, such as ``"300 m"``.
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
    grid: "_checks.Paths | xarray.Dataset | None" = field(
        default=None, metadata={"later": True}, compare=False
    )
    mask: Sequence[str] | None = field(default=None, metadata={"later": True})
    land: float | None = field(default=None, metadata={"later": True})
    vectors: Sequence[str] | None = field(default=None, metadata={"later": True})
    time_window: durations.Duration | None = field(default=None, metadata={"later": True})
    standard_names: Mapping[str, str] | Sequence[Sequence[str]] | None = field(
        default=None, metadata={"later": True}
    )
    obs_type: str | None = field(default=None, metadata={"later": True})
    station: str | None = field(default=None, metadata={"later": True})
    withhold: float | Sequence[str] | None = field(default=None, metadata={"later": True})
    ground: str | None = field(default=None, metadata={"later": True})
    lapse_rate: float | None = field(default=None, metadata={"later": True})
    max_height_difference: str | None = field(default=None, metadata={"later": True})

    def __post_init__(self) -> None:
        if self.lapse_rate is not None:
            _checks.settle(self, lapse_rate=_checks.number("lapse_rate", self.lapse_rate))
            if 0 < abs(self.lapse_rate) < 0.1 or abs(self.lapse_rate) > 50:
                raise ValueError(f"lapse_rate must be in K/km, such as 6.5; got {self.lapse_rate}")
        if self.max_height_difference is not None:
            metres("max_height_difference", str(self.max_height_difference))
        _checks.settle(self, withhold=checked_withhold(self.withhold))
        for name in ("obs_type", "station"):
            if not isinstance(given := getattr(self, name), str | None):
                raise TypeError(f"{name} must be the heading of a column, got {given!r}")
        for name in ("variables", *ROLES, "periodic", "bounded", "dimensions", "mask", "vectors"):
            if (names := getattr(self, name)) is not None:
                _checks.settle(self, **{name: _checks.names(names)})
        for name in ("drop_missing_members", "average"):
            _checks.settle(self, **{name: _checks.flag(name, getattr(self, name))})
        Spelling(self.dayfirst, self.timezone, encoding=self.encoding)
        if self.grid is not None and not hasattr(self.grid, "data_vars"):
            paths = _checks.distinct_paths(self.grid)  # type: ignore[arg-type]
            _checks.settle(self, grid=tuple(map(os.path.abspath, paths)))
        if self.land is not None:
            _checks.settle(self, land=_checks.number("land", self.land))
        if self.time_window is not None and self.time_window != "all":
            _checks.settle(
                self, time_window=f"{durations.seconds('time_window', self.time_window):f}s"
            )
        for name in ("units", "standard_names"):
            if (texts := getattr(self, name)) is not None:
                _checks.settle(self, **{name: _checks.named_texts(name, texts)})
        if self.bounded is not None and self.periodic is not None:
            raise ValueError(f"give either {option('bounded')} or {option('periodic')}")
        if self.dimensions is not None and self.names_coordinates:
            raise ValueError(
                f"{option('dimensions')} is for a plain grid, which names no coordinates"
            )

    def spelling(self, calendar: str | None = None) -> Spelling:
        return Spelling(self.dayfirst, self.timezone, calendar, encoding=self.encoding)

    @property
    def grids(self) -> "Sequence[_checks.PathLike | xarray.Dataset]":
        if isinstance(self.grid, tuple):
            return self.grid
        return [] if self.grid is None else [self.grid]  # type: ignore[list-item]

    def units_by_name(self) -> dict[str, str]:
        return dict(_checks.named_texts("units", self.units or ()))

    @property
    def names_coordinates(self) -> bool:
        return any(getattr(self, role) for role in ROLES)


def checked_withhold(given: object) -> float | tuple[str, ...] | None:
    """A type may be a number, as it is in the table."""
    if given is None:
        return None
    if isinstance(given, Iterable) and not isinstance(given, Mapping):
        each = [given] if isinstance(given, str) else given
        return tuple(f"{n:g}" if isinstance(n, float) else str(n).strip() for n in each) or None
    if not 0 <= (share := _checks.number("withhold", given)) < 1:
        raise ValueError(
            f"withhold must be a share from 0 to under 1, or a list of types; got {given!r}"
        )
    return share or None


def only_withhold(layout: object) -> float | Sequence[str] | None:
    """All that a layout can say of an array."""
    if (own := checked_layout(layout)) != Layout(withhold=own.withhold) or own.grids:
        raise ValueError(
            "layout is for a Dataset; of an array it may only say withhold. See Observations"
        )
    return own.withhold


def option(name: str) -> str:
    """How to set one, for a message."""
    return f"Layout({name}=...)"


def checked_layout(layout: object) -> Layout:
    if not isinstance(layout, Layout | None):
        raise TypeError(f"layout must be a fastda.Layout, got {layout!r}")
    return layout or Layout()
