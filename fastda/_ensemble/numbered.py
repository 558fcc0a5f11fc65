"""Variables that lie side by side along a dimension `variable`, as an array's layers do."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

import xarray

from .asking import with_asked
from .layout import Layout
from .roles import member_dimension
from .static import Static


class Numbered:
    """A Dataset in which each entry along `variable` is a separate variable, named by its number.

    `parts` maps each original variable to those names. `spare` has the variables that are identical
    in all member files, each with a member dimension in case it is to be analysed.
    """

    static: Static | None = None

    def __init__(
        self,
        given: xarray.Dataset,
        layout: Layout,
        spare: Mapping[str, xarray.Variable] | None = None,
    ) -> None:
        self.spare = spare or {}
        given = with_asked(given, self.spare, layout.variables or ())
        sizes, numbers = given.sizes, map(str, itertools.count())
        self.dimension = along = next((d for d in sizes if str(d).lower() == "variable"), "")
        self.parts = {
            str(name): list(itertools.islice(numbers, sizes[along]))
            for name in layout.variables or given.data_vars
            if name in given
            and sizes.get(along, 0) > 1
            and {along, member_dimension(given, layout)} <= set(given[name].dims)
        }
        self._given, self.dataset, self.layout = given, given, layout
        for name, parts in self.parts.items():
            each = {part: given[name].variable.isel({along: n}) for n, part in enumerate(parts)}
            self.dataset = self.dataset.drop_vars(name).assign(each)
        if layout.variables:
            names = [part for name in layout.variables for part in self.parts.get(name, [name])]
            self.layout = dataclasses.replace(layout, variables=names)

    def stored_names(self, names: Iterable[str]) -> list[str]:
        """The original variables that these names are, or are parts of."""
        whole = {part: name for name, parts in self.parts.items() for part in parts}
        return list(dict.fromkeys(whole.get(name, name) for name in names))

    def joined(self, new: xarray.Dataset) -> xarray.Dataset:
        """Stack the parts of `new`, which is like `dataset`, into the original variables."""
        if not self.parts:
            return new
        whole = {}
        for name, parts in self.parts.items():
            own = self._given[name].variable
            stacked = xarray.Variable.concat([new[part].variable for part in parts], self.dimension)
            whole[name] = own.copy(data=stacked.transpose(*own.dims).data)
        return self._given.assign(
            {n: whole[n] if n in whole else new[n] for n in map(str, self._given.data_vars)}
        )


def numbered(
    forecast: xarray.Dataset,
    layout: Layout,
    spare: Mapping[str, xarray.Variable] | None,
    given: object,
    static_spare: Mapping[str, xarray.Variable] | None = None,
) -> Numbered:
    """The forecast with the static members `given`, if any; it may then be a single state."""
    if given is None:
        return Numbered(forecast, layout, spare)
    static = given if isinstance(given, Static) else Static(given, forecast, layout, static_spare)
    state = Numbered(
        *static.with_members(with_asked(forecast, spare or {}, static.names), layout), spare
    )
    static.dataset = Numbered(static.dataset, Layout(member=static.member)).dataset
    state.static = static
    return state
