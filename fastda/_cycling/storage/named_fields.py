"""The saved fields of a run on a Dataset. They come in slabs, so that none need be held whole."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.missing import of_differences, without_ranges
from ..._system import netcdf_lock
from .labels import Labels

if TYPE_CHECKING:
    import netCDF4
    import xarray


class Slab(NamedTuple):
    """Part of one variable of a saved field, such as "mean". An "ensemble" has members first."""

    source: str
    name: str
    sizes: dict[str, int]
    place: tuple[slice, ...]
    values: Array


# For "saved_cycle" and for "smoothed_saved_cycle": the slabs of each cycle.
Snapshots: TypeAlias = dict[str, list[Iterable[Slab]]]


def write(file: "netCDF4.Dataset", snapshots: Snapshots) -> None:
    """A group for each field, with a variable for each of the state's."""
    for along, cycles in snapshots.items():
        for row, slabs in enumerate(cycles):
            for slab in slabs:  # reading one may take the lock too
                with netcdf_lock.using():
                    _variable(file, slab, along, len(cycles))[row, *slab.place] = slab.values


def _variable(file: "netCDF4.Dataset", slab: Slab, along: str, count: int) -> "netCDF4.Variable":
    source, name, sizes, _, values = slab
    group = file.createGroup(f"fields/{source}")
    if name not in group.variables:
        for dimension, size in ({along: count} | sizes).items():
            if dimension not in group.dimensions:
                group.createDimension(dimension, size)
        chunks = min(count, 1 + 2**12 // values.size), *values.shape
        made = group.createVariable(
            name,
            values.dtype,
            (along, *sizes),
            fletcher32=True,
            chunksizes=chunks,
            fill_value=np.nan,
        )
        made.set_var_chunk_cache(2**20)
    return group.variables[name]


def attributes_of(first: "xarray.Dataset", name: str, source: str) -> dict[str, object]:
    """The attributes of a saved field, less those that no longer apply, such as valid ranges."""
    own = first[name].attrs if name in first else {}
    return of_differences(own) if "spread" in source else without_ranges(own)


def as_datasets(
    snapshots: Snapshots, labels: Labels, dropped: Iterable[str]
) -> "dict[str, xarray.Dataset]":
    """The saved fields for a `Result`, without the `dropped` coordinates of the first date."""
    import xarray

    fields: dict[str, dict[str, xarray.Variable]] = {}
    for cycles in snapshots.values():
        for row, slabs in enumerate(cycles):
            for source, name, sizes, index, values in slabs:
                if name not in (own := fields.setdefault(source, {})):
                    empty = np.full((len(cycles), *sizes.values()), np.nan, values.dtype)
                    dimensions = ["saved_cycle", *sizes]
                    dimensions[1:2] = [labels.member] if source == "ensemble" else dimensions[1:2]
                    attributes = attributes_of(labels.first, name, source)
                    own[name] = xarray.Variable(dimensions, empty, attributes)
                own[name].values[row, ...][index] = values
    return {
        source: xarray.Dataset(own, labels.coordinates(source == "ensemble"))
        .drop_vars(list(dropped), errors="ignore")
        .compute()
        for source, own in fields.items()
    }
