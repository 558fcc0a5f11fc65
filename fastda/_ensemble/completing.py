"""A Dataset with all that describes it: the layout's units and grid, and what conventions imply.

The result serves only to understand the state. Outputs are like the Dataset that was given.
"""

import contextlib
import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import xarray

from .._errors import warn
from .._formats.stores import open_lazily
from .._geometry import units
from .._system import netcdf_lock
from .._time.moments import has_a_usual_name, is_a_stamp
from . import model_facts
from .grid.topologies import with_centres
from .layout import Layout, option


@contextlib.contextmanager
def completed(dataset: xarray.Dataset, layout: Layout, member: str) -> Iterator[xarray.Dataset]:
    """A grid's file is open meanwhile."""
    dataset = dataset.copy()
    with contextlib.ExitStack() as stack:
        for given in layout.grids:
            grid = given if isinstance(given, xarray.Dataset) else open_lazily(Path(given))
            if grid is not given:
                stack.callback(_close, grid)
            dataset = _with_grid(dataset, grid.copy(), member)
        _mend_roms(dataset, layout)
        for name, unit in layout.units_by_name().items():
            if name not in dataset.variables:
                raise ValueError(f"{option('units')} names {name!r}, which the Dataset lacks")
            dataset.variables[name].attrs["units"] = unit
        _stagger_nemo(dataset)
        yield with_centres(dataset, member)


def _close(grid: xarray.Dataset) -> None:
    with netcdf_lock.library:
        grid.close()


def _likeness(one: Hashable, other: Hashable) -> int:
    """Of two dimensions' names: xq is more like lonq than like lonh, or than latq."""
    names = [str(own).lower().replace("lon", "x").replace("lat", "y") for own in (one, other)]
    names = [re.sub("^n?i$", "x", re.sub("^n?j$", "y", own)) for own in names]
    axes = [{axis for axis in "xyz" if axis in own} for own in names]
    return 2 * bool(axes[0] & axes[1]) + (names[0][-1] == names[1][-1])


def _with_grid(dataset: xarray.Dataset, grid: xarray.Dataset, member: str) -> xarray.Dataset:
    """Its dimensions are matched by their names, or else by their lengths."""
    single = [d for d, n in grid.sizes.items() if n == 1 and dataset.sizes.get(d) != 1]
    timed = [d for d, n in grid.sizes.items() if n and has_a_usual_name(d)]
    grid = grid.isel(dict.fromkeys([*single, *timed], 0), drop=True)
    names: dict[Hashable, Hashable] = {}
    for d, size in grid.sizes.items():
        if d in dataset.sizes and size and size != dataset.sizes[d]:
            raise ValueError(f"the grid has {size} along {d}, but the ensemble {dataset.sizes[d]}")
        alike = [own for own, n in dataset.sizes.items() if n == size and own != member]
        scores = {own: _likeness(d, own) for own in alike if own not in grid.sizes}
        best = [own for own, score in scores.items() if score == max(scores.values())]
        if d not in dataset.sizes and len(best) == 1:
            names[d] = best[0]
    added = {
        name: xarray.Variable(
            [names.get(d, d) for d in own.dims], own._data, own.attrs, own.encoding
        )
        for name, own in grid.variables.items()
        if name not in dataset.variables
        and len({names.get(d, d) for d in own.dims}) == own.ndim
        and own.size
        and not is_a_stamp(name, own)
        and not (name in names and names[name] in dataset.variables)
    }
    if not any(set(own.dims) & set(dataset.sizes) for own in added.values()) and added:
        raise ValueError(f"the grid has no dimension like the ensemble's; see {option('grid')}")
    return dataset.assign(added)


def _mend_roms(dataset: xarray.Dataset, layout: Layout) -> None:
    variables, mended = dataset.variables, []
    for point in model_facts.ROMS_POINTS:
        for name, unit in ((f"lat_{point}", "degrees_north"), (f"lon_{point}", "degrees_east")):
            wrong = (
                name in variables and units.kind_of(variables[name].attrs.get("units")) == "length"
            )
            if wrong and "x_rho" in variables and name not in layout.units_by_name():
                variables[name].attrs["units"] = unit
                mended.append(name)
    if mended:
        warn(f"{mended[0]} and the like claim to be lengths, but are taken for degrees")
    for name, stretching in model_facts.ROMS_LEVELS.items():
        if {name, stretching, "Vtransform"} <= variables.keys():
            terms = model_facts.ROMS_TERMS.format(s=name, stretching=stretching)
            formula = f"ocean_s_coordinate_g{int(variables['Vtransform'].values.flat[0])}"
            stated = {"standard_name": formula, "formula_terms": terms, "positive": "up"}
            variables[name].attrs = stated | variables[name].attrs


def _stagger_nemo(dataset: xarray.Dataset) -> None:
    """Say which points and which mask each variable has."""
    variables = dataset.variables
    if not variables.keys() & {"glamt", "tmask"}:
        return
    if "gdept_1d" in variables and "nav_lev" not in variables:
        variables["gdept_1d"].attrs |= {"units": "m", "positive": "down"}
    for point in "tuv":
        for name, unit in ((f"gphi{point}", "degrees_north"), (f"glam{point}", "degrees_east")):
            if name in variables:
                variables[name].attrs["units"] = unit
    for key, own in dataset.data_vars.variables.items():
        each = model_facts.NEMO_POINTS.items()
        point = next((point for point, names in each if re.fullmatch(names, str(key))), "t")
        own.encoding["mask"] = f"{point}mask"
        if f"glam{point}" in variables:
            own.encoding["coordinates"] = f"glam{point} gphi{point}"
