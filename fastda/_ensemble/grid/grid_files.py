"""Merges a grid file into a Dataset, matching dimensions by name or else by length."""

import re
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import xarray

from ..._time.moments import has_a_usual_name, is_a_stamp
from ..layout import option
from .masks import AGAIN, is_a_mask

_Names: TypeAlias = dict[Hashable, Hashable]


def _likeness(one: Hashable, other: Hashable) -> int:
    """How alike two dimension names are: xq is more like lonq than like lonh or latq."""
    names = [str(own).lower().replace("lon", "x").replace("lat", "y") for own in (one, other)]
    names = [re.sub("^n?i$", "x", re.sub("^n?j$", "y", own)) for own in names]
    axes = [{axis for axis in "xyz" if axis in own} for own in names]
    return 2 * bool(axes[0] & axes[1]) + (names[0][-1] == names[1][-1])


def _best(grid: xarray.Dataset, sizes: Mapping[Hashable, int], d: Hashable) -> list[Hashable]:
    """The dimensions among `sizes` that best match the grid file's dimension `d`."""
    alike = [own for own, n in sizes.items() if n == grid.sizes[d] and own not in grid.sizes]
    scores = {own: _likeness(d, own) for own in alike}
    return [own for own, score in scores.items() if score == max(scores.values())]


def _matches(dataset: xarray.Dataset, grid: xarray.Dataset, member: str) -> list[_Names]:
    """Maps from the grid file's dimensions to the Dataset's, by length.

    There are several if variables use different names for dimensions of one length.
    """
    sizes = {d: n for d, n in dataset.sizes.items() if d != member}
    best = {d: _best(grid, sizes, d) for d in grid.sizes if d not in dataset.sizes}
    common, found = {d: own[0] for d, own in best.items() if len(own) == 1}, list[_Names]()
    for variable in sorted(dataset.data_vars.variables.values(), key=lambda own: -own.ndim):
        each = {d: set(own) & set(variable.dims) for d, own in best.items() if len(own) > 1}
        names = {d: own.pop() for d, own in each.items() if len(own) == 1}
        if names and not any(names.items() <= other.items() for other in found):
            found.append(names)
    return [common | names for names in found] or [common]


def with_grid(dataset: xarray.Dataset, grid: xarray.Dataset, member: str) -> xarray.Dataset:
    single = [d for d, n in grid.sizes.items() if n == 1 and dataset.sizes.get(d) != 1]
    timed = [d for d, n in grid.sizes.items() if n and has_a_usual_name(d)]
    grid = grid.isel(dict.fromkeys([*single, *timed], 0), drop=True)
    for d, size in grid.sizes.items():
        if d in dataset.sizes and size and size != dataset.sizes[d]:
            raise ValueError(
                f"the grid has {size} along {d}, but the ensemble has {dataset.sizes[d]}; check "
                "that the grid file belongs to this model"
            )
    added = {}
    for number, names in enumerate(_matches(dataset, grid, member)):
        for name, own in grid.variables.items():
            dimensions = tuple(names.get(d, d) for d in own.dims)
            if (
                name in dataset.variables
                or len(set(dimensions)) < own.ndim
                or not own.size
                or is_a_stamp(name, own)
                or (name in names and names[name] in dataset.variables)
                or (number and not is_a_mask(str(name), own))
            ):
                continue
            key = f"{name}{AGAIN}{', '.join(map(str, dimensions))}" if number else name
            added[key] = xarray.Variable(dimensions, own._data, own.attrs, own.encoding)
    if not any(set(own.dims) & set(dataset.sizes) for own in added.values()) and added:
        raise ValueError(
            "the grid has no dimension like the ensemble's, by name or by length; check "
            f"{option('grid')}"
        )
    return dataset.assign(added)
