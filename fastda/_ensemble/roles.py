"""Finds the member dimension, the state variables, and the role of each coordinate.

A coordinate is known by its CF attributes, or else by its usual name if its unit allows that. Two
candidates that differ are an error that names both. A dimension `lat` or `lon` with no values is
not a coordinate, and neither is a rotated axis of that name.

Categories, flags and counters are copied unchanged whatever their type, and so are variables that
are the same in all members, unless the table, `variables`, `bounds` or `updates` names them.
"""

import re
from collections.abc import Collection, Hashable

import cf_xarray  # noqa: F401  (it adds Dataset.cf)
import xarray

from .._formats.comparing import is_close, is_the_same_along
from .._formats.stores import listed_coordinates
from .._geometry import units
from .._grid import AXES, MEMBER_NAMES
from .._time import moments
from .._time.counters import is_a_counter
from .._time.dates import is_dated
from . import model_facts
from .categories import is_a_category
from .grid.names import Names, holds_text, names_along
from .grid.projections import with_projected_coordinates
from .grid.rotated_pole import is_rotated, with_true_coordinates
from .layout import Layout, option

_BEFORE, _AFTER = "(nav_|geo|grid_?|[xtuvc])?", r"(cell|edge|vertex|_?[12]d|i?xy|[tuv]|_\w+)?"
_USUAL = {
    "latitude": rf"{_BEFORE}lat(itude)?s?{_AFTER}",
    "longitude": rf"{_BEFORE}(lon|lng|long|longitude)s?{_AFTER}",
    "y": r"y([tuvcgh]|_\w+)?|northing",
    "x": r"x([tuvcgh]|_\w+)?|easting",
    "level": r"(depth|height|isobaric)\w*|(nav_|p)?lev(el)?s?|altitude|pres(sure)?|z([tlwc]|_\w+)?",
}
# The kinds of unit that each role allows, and the `axis`.
_KINDS = {"latitude": ["angle"], "longitude": ["angle"], "y": ["angle", "length", "share"]}
_KINDS |= {"x": _KINDS["y"], "level": ["length", "pressure", "share"]}
_AXES = {"latitude": "Y", "longitude": "X", "y": "Y", "x": "X", "level": "Z"}
_ENCODED = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
_CF_KEYS = {
    "latitude": ["latitude"],
    "longitude": ["longitude"],
    "y": ["Y"],
    "x": ["X"],
    "level": ["vertical", "Z"],
}


def members_in(dataset: xarray.Dataset, layout: Layout) -> list[str]:
    """The dimensions that could be the member dimension."""
    if layout.member is not None:
        own = dataset.variables.get(layout.member)
        found = [layout.member] if layout.member in dataset.sizes else []
        return found or ([str(own.dims[0])] if own is not None and own.ndim == 1 else [])
    declared = [d for d in dataset.sizes if dataset[d].attrs.get("standard_name") == "realization"]
    return [str(d) for d in declared or dataset.sizes if declared or str(d).lower() in MEMBER_NAMES]


def member_dimension(dataset: xarray.Dataset, layout: Layout) -> str:
    found = members_in(dataset, layout)
    if len(found) != 1:
        raise ValueError(
            f"say which of the dimensions {', '.join(map(str, dataset.sizes))} counts the members, "
            f"with {option('member')}"
        )
    return found[0]


def grid_dimensions(dimensions: Collection[str]) -> tuple[str, ...] | None:
    """The dimensions in a grid's order, if they are named z, y and x or there is only one."""
    named = tuple(name for axis in AXES for name in dimensions if name.lower() == axis)
    if len(dimensions) == 1:
        return tuple(dimensions)
    return named if named and len(named) == len(dimensions) else None


def is_time(dataset: xarray.Dataset, dimension: str, by_name: bool = False) -> bool:
    named = moments.has_a_usual_name(dimension)
    if named or by_name:
        return named
    own = dataset[dimension].variable
    return own.dtype.kind in "MmO" and not holds_text(own)


def _is_named_as_a_level(dimension: str) -> bool:
    return bool(
        re.fullmatch(f"{_USUAL['level']}|{model_facts.LEVEL_DIMENSIONS}", dimension.lower())
    )


def _allows(role: str, name: str, own: xarray.Variable) -> bool:
    """Whether the variable's unit and `axis` are compatible with the role."""
    if role in ("latitude", "longitude") and is_rotated(own):
        return False
    unit, stated = own.attrs.get("units"), str(own.attrs.get("axis", _AXES[role]))
    if is_dated(own.attrs) or (stated.upper() != _AXES[role] and own.dims == (name,)):
        return False
    if (known := units.unit(unit)) is None or (role == "level" and own.dims == (name,)):
        return True
    way = {"Y": "north", "X": "east"}.get(_AXES[role])
    return known.kind in _KINDS[role] and (known.kind != "angle" or known.of in ("", way))


def _by_name(role: str, name: str, own: xarray.Variable) -> bool:
    return bool(re.fullmatch(_USUAL[role], name.lower())) and _allows(role, name, own)


def _by_unit(role: str, own: xarray.Variable) -> bool:
    """Whether the variable's unit alone gives it the role, as CF allows."""
    unit = units.unit(own.attrs.get("units"))
    said = unit and (unit.of if unit.kind == "angle" else unit.kind)
    return said == {"latitude": "north", "longitude": "east", "level": "pressure"}.get(role, role)


def _is_a_joined_coordinate(name: str, own: xarray.Variable, member: str) -> bool:
    """Whether a variable is a latitude or longitude that concatenation gave a member axis."""
    roles = [role for role in ("latitude", "longitude") if _by_name(role, name, own)]
    certain = "_" not in name or any(_by_unit(role, own) for role in roles)
    return bool(roles) and (certain or is_the_same_along(own, member))


def _placed(dataset: xarray.Dataset, member: str) -> list[set[Hashable]]:
    """The dimensions of each variable that holds latitudes."""
    each = ((str(name), own) for name, own in dataset.variables.items() if not is_rotated(own))
    return [
        set(own.dims) - {member}
        for name, own in each
        if _by_name("latitude", name, own)
        or _by_unit("latitude", own)
        or own.attrs.get("standard_name") == "latitude"
    ]


class Roles:
    """The roles of a Dataset's variables and dimensions.

    `hints` are the table's columns. They decide where the state offers two kinds of position.
    """

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        member: str,
        time: str | None,
        hints: Collection[str],
    ) -> None:
        self.outer = [member] if time is None else [member, time]
        if not layout.latitude:
            dataset = with_true_coordinates(dataset, _placed(dataset, member))
            if "lat" in hints:
                dataset = with_projected_coordinates(dataset, _placed(dataset, member))
        self.dataset, self.layout, self.member, self.hints = dataset, layout, member, hints
        fixed = [
            name
            for name, own in dataset.data_vars.variables.items()
            if member not in own.dims or _is_a_joined_coordinate(str(name), own, member)
        ]
        marked = dataset.set_coords(fixed)
        declared = marked.cf.coordinates | marked.cf.axes
        candidates = {str(name): own for name, own in marked.coords.variables.items()}
        self.named: dict[str, list[str]] = {}
        self.reasons: dict[str, str] = {}  # why a variable has its role, or is not analysed
        self.wrapping: dict[str, str] = {}  # why a dimension is or is not periodic
        self._declared: dict[str, list[str]] = {}
        self._names: dict[str, Names | None] = {}
        for role in _USUAL:
            known = [str(name) for key in _CF_KEYS[role] for name in declared.get(key, [])]
            among = dataset.coords if role == "level" else candidates
            known += [str(name) for name in among if _by_unit(role, candidates[str(name)])]
            if role in ("latitude", "longitude"):
                known = [name for name in known if not is_rotated(dataset.variables[name])]
            self._declared[role] = known
            usual = [name for name, own in candidates.items() if _by_name(role, name, own)]
            given = getattr(layout, role) or ()
            for name in set(given) - {*dataset.variables, *dataset.sizes}:
                raise ValueError(f"{option(role)} names {name!r}, which the Dataset does not have")
            self.named[role] = list(given or dict.fromkeys(known + usual))
            for name in self.named[role]:
                why = "as given" if given else f"by its {'attributes' if name in known else 'name'}"
                self.reasons.setdefault(name, why)
        if layout.x or layout.y:
            self.hints = [hint for hint in hints if hint not in ("lat", "lon")] + ["x"]
        for field, more in (("periodic", ()), ("dimensions", ()), ("bounded", AXES)):
            for name in set(getattr(layout, field) or ()) - {*dataset.sizes, *more}:
                raise ValueError(
                    f"{option(field)} names {name!r}, which is not a dimension of the Dataset"
                )

    def state_variables(
        self, wanted: Collection[str] | None, listed: Collection[str], masks: Collection[str]
    ) -> list[str]:
        """The names of the variables to analyse.

        Variables with no spread are included only if `wanted`; or, if that is None, unless they are
        `_unplaced`. Categories, flags and counters are included only if `listed`.
        """
        dataset, member = self.dataset, self.member
        others = {
            own.attrs.get("bounds", own.encoding.get("bounds"))
            for own in dataset.variables.values()
        }
        others |= {name for names in self.named.values() for name in names}
        along = [str(name) for name, own in dataset.data_vars.items() if member in own.dims]
        times = [name for name in along if moments.is_a_stamp(name, dataset[name].variable)]
        clocks = [name for name in along if self.is_along_time_alone(name)]
        others |= {*times, *clocks, *masks}
        self.reasons |= dict.fromkeys(masks, "a mask") | dict.fromkeys(
            clocks, "a scalar along time"
        )
        self.reasons |= dict.fromkeys(times, "a time")
        for name in (n for n in along if n not in others and n.casefold() not in listed):
            if (counts := is_a_counter(name, dataset.variables[name], member)) or is_a_category(
                name, dataset.variables[name]
            ):
                self.reasons[name] = "a counter" if counts else "a category or a flag"
                others.add(name)
        for name in self.layout.variables or along:
            if name not in along:
                raise ValueError(
                    f"{option('variables')} names {name!r}, but along {member} there are only "
                    f"{', '.join(along)}"
                )
            if _ENCODED & dataset[name].attrs.keys():
                raise ValueError(
                    f"{name} is still encoded, with its packing or fill value among its "
                    "attributes; decode the Dataset with xarray.decode_cf"
                )
            if self.layout.variables and dataset[name].dtype.kind != "f":
                raise ValueError(
                    f"{name} holds {dataset[name].dtype}, but the state must be floating point; "
                    f"convert it, or leave it out of {option('variables')}"
                )
        names = self.layout.variables or [
            n for n in along if dataset[n].dtype.kind == "f" and n not in others
        ]
        if not names:
            aside = "".join(f"; {n} is {self.reasons[n]}" for n in along if n in self.reasons)
            raise ValueError(
                f"the Dataset has no floating variable along {member} to analyse{aside}"
            )
        if not self.layout.variables and len(names) > 1:
            doubtful = self._unplaced(names) if wanted is None else names
            fixed = [
                name
                for name in doubtful
                if name.casefold() not in (wanted or ())
                and is_the_same_along(dataset[name].variable, member)
            ]
            self.reasons |= dict.fromkeys(fixed, "the same in all members")
            names = [name for name in names if name not in fixed] or names
        return list(dict.fromkeys(names))

    def _unplaced(self, names: Collection[str]) -> list[str]:
        """Variables with dimensions but no latitude while others have one, like formula terms."""
        placed = [
            name for name in names if any(map(self.dimensions, self._fitting("latitude", name)))
        ]
        return [name for name in names if placed and name not in placed and self.dimensions(name)]

    def is_along_time_alone(self, name: str) -> bool:
        """Whether a variable has only a time of length one, as a restart file's time step may."""
        own = [str(d) for d in self.dataset[name].dims if d != self.member]
        once = all(self.dataset.sizes[d] == 1 and is_time(self.dataset, d) for d in own)
        return bool(own) and once

    def dimensions(self, name: str) -> list[str]:
        """A variable's dimensions longer than one, other than the members and the time."""
        own = self.dataset[name]
        return [str(d) for d in own.dims if d not in self.outer and own.sizes[d] > 1]

    def is_a_scalar(self, name: str) -> bool:
        return self.dataset[name].dims == (self.member,) or self.is_along_time_alone(name)

    def names(self, dimension: str) -> Names | None:
        """The dimension's identifiers, or None for an axis.

        Levels have them only if the table has a column of their names.
        """
        if dimension not in self._names:
            axes = [n for role, own in self.named.items() if role != "level" for n in own]
            axes += [*AXES, *(self.layout.periodic or ()), *(self.layout.bounded or ())]
            is_an_axis = dimension in axes or "axis" in self.dataset[dimension].attrs
            found = None if is_an_axis else names_along(self.dataset, dimension, self.hints)
            if found and (dimension in self.named["level"] or _is_named_as_a_level(dimension)):
                own = found.labels[0]
                found = found if not own.numbers and found.in_a_table(self.hints) else None
            self._names[dimension] = found
        return self._names[dimension]

    def has_coordinates(self, variable: str) -> bool:
        """Whether a variable has horizontal coordinates. Scalar ones count only for a scalar."""
        each = (n for role in _USUAL if role != "level" for n in self._fitting(role, variable))
        return any(self.dimensions(name) or not self.dimensions(variable) for name in each)

    def level(self, variable: str, across: Collection[str]) -> tuple[str | None, str | None]:
        """A variable's vertical coordinate and its dimension. Stations' altitudes do not count."""
        free = [str(d) for d in self.dataset[variable].dims if d not in {*across, *self.outer}]
        each = zip(free, map(self.names, free))
        named = [d for d, own in each if own and (own.usual or own.in_a_table(self.hints))]
        return self._level(variable, [d for d in free if d not in named])

    def unplaced_dimensions(self, variable: str) -> list[str]:
        """The dimensions of a variable with no horizontal coordinates, except the vertical."""
        upright = self.level(variable, ())[1]
        return [d for d in self.dimensions(variable) if d != upright]

    def unit(self, name: str) -> str:
        return str(self.dataset[name].attrs.get("units", ""))

    def _kind_of_level(self, name: str) -> str | None:
        return "pressure" if units.kind_of(self.unit(name)) == "pressure" else None

    def _one(self, role: str, variable: str, names: list[str]) -> str | None:
        """Choose a variable's coordinate among `names`, preferring one it or the table names."""
        own = self.dataset[variable]
        listed = listed_coordinates(own)
        for prefers in (
            lambda name: bool(self.dimensions(name)),
            lambda name: role == "level" and name.lower() in self.hints,
            lambda name: role == "level" and self._kind_of_level(name) in self.hints,
            lambda name: role == "level" and units.unit(self.unit(name)) is not None,
            lambda name: name in listed,
            lambda name: bool(re.fullmatch(model_facts.TRUE_COORDINATES, name)),
            lambda name: name in self._declared[role],
        ):
            names = [name for name in names if prefers(name)] or names
        each = [self.dataset.variables[name] for name in names]
        if not all(one.dims == each[0].dims and is_close(each[0], one) for one in each[1:]):
            raise ValueError(
                f"{' and '.join(names)} could each be the {role} of {variable}; choose with "
                f"{option(role)}"
            )
        return names[0] if names else None

    def _fitting(self, role: str, variable: str) -> list[str]:
        dimensions = set(self.dimensions(variable))
        there = [
            name for name in self.named[role] if role != "level" or name in self.dataset.variables
        ]
        return [name for name in there if set(self.dimensions(name)) <= dimensions]

    def plain_dimensions(self, fields: list[str]) -> tuple[str, ...] | None:
        """The z, y, x dimensions, if a plain `Grid` describes the state and the table in full."""
        shapes, hints = {frozenset(self.dimensions(name)) for name in fields}, set(self.hints)
        named = self.named
        own = grid_dimensions(shapes.pop()) if len(shapes) == 1 else None
        on_globe = {*named["latitude"], *named["longitude"]}
        planar = [name for name in (*named["x"], *named["y"]) if name not in on_globe]
        if not own or self.layout.names_coordinates or (on_globe and hints & {"lat", "lon"}):
            return None
        if any(self.dataset[name].dims != (name,) or name.lower() not in AXES for name in planar):
            return None
        stated = [self.dataset[name].attrs for name in own]
        if own[0].lower() == "z":  # levels, if anything says so
            declared = stated[0].keys() & {"positive", "axis"} or set(named["level"]) - {own[0]}
            return None if declared or any(attrs.get("units") for attrs in stated) else own
        if own[0].lower() in AXES:
            return own
        if (names := self.names(own[0])) and names.in_a_table(hints):
            return None
        by_name = hints & {own[0].lower(), "z", "depth"} or (on_globe and "x" not in hints)
        return None if by_name or is_time(self.dataset, own[0]) else own

    def horizontal(self, variable: str) -> dict[str, str | None]:
        """A variable's horizontal coordinates, keyed by the table's column for each."""
        planar = {axis: self._fitting(axis, variable) for axis in "yx"}
        degrees = {role: self._fitting(role, variable) for role in ("latitude", "longitude")}
        on_globe = {name for names in degrees.values() for name in names}
        planar = {
            axis: [name for name in names if name not in on_globe] for axis, names in planar.items()
        }
        varies = any(map(self.dimensions, on_globe)) or (on_globe and not self.dimensions(variable))
        asked = "x" in self.hints and "lat" not in self.hints
        if varies and not (asked and any(planar.values())):
            return {role[:3]: self._one(role, variable, names) for role, names in degrees.items()}
        return {axis: self._one(axis, variable, names) for axis, names in planar.items() if names}

    def _level(self, variable: str, free: list[str]) -> tuple[str | None, str | None]:
        along = {
            name: [
                d
                for d in self.dataset[name].dims
                if d in free and (self.dataset.sizes[d] > 1 or self.dataset[name].ndim == 1)
            ]
            for name in self._fitting("level", variable)
        }
        if name := self._one(
            "level", variable, [name for name, own in along.items() if len(own) == 1]
        ):
            return name, str(along[name][0])
        named = [d for d in free if d in self.named["level"] or _is_named_as_a_level(d)]
        dimension = next(iter(named), None)
        has_numbers = (
            dimension in self.dataset.variables and self.dataset[dimension].dtype.kind in "fiu"
        )
        return dimension if has_numbers else None, dimension
