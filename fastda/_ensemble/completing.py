"""Adds to a Dataset the layout's units and grid file, and what model conventions imply.

The result is used only to interpret the state. Outputs follow the Dataset that was given.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import xarray

from .. import _checks
from .._errors import warn
from .._formats.stores import listed_coordinates, open_lazily
from .._geometry import units
from .._system import netcdf_lock
from . import model_facts
from .grid.grid_files import with_grid
from .grid.topologies import with_centres
from .layout import Layout, option


@contextlib.contextmanager
def completed(dataset: xarray.Dataset, layout: Layout, member: str) -> Iterator[xarray.Dataset]:
    """A copy of the Dataset with those additions. Grid files stay open within the context."""
    dataset = dataset.copy()
    with contextlib.ExitStack() as stack:
        for given in layout.grids:
            grid = given if isinstance(given, xarray.Dataset) else open_lazily(Path(given))
            if grid is not given:
                stack.callback(_close, grid)
            dataset = with_grid(dataset, grid.copy(), member)
        _mend_roms(dataset, layout)
        for key, attribute in (("units", "units"), ("standard_names", "standard_name")):
            for name, text in _checks.named_texts(key, getattr(layout, key) or ()):
                if name not in dataset.variables:
                    raise ValueError(f"{option(key)} names {name!r}, which the Dataset lacks")
                dataset.variables[name].attrs[attribute] = text
        _mend_depths(dataset)
        for staggering in model_facts.STAGGERINGS:
            _stagger(dataset, staggering)
        yield with_centres(dataset, member)


def _close(grid: xarray.Dataset) -> None:
    with netcdf_lock.library:
        grid.close()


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
        warn(
            f"{mended[0]} and similar ROMS coordinates have a unit of length, but are taken for "
            f"degrees; correct their unit with {option('units')}"
        )
    for name, stretching in model_facts.ROMS_LEVELS.items():
        if {name, stretching, "Vtransform"} <= variables.keys():
            terms = model_facts.ROMS_TERMS.format(s=name, stretching=stretching)
            formula = f"ocean_s_coordinate_g{int(variables['Vtransform'].values.flat[0])}"
            stated = {"standard_name": formula, "formula_terms": terms, "positive": "up"}
            variables[name].attrs = stated | variables[name].attrs


def _mend_depths(dataset: xarray.Dataset) -> None:
    variables = dataset.variables
    if "gdept_1d" in variables and "nav_lev" not in variables:
        variables["gdept_1d"].attrs |= {"units": "m", "positive": "down"}
    for own in variables.values():
        is_named = model_facts.DEPTHS_MARKED_UP in str(own.attrs.get("long_name"))
        if is_named and own.ndim == 1 and own.values.min() >= 0:
            own.attrs["positive"] = "down"


def _stagger(dataset: xarray.Dataset, model: model_facts.Staggering) -> None:
    """Record each variable's coordinates and mask on the model's staggered grid."""
    variables = dataset.variables
    if not variables.keys() & set(model.signs):
        return
    for point in (model.usual, *model.others):
        for name, unit in ((model.latitude, "degrees_north"), (model.longitude, "degrees_east")):
            own = variables.get(name.format(point))
            if own is not None and units.kind_of(own.attrs.get("units")) != "angle":
                own.attrs["units"] = unit
    for key, own in dataset.data_vars.variables.items():
        each = model.others.items()
        point = next((point for point, names in each if re.fullmatch(names, str(key))), model.usual)
        coordinates = [name.format(point) for name in (model.longitude, model.latitude)]
        listed = listed_coordinates(own)
        says_which = any(model.longitude.format(one) in listed for one in model.others)
        if not says_which:
            own.encoding["mask"] = model.mask.format(point)
        if coordinates[0] in variables and not says_which:
            own.encoding["coordinates"] = " ".join(coordinates)
