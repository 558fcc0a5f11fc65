"""`Layout`: the user's description of a Dataset and its observation table."""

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
    """Says how to read a Dataset and its observations, where they do not say so themselves.

    Parameters
    ----------
    member : str, optional
        The dimension that counts the members. By default it is `member`, `realization`, `number` or
        the like.
    time : str, optional
        The coordinate of the ensemble's date, or of a forecast's times.
    variables : str or sequence of str, optional
        The variables to analyse. By default they are the floating ones that differ among the
        members.
    latitude, longitude, x, y, level : str or sequence of str, optional
        The names of the coordinates; several, for staggered variables.
    periodic, bounded : str or sequence of str, optional
        The dimensions that wrap around, or else those that do not. By default a global longitude
        wraps, and so does an axis with no unit.
    dimensions : sequence of str, optional
        Read the state as a plain grid, with these as its z, y and x.
    units, standard_names : dict, optional
        Give or correct units and CF standard names, such as ``{"x": "km"}``.
    grid : path, paths or Dataset, optional
        The coordinates, masks and levels that the state lacks. Dimensions are matched by name, or
        else by length.
    mask : str or sequence of str, optional
        The variables that are zero on land. By default they are detected, and ``()`` means none.
    land : float, optional
        A value, such as 0, that is land where every member has it.
    vectors : sequence of str, optional
        Components along the grid's axes, as ``["u:v"]``. By default they are detected, and ``()``
        means none.
    drop_missing_members : bool, default False
        Go on without a member that is missing altogether.
    average : bool, default False
        Make superobs: average a variable's observations that share their nearest grid value,
        weighted by their precisions.
    time_window : duration or "all", optional
        How far an observation may be from the background's time. By default, rows of several times
        must be within 3 hours.
    dayfirst : bool, optional
        Whether a table's 01/02/2024 is in February.
    timezone : str, optional
        The zone of dates that have none. By default it is UTC.
    encoding : str, optional
        The code page of a table that is not Unicode. By default it is cp1252.
    obs_type, station : str, optional
        The table's columns for the observation type and the station, if they have other names.
    withhold : float or sequence of str, optional
        The passive observations, which are verified against but not assimilated: a share of the
        stations, or a list of types.
    ground : str, optional
        The variable with the model's surface height or geopotential, if it is not detected.
    lapse_rate : float, optional
        The K/km by which a station's temperature is moved to that height. By default it is 6.5.
    max_height_difference : str, optional
        Reject stations farther from that height, such as ``"300 m"``.

    Examples
    --------
    >>> climatology = xarray.Dataset({"h": (("year", "x"), np.eye(3))})
    >>> fastda.inspect(climatology, layout=fastda.Layout(member="year"))["errors"]
    []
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
        """Collect the options for reading a table's text.

        Parameters
        ----------
        calendar : str, optional
            The CF calendar of its dates.

        Returns
        -------
        Spelling
            The options, for the table readers.
        """
        return Spelling(self.dayfirst, self.timezone, calendar, encoding=self.encoding)

    @property
    def grids(self) -> "Sequence[_checks.PathLike | xarray.Dataset]":
        """`grid` as a sequence."""
        if isinstance(self.grid, tuple):
            return self.grid
        return [] if self.grid is None else [self.grid]  # type: ignore[list-item]

    def units_by_name(self) -> dict[str, str]:
        """Look up `units`.

        Returns
        -------
        dict
            The unit of each name.
        """
        return dict(_checks.named_texts("units", self.units or ()))

    @property
    def names_coordinates(self) -> bool:
        """Whether any coordinate is named."""
        return any(getattr(self, role) for role in ROLES)


def checked_withhold(given: object) -> float | tuple[str, ...] | None:
    """A share of the stations, or the names of types. A table may have numbers as types."""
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
    """The layout's `withhold`, which is its only option that applies to an array."""
    if (own := checked_layout(layout)) != Layout(withhold=own.withhold) or own.grids:
        raise ValueError(
            "layout is for a Dataset; of an array it may only say withhold. See Observations"
        )
    return own.withhold


def option(name: str) -> str:
    """How a message spells this option of a `Layout`."""
    return f"Layout({name}=...)"


def checked_layout(layout: object) -> Layout:
    if not isinstance(layout, Layout | None):
        raise TypeError(f"layout must be a fastda.Layout, got {layout!r}")
    return layout or Layout()
