"""What can be known of a Dataset's state without reading its values."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.scheme import Scheme
from .._analysis.suspects import warn_of_members
from .._errors import members_named
from .coordinates import Coordinates
from .layout import Layout, option
from .roles import Roles, member_dimension
from .rules import Rules
from .state_time import Timeline
from .variables import Variable


def as_dataset(given: xarray.Dataset | xarray.DataArray) -> xarray.Dataset:
    if isinstance(given, xarray.Dataset):
        return given
    return given.to_dataset(name="state" if given.name is None else given.name)


def as_given(
    dataset: xarray.Dataset, given: xarray.Dataset | xarray.DataArray
) -> xarray.Dataset | xarray.DataArray:
    if isinstance(given, xarray.Dataset):
        return dataset
    return dataset["state" if given.name is None else given.name].rename(given.name)


def with_units(dataset: xarray.Dataset, layout: Layout) -> xarray.Dataset:
    """As the layout has them."""
    stated = layout.units_by_name()
    dataset = dataset.copy() if stated else dataset
    for name, unit in stated.items():
        if name not in dataset.variables:
            raise ValueError(f"{option('units')} names {name!r}, which the Dataset does not have")
        dataset.variables[name].attrs["units"] = unit
    return dataset


class Outline:
    """The one description of a state. `members` are those that take part.

    `hints` are the columns of the table. A plain grid that the layout does not name has at most
    `most_axes`. For `whole_columns`, see `Rules`; and for `wanted`, `Roles.state_variables`.
    """

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        scheme: Scheme,
        hints: Collection[str],
        most_axes: int = 3,
        whole_columns: bool = False,
        wanted: Collection[str] | None = None,
    ) -> None:
        self.dataset, self.layout = dataset, layout
        self.member = member = member_dimension(dataset, layout)
        dataset = with_units(dataset, layout)
        self.timeline = Timeline.of(dataset, layout, member)
        time = self.timeline.dimension if self.timeline else None
        self.roles = roles = Roles(dataset, layout, member, time, hints)
        self.names, coordinates = roles.state_variables(wanted), Coordinates(roles)
        self.frame = coordinates.frame(self.names, most_axes * scheme.counts_points)
        self.variables = [
            Variable(dataset[name], member, time, *coordinates.of(name), dataset.attrs)
            for name in self.names
        ]
        self.rules = Rules(scheme, self.variables, whole_columns)
        self.members, self.dropped = np.arange(dataset.sizes[member]), np.empty(0, int)

    @property
    def is_lazy(self) -> bool:
        return any(self.dataset[name].chunks is not None for name in self.names)

    def settle_members(self, extremes: Sequence[Array]) -> None:
        """From each variable's least and greatest value in each member, or NaN for none."""
        known = {name: own for name, own in zip(self.names, extremes) if not np.isnan(own).all()}
        for name, own in known.items():
            absent = np.flatnonzero(np.isnan(own[0]))
            if len(absent) and not self.layout.drop_missing_members:
                raise ValueError(
                    f"{name} is missing altogether in {members_named(absent)}; to go on without, "
                    f"use {option('drop_missing_members')}"
                )
            self.dropped = np.union1d(self.dropped, absent)
        self.members = np.setdiff1d(self.members, self.dropped)
        if len(self.members) < 2:
            raise ValueError(
                f"the ensemble must have at least 2 members along {self.member}, got "
                f"{len(self.members)}"
            )
        for name, own in known.items():
            lows, highs = own[:, self.members, None]
            warn_of_members(f"ensemble's {name}", lows, highs, self.members)

    def replaced(self, arrays: Iterable[Array]) -> xarray.Dataset:
        """A Dataset like ours, with these arrays in the place of the state's."""
        result = self.dataset.copy()
        for name, values in zip(self.names, arrays):
            own = self.dataset[name].variable
            result[name] = own.copy(
                deep=False, data=values.reshape(own.shape).astype(own.dtype, copy=False)
            )
        return result
