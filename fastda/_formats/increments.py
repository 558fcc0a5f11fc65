"""Writes the increments, analysis minus forecast, in files laid out like the model's own."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import xarray

from .._system import netcdf_lock
from .._time.moments import is_a_stamp
from .missing import Missing, declares_missing, of_differences
from .restart import Form
from .slabs import SLAB, merged
from .stores import CHECKSUM


def write(
    member: xarray.Dataset,
    new: Mapping[str, xarray.Variable],
    places: Collection[str],
    form: Form,
    path: Path,
) -> None:
    """Write one file's increments. `member` is its Dataset, and `new` has each `change`.

    Of the other variables only coordinates, times and the `places` are kept, since a model would
    add any other field to its state too.
    """
    with netcdf_lock.library, warnings.catch_warnings(action="ignore"):
        each = member.data_vars.variables.items()
        result = member.drop_vars([n for n, v in each if not (n in places or is_a_stamp(n, v))])
        for name, own in new.items():
            old = member.variables[name]
            attrs = {
                k: v
                for k, v in of_differences(old.attrs).items()
                if k != CHECKSUM and not declares_missing(k)
            }
            encoding = {k: v for k, v in old.encoding.items() if k == "coordinates"}
            result[name] = xarray.Variable(old.dims, own.set_dims(old.sizes).data, attrs, encoding)
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix.lower() == ".zarr":
            job = result.drop_encoding().to_zarr(path, compute=False)
        else:
            result = form.prepared(result)
            job = result.to_netcdf(path, format=form.for_xarray, engine="netcdf4", compute=False)
        job.compute(scheduler="synchronous")


def change(old: xarray.Variable, new: xarray.Variable, missing: Missing) -> xarray.Variable:
    """The lazy, unpacked increment, with 0 for missing values.

    It is chunked, since one file may hold all the members.
    """
    chunks = dict(zip(old.dims, merged(old.shape, [1] * old.ndim, SLAB)))
    before, after = (
        own.transpose(*old.dims).chunk(chunks).data.map_blocks(missing.blanked, dtype=own.dtype)
        for own in (old, new)
    )
    return xarray.Variable(old.dims, np.nan_to_num(after - before).astype(old.dtype))
