"""Land masks: finding them, and matching one to each variable."""

import re
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats.comparing import is_the_same_along
from ..._formats.missing import Missing
from .. import model_facts
from ..layout import option
from ..roles import Roles

_WET = re.compile("water|sea|ocean|lake|wet|ice", re.IGNORECASE)
AGAIN = " along "  # follows the name of a mask that also serves along other dimensions


def _plain(name: str) -> str:
    return name.partition(AGAIN)[0]


class Mask(NamedTuple):
    name: str
    wet: xarray.Variable  # along some of the variable's dimensions


def is_a_mask(name: str, own: xarray.Variable) -> bool:
    return (
        is_an_ocean_mask(name)
        or _wet_flags(own) is not None
        or bool(re.fullmatch(model_facts.MAYBE_MASKS, _plain(name)))
    )


def is_an_ocean_mask(name: str) -> bool:
    """Whether only an ocean's mask has this name. An atmosphere may have a plain `mask` too."""
    return (
        bool(re.fullmatch(model_facts.MASKS, _plain(name)))
        or _plain(name) in model_facts.WET_LEVELS
    )


def _wet_flags(own: xarray.Variable) -> list[float] | None:
    """The mask's values that mean water, if its CF attributes distinguish water from land."""
    meanings = str(own.attrs.get("flag_meanings", "")).split()
    values = np.ravel(own.attrs.get("flag_values", ()))
    if (
        values.dtype.kind in "fiu"
        and len(values) == len(meanings)
        and "land" in str(meanings).lower()
    ):
        wet = [bool(_WET.search(word)) and "land" not in word.lower() for word in meanings]
        return values[wet].tolist() or None
    binary: dict[object, list[float]] = {"sea_binary_mask": [1], "land_binary_mask": [0]}
    return binary.get(own.attrs.get("standard_name"))


class Masks:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._given, dataset = roles, roles.layout.mask, roles.dataset
        for name in set(self._given or ()) - set(dataset.variables):
            raise ValueError(
                f"{option('mask')} names {name!r}, which the Dataset lacks; see {option('grid')}"
            )
        found = [
            str(n) for n, own in dataset.variables.items() if own.ndim and is_a_mask(str(n), own)
        ]
        each = dataset.variables
        found = [
            name
            for name in found
            if roles.member not in each[name].dims or is_the_same_along(each[name], roles.member)
        ]
        given = [name for name in map(str, each) if _plain(name) in (self._given or ())]
        self.names = found if self._given is None else given
        self._read: dict[str, xarray.Variable] = {}

    def _values(self, name: str) -> xarray.Variable:
        if name not in self._read:
            own = self._roles.dataset.variables[name].compute()
            values = Missing.declared(own.attrs, own.encoding, {}).blanked(own.values.astype("f4"))
            if self._given is None and (flags := _wet_flags(own)) is not None:
                values = np.isin(values, flags)
            known = xarray.Variable(own.dims, np.nan_to_num(values))
            self._read[name] = (
                known.min(self._roles.member) if self._roles.member in own.dims else known
            )
        return self._read[name]

    def of(self, variable: str, across: tuple[str, ...], level: str | None) -> Mask | None:
        """A variable's mask, given its horizontal dimensions `across` and its vertical `level`."""
        roles, ranks = self._roles, {}
        own, dimensions = roles.dataset[variable], set(roles.dimensions(variable))
        for name in self.names:
            theirs = set(roles.dimensions(name))
            if dimensions & set(across) <= theirs and len(theirs - dimensions) <= 1:
                meant = _plain(name) == own.encoding.get("mask")
                ranks[name] = meant, -len(theirs - dimensions), len(theirs), is_an_ocean_mask(name)
        best = [name for name in ranks if ranks[name] == max(ranks.values())]
        found = [Mask(name, self._wet(name, own, level)) for name in best]
        found = [
            m
            for m in found
            if self._given or is_an_ocean_mask(m.name) or self._has_no_spread_on_land(own, m.wet)
        ]
        for other in found[1:]:
            if not other.wet.equals(found[0].wet):
                raise ValueError(
                    f"{found[0].name} and {other.name} could each be the mask of {variable}; "
                    f"choose with {option('mask')}"
                )
        return found[0] if found else None

    def _wet(self, name: str, own: xarray.DataArray, level: str | None) -> xarray.Variable:
        values = self._values(name)
        if _plain(name) in model_facts.WET_LEVELS:
            above = xarray.Variable(level, np.arange(own.sizes[level])) if level else 0
            values = values - model_facts.WET_LEVELS[_plain(name)] > above
        return (values != 0).any([d for d in values.dims if d not in own.dims])

    def _has_no_spread_on_land(self, own: xarray.DataArray, wet: xarray.Variable) -> bool:
        """Whether two members are equal over the land of one layer. An atmosphere's are not."""
        member = self._roles.member
        layer = {d: 0 for d in own.dims if d != member and d not in wet.dims}
        pair = own.variable.isel(layer | {member: slice(2)}).compute()
        return not bool(((pair.max(member) > pair.min(member)) & ~wet).any())


def as_layers(
    mask: Mask, sizes: dict[str, int], upright: list[str], across: tuple[str, ...]
) -> Array:
    """The mask as (layers, points), or (1, points) if it is the same in all layers."""
    order = [*(upright if set(upright) & set(mask.wet.dims) else ()), *across]
    wet = mask.wet.squeeze([d for d in mask.wet.dims if d not in order])
    values = wet.set_dims({d: sizes[d] for d in order}).transpose(*order).values
    return values.reshape(-1, int(np.prod([sizes[d] for d in across])))
