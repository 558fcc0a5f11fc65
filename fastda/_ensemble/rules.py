"""Resolves a filter's options that use variable names or units against a particular state."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypedDict, cast

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._analysis.steps.bounds import Bounds, Range, checked_bounds
from .._geometry.distances import count_of_levels, is_auto
from .._geometry.nodes import on_levels, warn_if_coarse
from .._geometry.tapering import PointHalfwidths
from .grid.halfwidth_field import nearest_halfwidth
from .grid.metric import Metric
from .grid.sites import Site
from .grid.striding import give_nodes
from .layout import option
from .variables import Variable
from .vertical import levels
from .vertical.levels import Vertical

OTHERS = "*"  # in bounds: the variables that it does not name
_EVERYWHERE = 1e9  # times the extent: a half-width at which every weight is 1


class OnAMesh(TypedDict):
    halfwidth: float | str | None
    vertical_halfwidth: str | None
    updates: None
    bounds: Bounds | None


def by_number(name: str, names: list[str]) -> str:
    """A variable may also be known by its place among the state's, counted from 0."""
    number = name.removesuffix(".0")
    counts = name not in names and number.isdecimal() and int(number) < len(names)
    return names[int(number)] if counts else name


def _known(name: str, given: Iterable[str], names: list[str]) -> None:
    for unknown in sorted(set(given) - set(names)):
        raise ValueError(
            f"{name} names {unknown!r}, but the state's variables are {', '.join(names)}"
        )


def ranges_of(bounds: Mapping[str, Range], names: list[str]) -> list[Range | None]:
    named = {by_number(name, names): own for name, own in bounds.items()}
    _known("bounds", named.keys() - {OTHERS}, names)
    return [named.get(name, named.get(OTHERS)) for name in names]


class Sharing(NamedTuple):
    """Variables of one site have the same localization weights if these are equal."""

    levels: str | None  # the vertical coordinate, if levels are localized separately
    kind: int  # their class under `updates`


class Rules:
    """The localization, `updates` and bounds of one state.

    With `whole_columns`, the vertical half-width is automatic only if that was asked for.
    """

    vertical_unit = 1.0  # an automatic half-width, once that has been chosen
    _node_spacing = 0.0

    def __init__(
        self, method: FilterConfig, fields: list[Variable], whole_columns: bool = False
    ) -> None:
        self.config, self._names = method, [field.name for field in fields]
        self._updates, halfwidth = method.updates or {}, method.given_halfwidth
        self._by_kind = halfwidth if isinstance(halfwidth, Mapping) else None
        each = halfwidth.values() if isinstance(halfwidth, Mapping) else [halfwidth]
        given = [one for one in each if isinstance(one, float | int | str) and one != "auto"]
        if isinstance(halfwidth, PointHalfwidths):
            given = [*map(halfwidth.as_an_option, (halfwidth.widest, halfwidth.narrowest))]
        if (self._by_kind or self._updates) and method.solves_jointly:
            raise ValueError(
                f"{method.name} solves for all the observations together, so it takes "
                "neither updates nor a halfwidth for each kind; use LETKF or EAKF"
            )
        self.site = self._first_site(fields)
        self.metric = Metric(self.site, given)
        self.widest = max(map(Metric.length, given), default=None)
        if isinstance(halfwidth, PointHalfwidths):
            by_point = nearest_halfwidth(halfwidth, fields, self.metric)
            self.config = dataclasses.replace(method, by_point=by_point)
        self._measure = self._automatic_measure(fields, whole_columns)
        self.own_vertical = self._measure is not None
        self._vertical = None if is_auto(method.vertical_halfwidth) else method.vertical_halfwidth
        self.splits_levels = self.own_vertical or self._vertical is not None
        self.smooths = bool(method.smoothing)
        if self.splits_levels and not any(field.vertical for field in fields):
            raise ValueError(
                f"vertical_halfwidth needs levels, and the state has none; see {option('level')}"
            )
        self._layered = self._comparable([own.vertical for own in fields if own.vertical])
        _known("updates", [name for names in self._updates.values() for name in names], self._names)
        if method.stride > 1:
            narrowest = min(map(Metric.length, given), default=None)
            self._node_spacing = give_nodes(fields, self.metric, method.stride, narrowest)
            layered = (own for own in fields if own.nodes and self.splits(own))
            self._steps = {own.name: self._steps_of(own) for own in layered}
        self.ends = [
            own.ends(bounds) for own, bounds in zip(fields, self._ranges(method.given_bounds))
        ]
        # Variables that the same observations may update form a class. The last is for padding.
        allowed = [tuple(name in names for names in self._updates.values()) for name in self._names]
        self._classes = [*dict.fromkeys(allowed), (True,) * len(self._updates)]
        self.classes = np.array([*map(self._classes.index, allowed), len(self._classes) - 1])

    def _steps_of(self, own: Variable) -> Array:
        """The largest step between adjacent levels over all columns, whatever the blocks."""
        return np.fmax.reduce(np.abs(np.diff(self.at_nodes(own), axis=0)), axis=1)

    def at_nodes(self, own: Variable) -> Array:
        """A variable's levels as a `Mesh` has them, (levels, nodes)."""
        assert own.nodes
        heights = np.ascontiguousarray(own.nodes.levels.T)
        return self.levels(own.vertical, heights.ravel()).reshape(heights.shape)

    def between_levels(self, own: Variable) -> tuple[Array, Array]:
        """With a stride: for each level, the two that it is interpolated from, and their shares."""
        steps = self._steps[own.name] / self.vertical_unit
        return on_levels(np.full_like(steps, np.inf) if self.own_vertical else steps)

    def _comparable(self, verticals: list[Vertical]) -> dict[str, Vertical]:
        """One vertical coordinate of each kind.

        A half-width spans several only as a count. Their levels are then counted in their stored
        order.
        """
        layered = [own for own in verticals if len(own.values) > 1] or verticals[:1]
        kinds = {levels.measure_of(own): own for own in layered}
        if len(kinds) > 1 and self._vertical is not None and not count_of_levels(self._vertical):
            one, other, *_ = kinds.values()
            raise ValueError(
                f"one vertical_halfwidth cannot measure both {one} and {other}; give it as a "
                f"count, such as '3 levels', or choose levels of one kind with {option('level')}"
            )
        return kinds

    def _automatic_measure(self, fields: list[Variable], whole_columns: bool) -> str | None:
        """How levels are measured if the vertical half-width is automatic, and else None."""
        method, asked = self.config, is_auto(self.config.vertical_halfwidth)
        implied = method.vertical_follows and is_auto(method.given_halfwidth) and not whole_columns
        if not asked and not (implied and method.vertical_halfwidth is None):
            return None
        layered = [own.vertical for own in fields if own.vertical and own.levels > 1]
        if len({levels.measure_of(own) for own in layered}) > 1:
            return "count"
        return levels.measure_of(layered[0]) if layered else None

    def _ranges(self, bounds: Bounds | Mapping[str, Range] | None) -> list[Range | None]:
        """The bounds of each variable."""
        if not isinstance(bounds, Mapping):
            if bounds and isinstance(bounds[0], tuple):
                raise ValueError("for a Dataset, bounds must be one range, or map names to ranges")
            return [cast(Range, bounds)] * len(self._names)
        return ranges_of(bounds, self._names)

    @staticmethod
    def _first_site(fields: list[Variable]) -> Site:
        placed = [(field.name, field.site) for field in fields if field.site]
        if not placed:
            return Site([], {}, "")
        for name, site in placed:
            if (site.spherical, len(site.axes)) != (placed[0][1].spherical, len(placed[0][1].axes)):
                raise ValueError(
                    f"{name} and {placed[0][0]} do not have the same kind of coordinates; choose "
                    f"the state with {option('variables')}"
                )
        return placed[0][1]

    def part(self, labels: list[int], site: Site) -> "Rules":
        """The rules for a block of these variables."""
        part = copy.copy(self)
        part.site, part.classes = site, self.classes[[*labels, -1]]
        part.ends = [self.ends[label] for label in labels]
        return part

    def splits(self, own: Variable) -> bool:
        """Whether the variable's levels are localized separately."""
        return self.splits_levels and own.vertical is not None

    def group_of(self, own: Variable, label: int) -> Sharing:
        name = own.vertical.name if own.vertical and self.splits_levels else None
        return Sharing(name, self.classes[label])

    def with_halfwidths(self, horizontal: float | None, vertical: float) -> "Rules":
        """A copy in which the automatic half-widths are fixed at these values."""
        rules = copy.copy(self)
        rules.widest, rules.vertical_unit, rules.own_vertical = (
            horizontal or self.widest,
            vertical,
            False,
        )
        if horizontal:
            warn_if_coarse(self.config.stride, self._node_spacing, horizontal)
        return rules

    def resolved(self, unit: float, extent: float) -> OnAMesh:
        """The filter's options that had names or units, in the terms of a mesh."""
        halfwidth: float | str | None = "auto" if is_auto(self.config.given_halfwidth) else None
        if self.widest is not None:
            halfwidth = self.widest / unit
        elif halfwidth is None and (self.splits_levels or self._updates):
            halfwidth = _EVERYWHERE * extent
        return {
            "halfwidth": halfwidth,
            "vertical_halfwidth": "auto" if self.own_vertical else None,
            "updates": None,
            "bounds": checked_bounds(self.ends) if np.isfinite(self.ends).any() else None,
        }

    def on_a_mesh(self, unit: float, extent: float = 0.0) -> FilterConfig:
        own = self.resolved(unit, extent)
        return dataclasses.replace(
            self.config,
            halfwidth=None if isinstance(own["halfwidth"], str) else own["halfwidth"],
            unit=unit,
            own_vertical=self.own_vertical,
            bounds=own["bounds"],
        )

    def for_kinds(self, kinds: list[str]) -> tuple[Array, Array]:
        """For each kind of observation: a factor on its distances, and the classes it updates."""
        for name, given in (("halfwidth", self._by_kind or {}), ("updates", self._updates)):
            for unknown in sorted(given.keys() - {*kinds, *self._names}):
                raise ValueError(
                    f"{name} names {unknown!r}, which is no kind of observation in the table and "
                    "no variable of the state"
                )
        stretch = np.ones(len(kinds))
        if self._by_kind and self.widest:
            for lacking in sorted(set(kinds) - self._by_kind.keys()):
                raise ValueError(
                    f"halfwidth has none for the observations of {lacking!r}; give one for each "
                    "observed variable"
                )
            stretch = self.widest / np.array([Metric.length(self._by_kind[kind]) for kind in kinds])
        limited = dict(zip(self._updates, np.transpose(self._classes)))
        return stretch, np.array(
            [limited.get(kind, np.ones(len(self._classes))) for kind in kinds], float
        )

    def levels(self, vertical: Vertical | None, values: Array) -> Array:
        """Convert values of a vertical coordinate to a `Mesh`'s unit, the vertical half-width."""
        single = vertical is None or len(vertical.values) == 1
        count = count_of_levels(self._vertical)
        if vertical and self._vertical is not None and levels.measure_of(vertical) in self._layered:
            found = levels.in_halfwidths(vertical, values, self._vertical)
        elif vertical and self._measure and not single:
            found = levels.measured(vertical, values, self._measure)
        else:
            return np.full(values.shape, np.nan)
        mixed = len(self._layered) > 1
        found = levels.in_stored_order(vertical, found, 1 / (count or 1)) if mixed else found
        return found / self.vertical_unit

    def levels_at(self, own: Variable, level: Array, column: Array) -> Array:
        """`levels` at some of a variable's values, or NaN without vertical localization."""
        if not (own.vertical and own.site and self.splits_levels):
            return np.full(len(level), np.nan)
        values = np.broadcast_to(own.vertical.values, (own.levels, own.site.count))
        return self.levels(own.vertical, values[level, column])

    def as_options(self, chosen: Mapping[str, float], unit: float) -> dict[str, float | str]:
        """Convert half-widths from a mesh with this unit to the form in which a user gives them."""
        return {
            name: self.metric.spelt(value * unit)
            if name == "halfwidth"
            else levels.spelt(value, str(self._measure))
            for name, value in chosen.items()
        }
