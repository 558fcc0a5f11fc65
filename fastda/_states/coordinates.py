"""Where each variable's values lie, from the coordinates that have those roles; and what wraps."""

import re

import numpy as np

from fastda_kernels.jit import Array

from .._errors import warn
from .._formats import missing
from .._geometry import units
from .._grid import AXES, Grid
from .layout import option
from .levels import Vertical
from .plain_grid import Frame, axis_names
from .roles import Roles, is_time
from .sites import WAYS, Axis, Site, spans_the_globe

_OF_LEVELS = "positive", "standard_name"


class Coordinates:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._dataset = roles, roles.dataset
        self._sites: dict[tuple[object, ...], Site] = {}
        self._plain: Site | None = None

    def frame(self, names: list[str], most_axes: int) -> Frame | None:
        """If the state is on a plain grid: the layout's, or else one of at most `most_axes`."""
        dataset, fields = self._dataset, [name for name in names if self._dataset[name].ndim > 1]
        own = self._roles.layout.dimensions or self._roles.plain_dimensions(fields)
        if not own or (len(own) > most_axes and not self._roles.layout.dimensions):
            return None
        for name in fields:
            needed, there = self._roles.dimensions(name), set(dataset[name].dims)
            if not set(needed) <= set(own) <= there - {self._roles.member}:
                raise ValueError(
                    f"{name} has dimensions {', '.join(needed)}; list them with "
                    f"{option('dimensions')}, in the order z, y, x"
                )
        sizes, named = {name: dataset.sizes[name] for name in own}, axis_names(own, len(own))
        given = [
            d for d in own if d.lower() in AXES and d in dataset and dataset[d].dtype.kind in "fiu"
        ]
        frame = Frame(
            Grid(
                [*sizes.values()], periodic=[*map(self._wraps, own, *named)], variables=len(fields)
            ),
            tuple(own),
            {name: (self._values(name, [name]), self._roles.unit(name)) for name in given},
            tuple(map(self._roles.unit, fields)),
        )
        self._plain = Site(list(frame.axes(self._roles.hints)), sizes, fields[0], plain=True)
        return frame

    def of(self, variable: str) -> tuple[Site | None, Vertical | None]:
        """Its horizontal points and its levels. A global parameter has neither."""
        own = [str(d) for d in self._dataset[variable].dims if d != self._roles.member]
        if not own:
            return None, None
        if self._plain:
            return self._plain, None
        dimensions, found = self._roles.dimensions(variable), self._roles.horizontal(variable)
        across = {d for name in found.values() if name for d in self._roles.dimensions(name)}
        level, upright = self._roles.level(
            variable, [d for d in own if d not in {*across, *self._roles.outer}]
        )
        rest = [d for d in dimensions if d not in across and d != upright]
        for dimension in (d for d in across if is_time(self._dataset, d, by_name=True)):
            raise ValueError(
                f"{variable} has several times along {dimension!r}, and nothing says which they "
                f"are; select one, or name their coordinate with {option('time')}"
            )
        for dimension in (d for d in rest if d.lower() in WAYS and self._roles.unit(d)):
            raise ValueError(
                f"{dimension} is in {self._roles.unit(dimension)}, which does not fit its name; "
                f"correct that with {option('units')}, or rename it"
            )
        spherical = "lat" in found
        if rest and (
            spherical
            or any(len(self._roles.dimensions(name)) > 1 for name in found.values() if name)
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

    def _values(self, name: str, dimensions: list[str], may_differ: bool = False) -> Array:
        """Of a coordinate, spread over these dimensions and flattened."""
        own = self._dataset[name].variable
        if own.dtype.kind not in "fiu":
            raise ValueError(f"the coordinate {name} must hold numbers, got {own.dtype}")
        for outer in (d for d in self._roles.outer if d in own.dims):
            first = own.isel({outer: 0})
            if not may_differ and not own.broadcast_equals(first):
                raise ValueError(
                    f"the {'members' if outer == self._roles.member else 'times'} are on different "
                    f"grids: {name} differs among them; regrid them to one"
                )
            own = own.mean(outer) if may_differ else first
        own = own.squeeze([d for d in own.dims if d not in dimensions])
        spread = own.set_dims({d: self._dataset.sizes[d] for d in dimensions})
        values = spread.transpose(*dimensions).values.astype(float).ravel()
        stated = self._dataset[name].attrs, self._dataset[name].encoding
        return missing.of_a_coordinate(values, *stated)

    def _vertical(self, name: str | None, dimension: str, site: Site) -> Vertical:
        count = self._dataset.sizes[dimension]
        if name is None:
            return Vertical(dimension, dimension, np.arange(float(count))[:, None], "")
        across = list(site.dimensions) if set(self._roles.dimensions(name)) - {dimension} else []
        values = self._values(name, [dimension, *across], may_differ=True).reshape(count, -1)
        way, standard = (str(self._dataset[name].attrs.get(key, "")) for key in _OF_LEVELS)
        if way.lower() not in ("", "up", "down"):
            raise ValueError(f"{name} is positive {way!r}, which must be 'up' or 'down'")
        return Vertical(name, dimension, values, self._roles.unit(name), way.lower(), standard)

    def _are_radians(self, found: dict[str, str | None]) -> bool:
        """Of a latitude and a longitude with no unit. MPAS's are; others are taken for degrees."""
        lat, lon = found.get("lat"), found.get("lon")
        if not lat or not lon or any(units.is_declared(self._roles.unit(n)) for n in (lat, lon)):
            return False
        north, east = (self._values(n, self._roles.dimensions(n)) for n in (lat, lon))
        if not (np.nanmax(abs(north)) < 1.571 and np.nanmax(abs(east)) < 6.284):
            return False
        if re.fullmatch("lat(Cell|Edge|Vertex)", lat):
            self._roles.reasons[lat] = self._roles.reasons[lon] = "named as by MPAS, so in radians"
            return True
        doubt = f"{lat} and {lon} have no unit, and may be radians; say with {option('units')}"
        if np.allclose(1e3 * north, np.rint(1e3 * north), rtol=0, atol=1e-3, equal_nan=True):
            return False
        if np.nanmax(north) - np.nanmin(north) > 2 and np.nanmax(east) - np.nanmin(east) > 5:
            raise ValueError(doubt)
        warn(f"{doubt}. They are taken for degrees")
        return False

    def _wraps(self, dimension: str, *aliases: str, unit: str | None = None) -> bool:
        wraps, self._roles.wrapping[dimension] = self._wrapping(dimension, aliases, unit)
        return wraps

    def _wrapping(
        self, dimension: str, aliases: tuple[str, ...], unit: str | None
    ) -> tuple[bool, str]:
        """And why. With no `unit` it is a plain grid's, so no `Site` will see its longitudes."""
        layout, named, counted = self._roles.layout, self._roles.named, unit is None
        unit = self._roles.unit(dimension) if unit is None else unit
        if layout.periodic is not None:
            return dimension in layout.periodic, "as given"
        if {dimension, *aliases} & set(layout.bounded or ()):
            return False, "as given"
        if counted and dimension in named["latitude"]:
            return False, "a latitude"
        if counted and dimension in named["longitude"] and dimension in self._dataset:
            factor = units.to_degrees(unit, "east", dimension)
            return spans_the_globe(factor * self._values(dimension, [dimension])), "by its span"
        if "degrees" in unit:
            return False, "by its span"
        if layout.bounded is not None:
            return True, "as given"
        return not unit, f"it has {'a' if unit else 'no'} unit"

    def _site(
        self, variable: str, found: dict[str, str | None], dimensions: list[str], rest: list[str]
    ) -> Site:
        axes, radians = [], self._are_radians(found)
        for column, name in found.items():
            own, unit = (self._roles.dimensions(name), self._roles.unit(name)) if name else ([], "")
            alone = len(own) <= 1 and all(
                self._roles.dimensions(other) != own
                for other in found.values()
                if own and other and other != name
            )
            values = self._values(name, own if alone else dimensions) if name else np.zeros(1)
            if column in ("lat", "lon"):
                factor = units.to_degrees("rad" if radians else unit, WAYS[column], str(name))
                values, unit = values * factor, "degrees"
            dimension = own[0] if alone and own else None
            wraps = dimension is not None and self._wraps(dimension, column, unit=unit)
            axes.append(
                Axis((column, str(name).lower()), values, unit, dimension, wraps, name or "")
            )
        if len(axes) + len(rest) > 3 or any(is_time(self._dataset, d) for d in rest):
            raise ValueError(
                f"{variable} has dimensions {', '.join(rest)} that are no place; select one of "
                f"each, or see {option('member')} and {option('dimensions')}"
            )
        spare = [axis for axis in "zyx" if axis not in found and axis not in rest]
        for dimension, column in zip(rest, spare[-len(rest) :]):
            names = (dimension,) if dimension in AXES else (dimension.lower(), column)
            values, unit = (
                self._dataset[dimension].values.astype(float),
                self._roles.unit(dimension),
            )
            axes.append(Axis(names, values, unit, dimension, self._wraps(dimension, *names)))
        axes.sort(key=lambda axis: axis.columns[0] in ("x", "lon"))
        return Site(axes, {d: self._dataset.sizes[d] for d in dimensions}, variable)
