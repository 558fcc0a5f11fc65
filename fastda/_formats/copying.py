"""A whole copy of a netCDF file or a Zarr store, in either format."""

import errno
import itertools
import json
import os
import re
import shutil
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from .._system import netcdf_lock
from .grib import is_grib
from .missing import Attributes
from .slabs import SLAB, merged
from .stores import chunk_lengths, groups_of, is_zarr, open_lazily

_CHUNK = re.compile(r"c|(c\.)?\d+(\.\d+)*")  # the name of its file in a store


def copy(
    source: Path,
    target: Path,
    as_zarr: bool | None = None,
    without: Collection[str] = (),
    holes: Collection[tuple[int, int]] = (),
) -> None:
    """Copy a file or directory, replacing any earlier target and not copying permissions.

    If `as_zarr` is None, the format is kept. The chunks of the Zarr arrays in `without` and the
    byte ranges in `holes` may be left out, since the caller will write them.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_dir() and not target.is_symlink():
        shutil.rmtree(target)
    target.unlink(missing_ok=True)
    if as_zarr is not None and (as_zarr != is_zarr(source) or is_grib(source)):
        for group in groups_of(source):
            _convert(source, group, target, as_zarr)
    elif source.is_dir():
        for folder, _, names in os.walk(source, onerror=_fail, followlinks=True):
            inner = Path(folder).relative_to(source)
            (target / inner).mkdir()
            is_left_out = as_zarr and any(name in without for name in inner.parts[:1])
            for name in names:
                if not (is_left_out and _CHUNK.fullmatch(name)):
                    shutil.copyfile(Path(folder, name), target / inner / name)
    elif holes:
        _copy_around(source, target, holes)
    else:
        shutil.copyfile(source, target)


def _copy_around(source: Path, target: Path, holes: Collection[tuple[int, int]]) -> None:
    with source.open("rb") as old, target.open("wb") as new:
        size = source.stat().st_size
        for (_, begin), (end, _) in itertools.pairwise([(0, 0), *sorted(holes), (size, size)]):
            new.seek(old.seek(begin))
            for first in range(begin, end, SLAB):
                new.write(old.read(min(SLAB, end - first)))
        new.truncate(size)


def _fail(error: OSError) -> None:
    raise error


def for_netcdf(attributes: Attributes) -> dict[str, object]:
    """The attributes, with those of a type that netCDF lacks converted to JSON."""

    def fits(value: object) -> bool:
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            return False
        alike = not isinstance(value, list | tuple) or len({isinstance(v, str) for v in value}) < 2
        return array.dtype.kind in "fiuSU" and array.ndim <= 1 and alike

    return {
        str(name): value if fits(value) else json.dumps(value, default=str)
        for name, value in attributes.items()
    }


def _convert(source: Path, group: str | None, target: Path, as_zarr: bool) -> None:
    with (
        netcdf_lock.library,
        open_lazily(source, decode=False, group=group) as raw,
        warnings.catch_warnings(action="ignore"),
    ):
        chunked = raw.drop_encoding().chunk({})
        for name, one in raw.variables.items():  # Dask cannot write a chunk of no length
            if not one.size:
                chunked[name] = xarray.Variable(one.dims, np.empty(one.shape, one.dtype), one.attrs)
        for name, own in raw.data_vars.items():
            if own.dtype.kind in "fiu" and own.ndim and own.size:
                chunks = merged(own.shape, list(chunk_lengths(own.variable).values()), SLAB)
                chunked[name] = own.drop_encoding().chunk(dict(zip(own.dims, chunks)))
        for variable in chunked.variables.values():
            variable.encoding = {"_FillValue": variable.attrs.pop("_FillValue", None)}
            variable.attrs = variable.attrs if as_zarr else for_netcdf(variable.attrs)
        chunked.attrs = chunked.attrs if as_zarr else for_netcdf(chunked.attrs)
        writing: Any = chunked.to_zarr if as_zarr else chunked.to_netcdf
        try:
            job = writing(target, mode="a" if group else "w", group=group, compute=False)
            job.compute(scheduler="synchronous")
        except RuntimeError as error:
            raise OSError(errno.EIO, str(error)) from None
