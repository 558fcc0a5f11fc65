"""Static (climatological) members for a hybrid covariance, matched to the forecast's grid."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray

from .._formats.comparing import is_close, is_the_same_along
from .._geometry import units
from .._time import moments
from .layout import Layout, option
from .roles import members_in
from .variables import Variable


def _dimension(static: xarray.Dataset, forecast: xarray.Dataset, layout: Layout) -> str:
    """The static members' dimension: one named like members, or one that the forecast lacks."""
    found = members_in(static, layout) or members_in(static, Layout())
    if not found:
        shared = [own for name, own in static.data_vars.items() if name in forecast]
        each = dict.fromkeys(str(d) for own in shared for d in own.dims if static.sizes[d] > 1)
        members = members_in(forecast, layout)
        found = [d for d in each if forecast.sizes.get(d, 1) == 1 or d in members]
    if len(found) != 1 or static.sizes[found[0]] < 2:
        raise ValueError(
            "static needs at least 2 members, along one dimension that is named member or that "
            f"the forecast lacks; it has {dict(static.sizes)}"
        )
    return found[0]


class Static:
    """Static members.

    `names` are the variables in which they differ; for `spare`, see `Numbered`.
    """

    def __init__(
        self,
        given: object,
        forecast: xarray.Dataset,
        layout: Layout,
        spare: Mapping[str, xarray.Variable] | None = None,
    ) -> None:
        if isinstance(given, xarray.DataArray):
            only = list(forecast.data_vars) if given.name is None else [given.name]
            given = given.to_dataset(name=only[0] if len(only) == 1 else "state")
        if not isinstance(given, xarray.Dataset):
            raise TypeError(
                f"static must be a Dataset, like the forecast; got {type(given).__name__}"
            )
        self.member = _dimension(given, forecast, layout)
        self.count, self._layout = given.sizes[self.member], layout
        self.names = [
            str(name)
            for name, own in given.data_vars.items()
            if name in forecast.data_vars
            and own.dtype.kind == "f"
            and self.member in own.dims
            and not moments.is_a_stamp(name, own.variable)
            and name not in {one.attrs.get("bounds") for one in given.variables.values()}
            and not is_the_same_along(own.variable, self.member)
        ]
        if not self.names:
            raise ValueError(
                "the static members differ in none of the forecast's variables, which are "
                f"{', '.join(map(str, forecast.data_vars))}"
            )
        self.names = [name for name in self.names if name in (layout.variables or self.names)]
        self.dataset = given.assign(spare or {})

    def with_members(
        self, forecast: xarray.Dataset, layout: Layout
    ) -> tuple[xarray.Dataset, Layout]:
        """The forecast and its layout, with a member dimension of length one if it had none."""
        if members_in(forecast, layout):
            return forecast, layout
        names = [name for name in layout.variables or self.names if name in forecast.data_vars]
        forecast = forecast.assign({name: forecast[name].expand_dims("member") for name in names})
        return forecast, dataclasses.replace(layout, member="member")

    def beside(self, own: Variable, forecast: xarray.DataArray) -> xarray.Variable:
        """Return the static members' values of a state variable, and set its `static`."""
        if own.name not in self.dataset or self.member not in self.dataset[own.name].dims:
            raise ValueError(
                f"static has no members of {own.name}; add them, or leave it out of the state with "
                f"{option('variables')}"
            )
        names = "static", "the forecast"
        array = lined_up(self.dataset[own.name], self.member, own, forecast, self._layout, names)
        needed = [*own.upright, *(own.site.dimensions if own.site else ())]
        if lacking := [d for d in needed if d not in array.dims]:
            array = array.drop_vars(lacking, errors="ignore").expand_dims(lacking)
        given = self.member, None, own.site, own.vertical, self.dataset.attrs
        own.static = theirs = Variable(array.rename(f"static {own.name}"), *given)
        theirs.upright, theirs.mask = own.upright, own.mask
        return array.variable


def lined_up(
    array: xarray.DataArray,
    member: str | None,
    own: Variable,
    like: xarray.DataArray,
    layout: Layout,
    names: tuple[str, str],
) -> xarray.DataArray:
    """Other states of a variable, checked against its grid and unit and ordered like it.

    `names` are what messages call the other states and the variable's own.
    """
    theirs, ours = names
    wanted = {d: n for d, n in own.sizes.items() if d != own.member and n > 1}
    if {d: n for d, n in array.sizes.items() if d != member and n > 1} != wanted:
        each = "each static member" if theirs == "static" else f"each state in {theirs}"
        raise ValueError(
            f"{each} must have {own.name} with sizes {wanted}, got {dict(array.sizes)}"
        )
    needed = [*own.upright, *(own.site.dimensions if own.site else ())]
    array = array.isel({d: 0 for d in array.dims if d not in (member, *needed)})
    for name in sorted(map(str, array.coords.keys() & like.coords.keys())):
        one, other = array[name].variable, like[name].variable
        if not one.dims or set(one.dims) != set(other.dims) or set(one.dims) - wanted.keys():
            continue
        if one.ndim == 1 and not is_close(one, other):
            order = np.argsort(one.values)[np.argsort(np.argsort(other.values))]
            array = array.isel({one.dims[0]: order}) if one.dims == (name,) else array
        if not is_close(array[name].variable, other):
            raise ValueError(f"{theirs} is on another grid: its {name} differs from {ours}'s")
    unit = layout.units_by_name().get(own.name, array.attrs.get("units"))
    what = f"{own.name} of {theirs}", f"{ours}'s"
    if units.conversion(unit, own.unit, *what)[0] != 1:  # an offset changes no covariance
        raise ValueError(f"{what[0]} is in {unit}, but {what[1]} in {own.unit}; convert it")
    return array
