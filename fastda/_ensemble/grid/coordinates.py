"""Builds each variable's horizontal grid and levels from its coordinates, and finds what wraps.

A latitude and a longitude with no unit are in degrees, except for MPAS's, which are in radians.
Others that look like radians get an error if they would then span the globe, and else a warning.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._errors import warn
from ..._formats import missing
from ..._formats.comparing import is_the_same_along
from ..._formats.stores import listed_coordinates
from ..._formats.tables.level_names import GEOID, SURFACE, datum_of
from ..._geometry import units
from ..._geometry.interpolation import on_sphere
from ..._geometry.trees import tree
from ..._grid import AXES, Grid
from .. import model_facts
from ..gathering import Members
from ..layout import option
from ..roles import Roles, is_time
from ..vertical import level_formulas
from ..vertical.level_formulas import Formula, OwnLevels
from ..vertical.levels import Vertical
from .names import Names
from .plain_grid import Frame, axis_names
from .sites import WAYS, Axis, Site, spans_the_globe
from .without_space import WithoutSpace

_OF_LEVELS = "positive", "standard_name"


class Place(NamedTuple):
    """A variable's horizontal points, levels and categories. A global parameter has none."""

    site: Site | None = None
    vertical: Vertical | None = None
    categories: tuple[str, ...] = ()  # further dimensions that are not spatial


class Coordinates:
    def __init__(self, roles: Roles, without_space: WithoutSpace | None) -> None:
        self.roles, self._dataset, self._without_space = roles, roles.dataset, without_space
        self._sites: dict[tuple[object, ...], Site] = {}
        self._plain: Site | None = None
        self._verticals: dict[tuple[object, ...], Vertical] = {}

    def frame(self, names: list[str], most_axes: int) -> Frame | None:
        """The state's plain grid: the layout's, or one of at most `most_axes` axes; else None."""
        if self._without_space:
            return None
        dataset, fields = self._dataset, [name for name in names if self._dataset[name].ndim > 1]
        own = self.roles.layout.dimensions or self.roles.plain_dimensions(fields)
        if not own or (len(own) > most_axes and not self.roles.layout.dimensions):
            return None
        for name in fields:
            needed, there = self.roles.dimensions(name), set(dataset[name].dims)
            if not set(needed) <= set(own) <= there - {self.roles.member}:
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
            {name: (self.values(name, [name]), self.roles.unit(name)) for name in given},
            tuple(map(self.roles.unit, fields)),
        )
        self._plain = Site(list(frame.axes(self.roles.hints)), sizes, fields[0], plain=True)
        return frame

    def of(self, variable: str) -> Place:
        if apart := self._without_space:
            site, categories = apart.site(variable), apart.categories(variable)
            level, upright = self.roles.level(variable, ())
        elif self.roles.is_a_scalar(variable):
            return Place()
        elif self._plain:
            return Place(self._plain)
        else:
            site, level, upright, categories = self._across(variable)
        if site is None or upright is None:
            return Place(site, None, categories)
        if (key := (level, upright, site)) not in self._verticals:
            self._verticals[key] = self._vertical(level, upright, site)
        return Place(site, self._verticals[key], categories)

    def between(self, variable: str, site: Site) -> tuple[Site, Array | None]:
        """The site of another variable, and its two points around each point of `site`.

        The second result is None unless the two are staggered.
        """
        own = set(self.roles.dimensions(variable))
        if own >= {d for d in site.dimensions if self._dataset.sizes[d] > 1}:
            return site, None
        theirs = self._across(variable)[0]
        there, here = (on_sphere(*s.points.T) if s.spherical else s.points for s in (theirs, site))
        gaps, pairs = tree(np.nan_to_num(there)).query(np.nan_to_num(here), 2)
        return theirs, np.where(gaps > 1.2 * gaps[:, :1], pairs[:, :1], pairs).T

    def _across(self, variable: str) -> tuple[Site, str | None, str | None, tuple[str, ...]]:
        """A variable's site, vertical coordinate, vertical dimension and category dimensions."""
        dimensions, found = self.roles.dimensions(variable), self.roles.horizontal(variable)
        across = {d for name in found.values() if name for d in self.roles.dimensions(name)}
        level, upright = self.roles.level(variable, across)
        rest = [d for d in dimensions if d not in across and d != upright]
        for dimension in (
            d for d in (*across, *rest) if across and is_time(self._dataset, d, by_name=True)
        ):
            raise ValueError(
                f"{variable} has several times along {dimension!r}, but no coordinate gives their "
                f"values; select one time, or name the time coordinate with {option('time')}"
            )
        for dimension in (d for d in rest if d.lower() in WAYS and self.roles.unit(d)):
            raise ValueError(
                f"{dimension} is in {self.roles.unit(dimension)}, which does not fit its name as "
                f"a latitude or longitude; correct the unit with {option('units')}, or rename the "
                "dimension"
            )
        for dimension in (d for d in rest if d.lower() in WAYS and d not in self._dataset):
            if "lat" in self.roles.hints:
                role = "latitude" if dimension.lower().startswith("lat") else "longitude"
                raise ValueError(
                    f"the dimension {dimension} of {variable} has no values, and no other "
                    f"variable gives its {role}s; name one with {option(role)}, or give a grid "
                    f"file with {option('grid')}"
                )
        spherical, categories = "lat" in found, tuple[str, ...]()
        if rest and (
            spherical
            or any(len(self.roles.dimensions(name)) > 1 for name in found.values() if name)
        ):
            for role in (r for r in ("latitude", "longitude") if found.get(r[:3], "") is None):
                raise ValueError(
                    f"{variable} has a dimension {rest[0]!r} with no {role} coordinate; select "
                    f"one index along it, or name its coordinate with {option(role)}"
                )
            categories, rest = tuple(rest), []
        elif named := [d for d in rest if self._stated_names(d)]:
            categories, rest = tuple(named), [d for d in rest if d not in named]
        key = tuple(found.items()), tuple(d for d in dimensions if d in across or d in rest)
        if (site := self._sites.get((key[0], frozenset(key[1])))) is None:
            site = self._sites[key[0], frozenset(key[1])] = self._site(
                variable, found, list(key[1]), rest
            )
            if not site.rectilinear and len(site.dimensions) == 1:
                site.names = self._stated_names(site.dimensions[0], placed_by=found)
        return site, level, upright, categories

    def _stated_names(self, dimension: str, placed_by: Collection[str] = ()) -> Names | None:
        """The dimension's identifiers, if observations are to be matched by them.

        That is so if the Dataset declares them, or if the table has a column of them and none of
        the position columns `placed_by`.
        """
        names, hints = self.roles.names(dimension), self.roles.hints
        is_asked = names and names.in_a_table(hints) and not set(placed_by) & set(hints)
        return names if names and (names.stated or is_asked) else None

    def values(self, name: str, dimensions: list[str], may_differ: bool = False) -> Array:
        """A coordinate's values, broadcast over these dimensions and flattened."""
        own = self._dataset[name].variable
        if own.dtype.kind not in "fiu":
            raise ValueError(f"the coordinate {name} must hold numbers, got {own.dtype}")
        for outer in (d for d in self.roles.outer if d in own.dims):
            first = own.isel({outer: 0})
            if not may_differ and not own.broadcast_equals(first):
                raise ValueError(
                    f"the {'members' if outer == self.roles.member else 'times'} are on different "
                    f"grids: {name} differs among them; regrid them to one, or select one"
                )
            own = own.mean(outer) if may_differ else first
        own = own.squeeze([d for d in own.dims if d not in dimensions])
        spread = own.set_dims({d: self._dataset.sizes[d] for d in dimensions})
        values = spread.transpose(*dimensions).values.astype(float).ravel()
        stated = self._dataset[name].attrs, self._dataset[name].encoding
        return missing.of_a_coordinate(values, *stated)

    def _formula(self, name: str | None, dimension: str) -> Formula | None:
        """The levels' formula, if the table or vertical half-width needs pressures or lengths."""
        hints, dataset, called = self.roles.hints, self._dataset, (name or dimension).lower()
        kinds = [kind for kind in ("pressure", "length") if kind in hints]
        is_nominal = called in hints and called != "depth"
        if is_nominal or not (kinds or (name is None and "levels" in hints)):
            return None
        if name and called not in hints and (found := level_formulas.declared(dataset, name)):
            return found
        is_known = name and len(self.roles.dimensions(name)) > 1  # in each column
        if not is_known and (found := level_formulas.by_thicknesses(dataset, dimension, name)):
            return found
        return None if name else level_formulas.of_a_model(dataset, dimension, kinds)

    def _own_levels(self, formula: Formula, dimension: str | None, site: Site) -> OwnLevels:
        widest = max(formula.terms.values(), key=lambda name: self._dataset[name].size)
        time = next(iter(self.roles.outer[1:]), None)
        placed = len(set(self.roles.dimensions(widest)) - {dimension}) > 0
        theirs = self.between(widest, site) if placed else (site, None)
        return OwnLevels(formula, self._dataset.sizes.get(dimension, 1), time, *theirs)

    def _varies(self, names: Iterable[str]) -> bool:
        each = [self._dataset.variables[name] for name in names]
        return any(
            d in own.dims and not is_the_same_along(own, d)
            for own in each
            for d in self.roles.outer
        )

    def _by_formula(
        self, formula: Formula, name: str, dimension: str | None, site: Site
    ) -> Vertical:
        own, member = self._own_levels(formula, dimension, site), self.roles.member
        which = np.arange(self._dataset.sizes[member])
        for term in (t for t in formula.terms.values() if member not in self._dataset[t].dims):
            self._dataset.variables[term].load()  # a grid's file will be closed
        values = own.mean(Members(self._dataset, self._dataset, member, which))
        stated = formula.unit, formula.way, "", own, formula.datum
        return Vertical(name, dimension or "", values, *stated)

    def _vertical(self, name: str | None, dimension: str, site: Site) -> Vertical:
        formula = self._formula(name, dimension) if self._dataset.sizes[dimension] > 1 else None
        if formula:
            found = self._by_formula(formula, name or dimension, dimension, site)
            self.roles.reasons[found.name] = f"from {', '.join(formula.terms.values())}"
        else:
            found = self._as_stored(name, dimension, site)
        other = {SURFACE: GEOID, GEOID: SURFACE}.get(found.datum)
        if f"from the {other}" not in self.roles.hints or len(found.values) == 1:
            return found
        terms = formula.surface if formula else ()
        if not (terms := terms or level_formulas.surface_in(self._dataset, found.under_water)):
            return found
        surface = self._by_formula(level_formulas.summed(terms, "m"), terms[0], None, site)
        return replace(found, surface=surface if self._varies(terms) else surface.as_a_mean())

    def only_level(self, variable: str, place: Place) -> Vertical | None:
        """A variable's single level, be it a dimension of length one or a scalar coordinate."""
        if place.vertical:
            is_told = len(place.vertical.values) == 1 and place.vertical.name in self._dataset
            return place.vertical if is_told else None
        own = self._dataset[variable]
        listed = listed_coordinates(own)
        each = [
            self._as_stored(name, "", place.site)
            for name in self.roles.named["level"]
            if place.site
            and name in own.coords
            and own[name].dtype.kind in "fiu"
            and not own[name].ndim
            and (name in listed or not listed)
        ]
        each = [one for one in each if one.kind in ("depth", "height", "pressure")]
        return each[0] if len(each) == 1 else None

    def _as_stored(self, name: str | None, dimension: str, site: Site) -> Vertical:
        count = self._dataset.sizes.get(dimension, 1)
        if name is None:
            return Vertical(dimension, dimension, np.arange(float(count))[:, None], "")
        across = list(site.dimensions) if set(self.roles.dimensions(name)) - {dimension} else []
        along = [dimension] * bool(dimension) + across
        values = self.values(name, along, may_differ=True).reshape(count, -1)
        way, standard = (str(self._dataset[name].attrs.get(key, "")) for key in _OF_LEVELS)
        if way.lower() not in ("", "up", "down"):
            raise ValueError(f"{name} is positive {way!r}, which must be 'up' or 'down'")
        varies = count > 1 and self._varies([name])
        each = (
            self._own_levels(level_formulas.of_a_coordinate(name), dimension, site)
            if varies
            else None
        )
        stated = self._dataset[name].encoding | self._dataset[name].attrs
        found = Vertical(
            name, dimension, values, self.roles.unit(name), way.lower(), standard, each
        )
        if found.kind in ("depth", "height"):
            found = replace(found, datum=datum_of(name, stated))
        if count == 1 and (ends := self._dataset.variables.get(stated.get("bounds"))) is not None:
            found = replace(found, bounds=(float(ends.min()), float(ends.max())))
        return found

    def _are_radians(self, found: dict[str, str | None]) -> bool:
        """Whether a latitude and a longitude with no unit are in radians."""
        lat, lon = found.get("lat"), found.get("lon")
        if not lat or not lon or any(units.is_declared(self.roles.unit(n)) for n in (lat, lon)):
            return False
        north, east = (self.values(n, self.roles.dimensions(n)) for n in (lat, lon))
        if not (np.nanmax(abs(north)) < 1.571 and np.nanmax(abs(east)) < 6.284):
            return False
        if re.fullmatch(model_facts.IN_RADIANS, lat):
            self.roles.reasons[lat] = self.roles.reasons[lon] = "named as by MPAS, so in radians"
            return True
        doubt = (
            f"{lat} and {lon} have no unit, and may be radians; give their unit with "
            f"{option('units')}"
        )
        if np.allclose(1e3 * north, np.rint(1e3 * north), rtol=0, atol=1e-3, equal_nan=True):
            return False
        if np.nanmax(north) - np.nanmin(north) > 2 and np.nanmax(east) - np.nanmin(east) > 5:
            raise ValueError(doubt)
        warn(f"{doubt}. They are taken for degrees")
        return False

    def _wraps(self, dimension: str, *aliases: str, unit: str | None = None) -> bool:
        wraps, self.roles.wrapping[dimension] = self._wrapping(dimension, aliases, unit)
        return wraps

    def _wrapping(
        self, dimension: str, aliases: tuple[str, ...], unit: str | None
    ) -> tuple[bool, str]:
        """Whether a dimension is periodic, and the reason that `inspect` shows.

        `unit` is None on a plain grid, whose longitudes no `Site` will check for a global span.
        """
        layout, named, counted = self.roles.layout, self.roles.named, unit is None
        unit = self.roles.unit(dimension) if unit is None else unit
        if layout.periodic is not None:
            return dimension in layout.periodic, "as given"
        if {dimension, *aliases} & set(layout.bounded or ()):
            return False, "as given"
        if counted and dimension in named["latitude"]:
            return False, "a latitude"
        if counted and dimension in named["longitude"] and dimension in self._dataset:
            factor = units.to_degrees(unit, "east", dimension)
            return spans_the_globe(factor * self.values(dimension, [dimension])), "by its span"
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
            own, unit = (self.roles.dimensions(name), self.roles.unit(name)) if name else ([], "")
            alone = len(own) <= 1 and all(
                self.roles.dimensions(other) != own
                for other in found.values()
                if own and other and other != name
            )
            values = self.values(name, own if alone else dimensions) if name else np.zeros(1)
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
                f"{variable} has the dimensions {', '.join(rest)}, which cannot all be spatial "
                f"axes; select one index along the others, or see {option('member')} and "
                f"{option('dimensions')}"
            )
        spare = [axis for axis in "zyx" if axis not in found and axis not in rest]
        for dimension, column in zip(rest, (rest + spare)[-len(rest) :]):
            names = (dimension,) if dimension in AXES else (dimension.lower(), column)
            values, unit = (
                self._dataset[dimension].values.astype(float),
                self.roles.unit(dimension),
            )
            axes.append(Axis(names, values, unit, dimension, self._wraps(dimension, *names)))
        axes.sort(key=lambda axis: axis.columns[0] in ("x", "lon"))
        return Site(axes, {d: self._dataset.sizes[d] for d in dimensions}, variable)
