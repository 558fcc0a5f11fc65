"""The analysis less the forecast, in files laid out as the model's own."""

import contextlib
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import xarray

from .._system import netcdf_lock
from .._time.moments import is_a_stamp
from . import npy
from .member_files import ModelFiles
from .missing import Missing, declares_missing
from .restart import Form
from .slabs import SLAB, merged
from .stores import CHECKSUM

# What describes the values, and so is not true of their changes.
_OF_VALUES = "valid_min", "valid_max", "valid_range", "actual_range", "standard_name", CHECKSUM


def write_array(forecast: Path, analysis: Path, path: Path) -> None:
    before = npy.read_npy(forecast)
    with path.open("wb") as stream:
        np.save(stream, npy.read_npy(analysis).reshape(before.shape) - before)


def write(
    forecast: Path,
    analysis: Path,
    names: Collection[str],
    places: Collection[str],
    codes: Sequence[float],
    path: Path,
) -> None:
    """Of these variables, unpacked, with 0 where a value is missing.

    Only coordinates, times and the `places` go with them: a model would add any other field too.
    """
    with (
        contextlib.closing(ModelFiles([forecast], None, codes=codes)) as old,
        contextlib.closing(ModelFiles([analysis], None, codes=codes)) as new,
        netcdf_lock.library,
        warnings.catch_warnings(action="ignore"),
    ):
        before, form = old.dataset, Form.of(old.dataset, forecast)
        result = before.drop_vars(
            [
                n
                for n, own in before.data_vars.items()
                if not (n in places or is_a_stamp(n, own.variable))
            ]
        )
        for name in names:
            result[name] = _change(before[name].variable, new.dataset[name].variable, before)
        if path.suffix.lower() == ".zarr":
            job = result.drop_encoding().to_zarr(path, compute=False)
        else:
            result = form.prepared(result)
            job = result.to_netcdf(path, format=form.format, engine="netcdf4", compute=False)
        job.compute(scheduler="synchronous")


def _change(old: xarray.Variable, new: xarray.Variable, file: xarray.Dataset) -> xarray.Variable:
    """In slabs, since one file may hold all the members."""
    missing = Missing.declared(old.attrs, old.encoding, file.attrs)
    chunks = dict(zip(old.dims, merged(old.shape, [1] * old.ndim, SLAB)))
    before, after = (
        own.chunk(chunks).data.map_blocks(missing.blanked, dtype=own.dtype) for own in (old, new)
    )
    attrs = {k: v for k, v in old.attrs.items() if k not in _OF_VALUES and not declares_missing(k)}
    encoding = {k: v for k, v in old.encoding.items() if k == "coordinates"}
    values = np.nan_to_num(after - before).astype(old.dtype)
    return xarray.Variable(old.dims, values, attrs, encoding)
