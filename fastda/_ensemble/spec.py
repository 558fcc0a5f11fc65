"""The description of a Dataset's state, made without reading the state's values.

A `checksum` attribute is dropped from each analysed variable, since it would no longer hold.
"""

import copy
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._analysis.suspects import warn_of_members
from .._errors import members_named
from .._formats.stores import CHECKSUM
from .._geometry.distances import count_of_levels, is_auto
from .completing import completed
from .gathering import AroundTheMean, Members
from .grid import vectors
from .grid.coordinates import Coordinates
from .grid.masks import Masks, as_layers
from .grid.without_space import WithoutSpace
from .layout import Layout, option
from .roles import Roles, member_dimension
from .rules import Rules
from .state_time import Timeline
from .static import Static
from .variables import Variable

# An eastward or northward component, as each grid-relative component's weight at its points.
Turning: TypeAlias = list[tuple[Variable, Array]]


def as_dataset(given: xarray.Dataset | xarray.DataArray) -> xarray.Dataset:
    if isinstance(given, xarray.Dataset):
        return given
    return given.to_dataset(name="state" if given.name is None else given.name)


def as_given(
    dataset: xarray.Dataset, given: xarray.Dataset | xarray.DataArray, member: str
) -> xarray.Dataset | xarray.DataArray:
    if member not in given.dims:  # a single forecast
        dataset = dataset.squeeze(member)
    if isinstance(given, xarray.Dataset):
        return dataset
    return dataset["state" if given.name is None else given.name].rename(given.name)


def _hints(config: FilterConfig) -> list[str]:
    """What a vertical half-width needs of the levels."""
    given = config.vertical_halfwidth
    if given is None or count_of_levels(given):
        return []
    return ["levels", "length"] if isinstance(given, str) and not is_auto(given) else ["levels"]


class StateSpec:
    """A state's variables, grids, levels and members. `members` are those that are analysed.

    `hints` are the table's columns. A plain grid that the layout does not name has at most
    `most_axes` axes. For `whole_columns`, see `Rules`; and for `wanted` and `listed`,
    `Roles.state_variables`.
    """

    fewest_members = 2

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        config: FilterConfig,
        hints: Collection[str],
        most_axes: int = 3,
        whole_columns: bool = False,
        wanted: Collection[str] | None = None,
        static: Static | None = None,
        listed: Collection[str] = (),
    ) -> None:
        self.dataset, self.layout = dataset, layout
        self.member = member = member_dimension(dataset, layout)
        self.timeline = Timeline.of(dataset, layout, member)
        self._time = self.timeline.dimension if self.timeline else None
        with completed(dataset, layout, member) as described:
            self.roles = Roles(described, layout, member, self._time, {*hints, *_hints(config)})
            self._masks = Masks(self.roles)
            self.names = self.roles.state_variables(wanted, listed, self._masks.names)
            without_space = WithoutSpace.of(self.roles, self.names, config)
            config = without_space.config if without_space else config
            self._coordinates = Coordinates(self.roles, without_space)
            self.frame = self._coordinates.frame(self.names, most_axes * config.counts_points)
            self.masks: dict[str, str] = {}  # by variable
            self.variables = [self._variable(name) for name in self.names]
            for name in set(layout.mask or ()) if not self.masks else ():
                raise ValueError(
                    f"{option('mask')} names {name!r}, which fits no variable of the state; a "
                    "mask must have a variable's horizontal dimensions"
                )
            self.turnings = dict(self._turnings()) if "lat" in hints else {}
        self.static, self._static_values = static, dict[str, xarray.Variable]()
        for own in self.variables:
            own.has_control = config.control
            if static:
                values = static.beside(own, dataset[own.name])
                self._static_values[f"static {own.name}"] = values
        self.rules = Rules(config, self.variables, whole_columns)
        self.members, self.dropped = np.arange(dataset.sizes[member]), np.empty(0, int)

    def of_later_members(self, dataset: xarray.Dataset) -> "StateSpec | None":
        """This description for a later Dataset, or None if its grid or structure has changed."""
        old, new = self.dataset.variables, dataset.variables
        if old.keys() != new.keys() or any(v.vertical and v.vertical.moves for v in self.variables):
            return None
        for name, own in new.items():
            if (own.dims, own.shape, own.dtype) != (
                old[name].dims,
                old[name].shape,
                old[name].dtype,
            ):
                return None
            describes = name not in self.names and set(own.dims) - {self.member} and own.size > 1
            if describes and own._data is not old[name]._data and not own.equals(old[name]):
                return None
        later = copy.copy(self)
        later.dataset = dataset
        return later

    @property
    def spreading(self) -> slice:
        """The members that enter the mean and the spread: all but a control."""
        return slice(int(self.rules.config.control), None)

    @property
    def placing_names(self) -> set[str]:
        """The names of the state's horizontal coordinates."""
        return {axis.name for own in self.variables if own.site for axis in own.site.axes} - {""}

    def _variable(self, name: str) -> Variable:
        site, vertical, categories = place = self._coordinates.of(name)
        dataset = self.roles.dataset
        own = Variable(
            dataset[name], self.member, self._time, site, vertical, dataset.attrs, categories
        )
        own.land, own.only_level = self.layout.land, self._coordinates.only_level(name, place)
        if site and (
            mask := self._masks.of(name, site.dimensions, vertical.dimension if vertical else None)
        ):
            own.mask, self.masks[name] = (
                as_layers(mask, own.sizes, own.upright, site.dimensions),
                mask.name,
            )
        return own

    def _turnings(self) -> Iterator[tuple[str, Turning | str]]:
        """For each grid-relative component: how to rotate it to east or north, or why not."""
        dataset = self.roles.dataset
        known = {own.name: own for own in self.variables if own.site}
        for name in (name for name in known if vectors.is_normal_to_edges(dataset, name)):
            yield name, "it is normal to the mesh's edges"
        for pair in vectors.vectors_in(dataset, self.layout.vectors):
            ours = [name for name in pair if name in known]
            site = known[ours[0]].site if ours else None
            if not site or not site.spherical or site.rectilinear:
                continue
            if None in pair:
                yield ours[0], "its other component is not known"
                continue
            parts = [known.get(str(name)) or self._variable(str(name)) for name in pair]
            ways = [
                vectors.direction(self._coordinates, own.site, axis) if own.site else None
                for own, axis in zip(parts, "xy")
            ]
            for name in ours:
                part = np.real if name == pair.x else np.imag
                shares = [(own, part(way)) for own, way in zip(parts, ways) if way is not None]
                yield name, shares if len(shares) == 2 else "the grid's angle cannot be known"

    def members_of(self, dataset: xarray.Dataset) -> Members:
        """The analysed members of a Dataset like the state's."""
        return Members(dataset, self.roles.dataset, self.member, self.members)

    def values_of(self, own: Variable) -> xarray.Variable:
        """The values of a state variable, or of its static counterpart."""
        static = self._static_values
        return static[own.name] if own.name in static else self.dataset[own.name].variable

    def static_members(self) -> Members:
        """The static members as full states: their perturbations added to the forecast's mean."""
        assert self.static
        values = {own.name: self.values_of(own.static) for own in self.variables if own.static}
        given = self.static.member, np.arange(self.static.count)
        own = Members(xarray.Dataset(values), self.roles.dataset, *given)
        return AroundTheMean(own, self.members_of(self.dataset))

    @property
    def is_lazy(self) -> bool:
        return any(self.dataset[name].chunks is not None for name in self.names)

    def settle_members(self, extremes: Sequence[Array]) -> None:
        """Drop or refuse members that are wholly missing, and warn of suspect ones.

        `extremes` has each variable's least and greatest value in each member, or NaN for none.
        """
        known = {name: own for name, own in zip(self.names, extremes) if not np.isnan(own).all()}
        for name, own in known.items():
            absent = np.flatnonzero(np.isnan(own[0]))
            if len(absent) and not self.layout.drop_missing_members:
                raise ValueError(
                    f"{name} is missing altogether in {members_named(absent)}; to analyse only "
                    f"the other members, use {option('drop_missing_members')}"
                )
            self.dropped = np.union1d(self.dropped, absent)
        self.members = np.setdiff1d(self.members, self.dropped)
        if len(self.members) < (1 if self.static else self.fewest_members):
            raise ValueError(
                f"the ensemble must have at least 2 members along {self.member}, got "
                f"{len(self.members)}; a single forecast needs static members"
            )
        for name, own in known.items():
            lows, highs = own[:, self.members, None]
            warn_of_members(f"ensemble's {name}", lows, highs, self.members)

    def replaced(
        self, arrays: Iterable[Array], base: xarray.Dataset | None = None
    ) -> xarray.Dataset:
        """A copy of the Dataset, or of `base`, with these arrays as the state variables."""
        result = (self.dataset if base is None else base).copy()
        for name, values in zip(self.names, arrays):
            own = self.dataset[name].variable
            result[name] = own.copy(
                deep=False, data=values.reshape(own.shape).astype(own.dtype, copy=False)
            )
            result.variables[name].attrs.pop(CHECKSUM, None)
        return result
