"""A single state, read as an ensemble of one member, to find what to perturb and where."""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._analysis.config import FilterConfig
from ..._analysis.steps.bounds import Range, limits
from ..._errors import suggestion, warn
from ..._geometry.distances import count_of_levels
from ..._time.moments import has_a_usual_name
from ..grid.masks import is_an_ocean_mask
from ..layout import Layout, option
from ..numbered import Numbered
from ..roles import is_time, members_in
from ..rules import OTHERS
from ..slab_by_slab import single_mask
from ..spec import StateSpec
from ..variables import Variable
from .request import Request, each_of

_Value = TypeVar("_Value")


class Field(NamedTuple):
    """A variable to perturb. Its `values` may change where `wet`, within the bounds `ends`."""

    variable: Variable
    values: Array
    wet: Array
    ends: tuple[float, float]
    time: str | None  # the dimension


@contextlib.contextmanager
def errors_about_length() -> Iterator[None]:
    """Reword errors: lengths are checked by the code for half-widths, whose messages name those."""
    try:
        yield
    except ValueError as error:
        error.args = (str(error).replace("halfwidth", "length"),)
        raise


def alone(dataset: xarray.Dataset, layout: Layout) -> xarray.Dataset:
    """The state without its member dimension, which must have length one if it is there."""
    for member in members_in(dataset, layout):
        if dataset.sizes[member] > 1:
            raise ValueError(
                f"state must be a single state, but has {dataset.sizes[member]} members along "
                f"{member}; select one, or take their mean"
            )
        if not is_time(dataset, member):  # which only counts the snapshots
            dataset = dataset.squeeze(member, drop=True)
    return dataset.drop_vars("member", errors="ignore")


def _hints(request: Request) -> set[str]:
    """The coordinates that the lengths need, as the hints that a table's columns would give."""
    has_a_unit = any(isinstance(own, str) for own in each_of(request.length))
    hints = {"lat", "lon"} if has_a_unit else set()
    for own in each_of(request.vertical_length):
        if not count_of_levels(own):
            hints |= {"levels", "length"} if isinstance(own, str) else {"levels"}
    return hints


class SingleState:
    """`names` are the Dataset's variables to perturb, and `fields` are their `Numbered` parts.

    If neither `std` nor the layout names them, they are chosen among the `candidates`.
    """

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        request: Request,
        candidates: Sequence[str] | None = None,
    ) -> None:
        self.dataset, self._layout, self._request = dataset, layout, request
        self.member = layout.member or "member"
        is_taken = self.member in dataset.variables or self.member in dataset.sizes
        if is_taken or has_a_usual_name(self.member):
            self.member = "member"  # the layout's counts the snapshots
        self.names = self._named() or self._chosen(candidates or self._fields())
        self._numbered = self._with_a_member(self.names, listed=True)
        self.spec = self._understood(self._numbered)
        bounds = self._ranges()
        self.fields = [self._field(own, bounds.get(own.name)) for own in self.spec.variables]

    def _named(self) -> list[str]:
        std, listed, dataset = self._request.std, self._layout.variables, self.dataset
        names = list(map(str, std if isinstance(std, Mapping) else listed or ()))
        layered = [
            str(name)
            for name, own in dataset.data_vars.items()
            if "variable" in (str(d).lower() for d in own.dims) and (not listed or name in listed)
        ]
        if layered and any(name.isdecimal() and name not in dataset for name in names):
            names = [*layered, *(name for name in names if not name.isdecimal())]
        what = "std" if isinstance(std, Mapping) else option("variables")
        for name in names:
            if name not in dataset.data_vars:
                known = list(map(str, dataset.data_vars))
                alike = [own for own in known if own.casefold() == name.casefold()]
                hint = f"; did you mean {alike[0]!r}?" if alike else suggestion(name, known)
                raise ValueError(
                    f"{what} names {name!r}, which is not a variable of the state{hint}"
                )
            if listed and name not in listed:
                raise ValueError(f"std names {name!r}, which {option('variables')} leaves out")
        return list(dict.fromkeys(names))

    def _fields(self) -> list[str]:
        """The floating fields.

        If some have a time, the rest are taken for constants like terrain.
        """
        dataset = self.dataset
        floats = {str(n): own for n, own in dataset.data_vars.items() if own.dtype.kind == "f"}
        fields = [name for name, own in floats.items() if own.size > 1] or list(floats)
        if not fields:
            raise ValueError("state has no floating variable to perturb")
        timed = [n for n in fields if any(is_time(dataset, str(d)) for d in floats[n].dims)]
        return timed or fields

    def _chosen(self, candidates: Sequence[str]) -> list[str]:
        """The candidates other than coordinates, masks, categories, dates and counters."""
        numbered = self._with_a_member(candidates, listed=False)
        return numbered.stored_names(self._understood(numbered).names)

    def _with_a_member(self, names: Sequence[str], listed: bool) -> Numbered:
        along = {name: self.dataset[name].variable for name in names}
        along = {n: own.set_dims([self.member, *own.dims]) for n, own in along.items()}
        layout = dataclasses.replace(
            self._layout, member=self.member, variables=names if listed else None
        )
        return Numbered(self.dataset.assign(along), layout)

    def _understood(self, numbered: Numbered) -> StateSpec:
        hints, dataset = _hints(self._request), numbered.dataset
        is_plain = not hints and not each_of(self._request.vertical_length)
        wanted = {str(name).casefold() for name in dataset.data_vars}
        return StateSpec(
            dataset, numbered.layout, FilterConfig(), hints, 3 * is_plain, wanted=wanted
        )

    def for_each(
        self, what: str, given: _Value | Mapping[str, _Value], known: Collection[str] = ()
    ) -> dict[str, _Value]:
        """An option's value for each field that has one. It may also name variables in `known`."""
        names, parts = self.spec.names, self._numbered.parts
        if not isinstance(given, Mapping):
            return dict.fromkeys(names, given)
        for name in sorted(given.keys() - {*names, *parts, *known}):
            raise ValueError(
                f"{what} names {name!r}, but the perturbed variables are {', '.join(names)}"
            )
        shared = {part: given[name] for name in parts.keys() & given for part in parts[name]}
        return shared | {name: given[name] for name in names if name in given}

    def _ranges(self) -> dict[str, Range | None]:
        """Each field's bounds. As a filter's do, they may name variables that are not perturbed."""
        given, names = self._request.bounds, self.spec.names
        if isinstance(given, Mapping):
            known = OTHERS, *map(str, self.dataset.data_vars)
            named: dict[str, Range] = self.for_each("bounds", given, known)
            return {name: named.get(name, given.get(OTHERS)) for name in names}
        if given and isinstance(given[0], tuple) and not all(map(str.isdecimal, names)):
            raise ValueError("for a Dataset, bounds must be one range, or map names to ranges")
        return dict(zip(names, map(tuple, limits(given, len(names)).T))) if given else {}

    def _field(self, own: Variable, bounds: Range | None) -> Field:
        stored = self.spec.dataset[own.name].variable.isel({self.member: 0})
        values = np.asarray(stored.values, own.dtype)
        wet = np.isfinite(own.missing.blanked(values))
        if own.land is not None and own.site:
            wet &= values != own.dtype.type(own.land)
        if own.mask is not None and own.site:
            sea = single_mask(own).values
            wet &= sea if self._is_land(own, values, wet & ~sea) else True
        if not wet.any():
            raise ValueError(f"{own.name} has no value to perturb: all are missing, or land")
        low, high = ends = own.ends(bounds)
        is_bounded = ends != (-math.inf, math.inf)
        if is_bounded and (count := np.count_nonzero(((values < low) | (values > high)) & wet)):
            warn(
                f"{count} values of {own.name} are outside its bounds, {low:g} to {high:g}; they "
                "stay as they are in all members"
            )
        timeline = self.spec.timeline
        return Field(own, values, np.asarray(wet), ends, timeline.dimension if timeline else None)

    def _is_land(self, own: Variable, values: Array, masked: Array) -> bool:
        """Whether the masked points are land, and not an atmosphere above land.

        Under a mask whose name leaves doubt, they are land only if they all have one value.
        """
        is_certain, under = is_an_ocean_mask(self.spec.masks[own.name]), values[masked]
        return bool(is_certain or self._layout.mask or (under == under[:1]).all())

    def joined(self, parts: Mapping[str, Array]) -> dict[str, Array]:
        """One member's values of the `names`, from those of the `fields`."""
        numbered, found = self._numbered, {}
        for name in self.names:
            if name in numbered.parts:
                axis = self.dataset[name].dims.index(numbered.dimension)
                found[name] = np.stack([parts[part] for part in numbered.parts[name]], axis)
            else:
                found[name] = parts[name]
        return found

    def in_parts(self, other: xarray.Dataset) -> xarray.Dataset:
        """Another Dataset, with its variables split into the state's `Numbered` parts."""
        along, each = self._numbered.dimension, self._numbered.parts.items()
        return other.assign(
            {
                part: other[name].variable.isel({along: n})
                for name, parts in each
                if name in other and other[name].sizes.get(along) == len(parts)
                for n, part in enumerate(parts)
            }
        )
