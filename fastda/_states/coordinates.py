"""Which dimension counts the members, which variables are the state, and where they lie."""

import dataclasses
import re
from collections.abc import Collection
from dataclasses import dataclass

import cf_xarray  # noqa: F401  (it adds Dataset.cf)
import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._formats import missing
from .._geometry import units
from .._grid import AXES, MEMBER_NAMES, Grid
from .layout import Layout, option
from .plain_grid import Frame
from .rotated_pole import with_true_coordinates
from .sites import Axis, Site, spans_the_globe

_USUAL = {
    "latitude": r"(nav_|geo|[xtuvc])?lat(itude)?s?(cell|_\w+)?",
    "longitude": r"(nav_|geo|[xtuvc])?(lon|lng|long|longitude)s?(cell|_\w+)?",
    "y": r"y([tuvcgh]|_\w+)?|northing",
    "x": r"x([tuvcgh]|_\w+)?|easting",
    "level": r"(depth|height|isobaric)\w*|(nav_|p)?lev(el)?s?|altitude|pres(sure)?|z([tlwc]|_\w+)?",
}
_CF_KEYS = {
    "latitude": ["latitude"],
    "longitude": ["longitude"],
    "y": ["Y"],
    "x": ["X"],
    "level": ["vertical", "Z"],
}


@dataclass(frozen=True, eq=False)
class Vertical:
    name: str
    dimension: str
    values: Array  # (levels, points), or (levels, 1) if every column has the same
    unit: str
    downwards: bool

    @property
    def columns(self) -> list[str]:
        """What a table may call it."""
        return [self.name.lower(), "z", *(["depth"] if self.downwards else [])]

    def from_table(self, given: Array, unit: str, what: str) -> Array:
        """Levels with their declared unit, in that of `values`."""
        if unit == units.GRID_POINTS:
            column = np.nanmean(self.values, axis=1)
            return np.interp(given, np.arange(len(column)), column, np.nan, np.nan)
        return given * units.factor(unit, self.unit, what)


def member_dimension(dataset: xarray.Dataset, layout: Layout) -> str:
    if layout.member is not None:
        found = [layout.member] if layout.member in dataset.sizes else []
    else:
        declared = [
            d for d in dataset.sizes if dataset[d].attrs.get("standard_name") == "realization"
        ]
        found = [
            str(d) for d in declared or dataset.sizes if declared or str(d).lower() in MEMBER_NAMES
        ]
    if len(found) != 1:
        raise ValueError(
            f"say which of the dimensions {', '.join(map(str, dataset.sizes))} counts the members, "
            f"with {option('member')}"
        )
    return found[0]


def grid_dimensions(dimensions: Collection[str]) -> tuple[str, ...] | None:
    """In a grid's order, if they are named z, y and x, or are only one."""
    named = tuple(name for axis in AXES for name in dimensions if name.lower() == axis)
    if len(dimensions) == 1:
        return tuple(dimensions)
    return named if named and len(named) == len(dimensions) else None


def is_time(dataset: xarray.Dataset, dimension: str) -> bool:
    return dataset[dimension].dtype.kind in "MmO" or dimension.lower() == "time"


def _has_latitudes(dataset: xarray.Dataset) -> bool:
    usual = any(re.fullmatch(_USUAL["latitude"], str(name).lower()) for name in dataset.variables)
    return usual or "latitude" in dataset.cf.coordinates


class Coordinates:
    """Which coordinate is which, and what wraps.

    `hints` are the columns of the table, which decide between two ways to give a place.
    """

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        member: str,
        time: str | None,
        hints: Collection[str],
    ) -> None:
        self._outer = [member] if time is None else [member, time]
        if not (layout.latitude or _has_latitudes(dataset)):
            dataset = with_true_coordinates(dataset)
        self._dataset, self._layout, self._member, self._hints = dataset, layout, member, hints
        # Joining files can give a coordinate the member dimension, and a file may not mark it.
        fixed = [
            name
            for name, own in dataset.data_vars.items()
            if member not in own.dims
            or re.fullmatch(f"{_USUAL['latitude']}|{_USUAL['longitude']}", str(name).lower())
        ]
        marked = dataset.set_coords(fixed)
        declared = marked.cf.coordinates | marked.cf.axes
        self._named: dict[str, list[str]] = {}
        for role, pattern in _USUAL.items():
            usual = [
                str(name) for name in marked.coords if re.fullmatch(pattern, str(name).lower())
            ]
            known = [str(name) for key in _CF_KEYS[role] for name in declared.get(key, [])]
            if role == "level":  # CF knows a vertical coordinate by a unit of pressure alone
                known += [str(name) for name in dataset.coords if self._is_pressure(str(name))]
            for name in set(getattr(layout, role) or ()) - {*dataset.variables, *dataset.sizes}:
                raise ValueError(f"{option(role)} names {name!r}, which the Dataset does not have")
            self._named[role] = list(getattr(layout, role) or dict.fromkeys(known + usual))
        if layout.x or layout.y:
            self._hints = [hint for hint in hints if hint not in ("lat", "lon")] + ["x"]
        for field, more in (("periodic", ()), ("dimensions", ()), ("bounded", AXES)):
            for name in set(getattr(layout, field) or ()) - {*dataset.sizes, *more}:
                raise ValueError(f"{option(field)} names {name!r}, which is no dimension")
        self._sites: dict[tuple[object, ...], Site] = {}
        self._plain: Site | None = None

    def state_variables(self) -> list[str]:
        dataset, member = self._dataset, self._member
        others = {
            own.attrs.get("bounds", own.encoding.get("bounds"))
            for own in dataset.variables.values()
        }
        others |= {name for names in self._named.values() for name in names}
        along = [str(name) for name, own in dataset.data_vars.items() if member in own.dims]
        for name in self._layout.variables or along:
            if name not in along:
                raise ValueError(
                    f"{option('variables')} names {name!r}, but along {member} there are only "
                    f"{', '.join(along)}"
                )
            if {"scale_factor", "add_offset", "_FillValue", "missing_value"} & dataset[
                name
            ].attrs.keys():
                raise ValueError(
                    f"{name} is still encoded; pass the Dataset through xarray.decode_cf"
                )
            if self._layout.variables and dataset[name].dtype.kind != "f":
                raise ValueError(
                    f"{name} holds {dataset[name].dtype}, and the state must be floating"
                )
        names = self._layout.variables or [
            n for n in along if dataset[n].dtype.kind == "f" and n not in others
        ]
        if not names:
            raise ValueError(f"the Dataset has no floating variable along {member}")
        return list(dict.fromkeys(names))

    def _dimensions(self, name: str) -> list[str]:
        """Those that tell its values apart, besides the members and the time."""
        own = self._dataset[name]
        return [str(d) for d in own.dims if d not in self._outer and own.sizes[d] > 1]

    def _values(self, name: str, dimensions: list[str], may_differ: bool = False) -> Array:
        """Of a coordinate, spread over these dimensions and flattened."""
        own = self._dataset[name].variable
        if own.dtype.kind not in "fiu":
            raise ValueError(f"the coordinate {name} must hold numbers, got {own.dtype}")
        for outer in (d for d in self._outer if d in own.dims):
            first = own.isel({outer: 0})
            if not may_differ and not own.broadcast_equals(first):
                raise ValueError(
                    f"the {'members' if outer == self._member else 'times'} are on different "
                    f"grids: {name} differs among them; regrid them to one"
                )
            own = own.mean(outer) if may_differ else first
        own = own.squeeze([d for d in own.dims if d not in dimensions])
        spread = own.set_dims({d: self._dataset.sizes[d] for d in dimensions})
        values = spread.transpose(*dimensions).values.astype(float).ravel()
        return missing.of_a_coordinate(values)

    def _unit(self, name: str) -> str:
        return str(self._dataset[name].attrs.get("units", ""))

    def _is_pressure(self, name: str) -> bool:
        unit = units.unit(self._unit(name))
        return unit is not None and unit.kind == "pressure"

    def _one(self, role: str, variable: str, names: list[str]) -> str | None:
        """The variable's own among several: the one that it names, or that a table does."""
        own = self._dataset[variable]
        listed = str(own.encoding.get("coordinates", own.attrs.get("coordinates", ""))).split()
        for prefers in (
            lambda name: bool(self._dimensions(name)),
            lambda name: role == "level" and name.lower() in self._hints,
            lambda name: role == "level" and units.unit(self._unit(name)) is not None,
            lambda name: name in listed,
        ):
            names = [name for name in names if prefers(name)] or names
        if len(names) > 1:
            raise ValueError(
                f"{' and '.join(names)} could each be the {role} of {variable}; choose with "
                f"{option(role)}"
            )
        return names[0] if names else None

    def _fitting(self, role: str, variable: str) -> list[str]:
        dimensions = set(self._dimensions(variable))
        return [name for name in self._named[role] if set(self._dimensions(name)) <= dimensions]

    def _plain_dimensions(self, fields: list[str]) -> tuple[str, ...] | None:
        """Those of a state that says nothing which a `Grid` could not, and of its table too."""
        shapes, hints, named = (
            {frozenset(self._dimensions(n)) for n in fields},
            set(self._hints),
            self._named,
        )
        own = grid_dimensions(shapes.pop()) if len(shapes) == 1 else None
        on_globe = {*named["latitude"], *named["longitude"]}
        planar = [name for name in (*named["x"], *named["y"]) if name not in on_globe]
        if not own or self._layout.names_coordinates or (on_globe and hints & {"lat", "lon"}):
            return None
        if any(self._dataset[name].dims != (name,) or name.lower() not in AXES for name in planar):
            return None
        stated = [self._dataset[name].attrs for name in own]
        if own[0].lower() == "z":  # levels, if anything says so
            declared = stated[0].keys() & {"positive", "axis"} or set(named["level"]) - {own[0]}
            return None if declared or any(attrs.get("units") for attrs in stated) else own
        if own[0].lower() in AXES:
            return own
        by_name = hints & {own[0].lower(), "z", "depth"} or (on_globe and "x" not in hints)
        return None if by_name or is_time(self._dataset, own[0]) else own

    def frame(self, names: list[str], most_axes: int) -> Frame | None:
        """If the state is on a plain grid: the layout's, or else one of at most `most_axes`."""
        dataset, fields = self._dataset, [name for name in names if self._dataset[name].ndim > 1]
        own = self._layout.dimensions or self._plain_dimensions(fields)
        if not own or (len(own) > most_axes and not self._layout.dimensions):
            return None
        for name in fields:
            if (
                not set(self._dimensions(name))
                <= set(own)
                <= set(dataset[name].dims) - {self._member}
            ):
                raise ValueError(
                    f"{name} has dimensions {', '.join(self._dimensions(name))}; list them with "
                    f"{option('dimensions')}, in the order z, y, x"
                )
        coordinates = {
            name: (self._values(name, [name]), self._unit(name))
            for name in own
            if name.lower() in AXES
            and name in dataset.variables
            and dataset[name].dtype.kind in "fiu"
        }
        frame = Frame(Grid([dataset.sizes[name] for name in own]), tuple(own), coordinates)
        called = zip(own, *frame.axis_names())
        grid = Grid(
            frame.grid.points, periodic=[self._wraps(*n) for n in called], variables=len(fields)
        )
        frame = dataclasses.replace(frame, grid=grid, units=tuple(map(self._unit, fields)))
        sizes = dict(zip(own, grid.points))
        self._plain = Site(list(frame.axes(self._hints)), sizes, fields[0], plain=True)
        return frame

    def of(self, variable: str) -> tuple[Site | None, Vertical | None]:
        """Its horizontal points and its levels. A global parameter has neither."""
        own = [str(d) for d in self._dataset[variable].dims if d != self._member]
        if not own:
            return None, None
        if self._plain:
            return self._plain, None
        dimensions, found = self._dimensions(variable), self._horizontal(variable)
        across = {d for name in found.values() if name for d in self._dimensions(name)}
        level, upright = self._level(variable, [d for d in own if d not in {*across, *self._outer}])
        rest = [d for d in dimensions if d not in across and d != upright]
        spherical = "lat" in found
        if rest and (
            spherical or any(len(self._dimensions(name)) > 1 for name in found.values() if name)
        ):
            lacking = [
                role
                for role, axis in (("latitude", "lat"), ("longitude", "lon"))
                if found.get(axis, "") is None
            ]
            raise ValueError(
                f"{variable} has a dimension {rest[0]!r} that no coordinate places; select one of "
                f"it, or name its coordinate with {option([*lacking, 'level'][0])}"
            )
        key = tuple(found.items()), tuple(d for d in dimensions if d in across or d in rest)
        if (site := self._sites.get((key[0], frozenset(key[1])))) is None:
            site = self._sites[key[0], frozenset(key[1])] = self._site(
                variable, found, list(key[1]), rest
            )
        return site, None if upright is None else self._vertical(level, upright, site)

    def _horizontal(self, variable: str) -> dict[str, str | None]:
        """The coordinate of each axis, by what a table calls it."""
        planar = {axis: self._fitting(axis, variable) for axis in "yx"}
        degrees = {role: self._fitting(role, variable) for role in ("latitude", "longitude")}
        on_globe = {name for names in degrees.values() for name in names}
        planar = {
            axis: [name for name in names if name not in on_globe] for axis, names in planar.items()
        }
        varies = any(map(self._dimensions, on_globe)) or (
            on_globe and not self._dimensions(variable)
        )
        asked = "x" in self._hints and "lat" not in self._hints
        if varies and not (asked and any(planar.values())):
            return {role[:3]: self._one(role, variable, names) for role, names in degrees.items()}
        return {axis: self._one(axis, variable, names) for axis, names in planar.items() if names}

    def _level(self, variable: str, free: list[str]) -> tuple[str | None, str | None]:
        """The vertical coordinate, and which of the `free` dimensions it runs along."""
        along = {
            name: [
                d
                for d in self._dataset[name].dims
                if d in free and (self._dataset.sizes[d] > 1 or self._dataset[name].ndim == 1)
            ]
            for name in self._fitting("level", variable)
        }
        if name := self._one(
            "level", variable, [name for name, own in along.items() if len(own) == 1]
        ):
            return name, str(along[name][0])
        return None, next((d for d in free if re.fullmatch(_USUAL["level"], d.lower())), None)

    def _vertical(self, name: str | None, dimension: str, site: Site) -> Vertical:
        count = self._dataset.sizes[dimension]
        if name is None:
            return Vertical(dimension, dimension, np.arange(float(count))[:, None], "", False)
        across = list(site.dimensions) if set(self._dimensions(name)) - {dimension} else []
        values = self._values(name, [dimension, *across], may_differ=True).reshape(count, -1)
        positive = str(
            self._dataset[name].attrs.get("positive", "down" if "depth" in name.lower() else "")
        )
        return Vertical(name, dimension, values, self._unit(name), positive.lower() == "down")

    def _wraps(self, dimension: str, *aliases: str, unit: str | None = None) -> bool:
        """As the layout says; or else if it has no unit, or is a longitude that spans the globe."""
        counted = unit is None  # and so no `Site` will see that it is a longitude
        layout, unit = self._layout, self._unit(dimension) if unit is None else unit
        if layout.periodic is not None:
            return dimension in layout.periodic
        if layout.bounded is not None and "degrees" not in unit:
            return not {dimension, *aliases} & set(layout.bounded)
        if (
            counted
            and dimension in self._named["longitude"]
            and dimension not in (layout.bounded or ())
        ):
            return not unit or spans_the_globe(self._values(dimension, [dimension]))
        return not unit

    def _site(
        self, variable: str, found: dict[str, str | None], dimensions: list[str], rest: list[str]
    ) -> Site:
        axes = []
        for column, name in found.items():
            own, unit = (self._dimensions(name), self._unit(name)) if name else ([], "")
            alone = len(own) <= 1 and all(
                self._dimensions(other) != own
                for other in found.values()
                if own and other and other != name
            )
            values = self._values(name, own if alone else dimensions) if name else np.zeros(1)
            if column in ("lat", "lon"):
                values, unit = values * units.factor(unit, "degrees", str(name)), "degrees"
            dimension = own[0] if alone and own else None
            axes.append(
                Axis(
                    (column, str(name).lower()),
                    values,
                    unit,
                    dimension,
                    dimension is not None and self._wraps(dimension, column, unit=unit),
                )
            )
        if len(axes) + len(rest) > 3 or any(is_time(self._dataset, d) for d in rest):
            raise ValueError(
                f"{variable} has dimensions {', '.join(rest)} that are no place; select one of "
                f"each, or see {option('member')} and {option('dimensions')}"
            )
        spare = [axis for axis in "zyx" if axis not in found and axis not in rest]
        for dimension, column in zip(rest, spare[-len(rest) :]):
            coordinate = self._dataset[dimension]
            unit = str(coordinate.attrs.get("units", ""))
            names = (dimension,) if dimension in "zyx" else (dimension.lower(), column)
            axes.append(
                Axis(
                    names,
                    coordinate.values.astype(float),
                    unit,
                    dimension,
                    self._wraps(dimension, *names),
                )
            )
        axes.sort(key=lambda axis: axis.columns[0] in ("x", "lon"))
        return Site(axes, {d: self._dataset.sizes[d] for d in dimensions}, variable)
