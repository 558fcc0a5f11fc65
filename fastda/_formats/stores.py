"""netCDF files and Zarr stores alike: opening one, copying it, and changing a slab of the copy."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.steps.bounds import clip
from .._system import netcdf_lock
from . import grib
from .missing import Attributes, Missing, fill_of, packable_range, packed, valid_range
from .netcdf import is_netcdf, refuse_if_cut_short

if TYPE_CHECKING:
    import netCDF4


CHECKSUM = "checksum"  # the attribute by which MOM6 and others would refuse new values


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def open_lazily(path: Path, decode: bool = True, group: str | None = None) -> xarray.Dataset:
    """Times stay the numbers that they are stored as."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if grib.is_grib(path):
        return grib.open_lazily(path)
    if is_zarr(path):
        options |= {"engine": "zarr", "consolidated": False}
    elif path.is_dir() or not is_netcdf(path):
        raise ValueError(f"{path} is neither netCDF nor Zarr")
    else:
        refuse_if_cut_short(path)
        options["engine"] = "netcdf4"
    try:
        with netcdf_lock.library:
            return xarray.open_dataset(path.absolute(), decode_cf=decode, group=group, **options)
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        kind = "Zarr" if is_zarr(path) else "netCDF"
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from None


_open: dict["Source", xarray.Dataset] = {}


class Source(NamedTuple):
    """An input that each process opens once, when it first reads it.

    xarray's own handles close when they are collected, on any thread and without the lock.
    """

    path: Path
    command: str  # since a cluster outlives the command, and the file may then change
    is_zarr: bool

    @property
    def dataset(self) -> xarray.Dataset:
        with netcdf_lock.library:
            if self not in _open:
                _open[self] = open_lazily(self.path)
            return _open[self]

    def read(self, name: Hashable, index: dict[Hashable, int | slice]) -> xarray.Variable:
        """A dimension that the index lacks has length one."""
        own = self.dataset.variables[name]
        try:
            with contextlib.nullcontext() if self.is_zarr else netcdf_lock.library:
                return own.isel(dict.fromkeys(own.dims, 0) | index).load()
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{self.path} cannot be read: {error}") from None

    def close(self) -> None:
        with netcdf_lock.library:
            if self in _open:
                _open.pop(self).close()


def close_sources() -> None:
    """For a cluster's workers, so that they keep no hold on the user's files."""
    for source in list(_open):
        source.close()


def chunk_lengths(variable: xarray.Variable) -> dict[Hashable, int]:
    """Of what is read or written whole: 1 where the variable is not stored in chunks."""
    own = variable.encoding.get("preferred_chunks", {})
    if shards := variable.encoding.get("shards"):
        own = dict(zip(own, shards))
    return {name: own.get(name, 1) for name in variable.dims}


def stored(path: Path, names: Iterable[str]) -> list["Stored"]:
    with netcdf_lock.library, open_lazily(path, decode=False) as raw:
        return [
            Stored(path, name, chunk_lengths(own), own.shape, own.attrs | {"dtype": own.dtype})
            for name, own in ((name, raw.variables[name]) for name in names)
        ]


def drop_checksums(path: Path, names: Iterable[str]) -> None:
    if is_zarr(path):
        import zarr

        for name in names:
            del zarr.open_array(str(path / name), mode="r+").attrs[CHECKSUM]
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(str(path))
        return
    with netcdf_lock.opening(path, "r+") as file:
        for name in names:
            file[name].delncattr(CHECKSUM)


def put_text(path: Path, name: str, text: str) -> None:
    """The same in all of a variable's places, such as a date."""
    [own] = stored(path, [name])
    with own.array() as array:
        kind = np.dtype(array.dtype)
        if kind == "S1":
            padded = text.encode().ljust(own.shape[-1], b" ")[: own.shape[-1]]
            array[...] = np.broadcast_to(np.frombuffer(padded, kind), own.shape)
        else:
            array[...] = np.full(own.shape, text, object if kind.kind in "OU" else kind)


class Stored(NamedTuple):
    """A variable in a store, as it is packed there."""

    path: Path
    name: str
    chunks: dict[Hashable, int]  # by dimension, in order
    shape: tuple[int, ...]
    packing: Attributes

    @contextlib.contextmanager
    def array(self) -> Iterator["netCDF4.Variable"]:
        if is_zarr(self.path):
            import zarr

            yield zarr.open_array(str(self.path / self.name), mode="r+")
            return
        with netcdf_lock.opening(self.path, "r+") as file:
            file[self.name].set_auto_maskandscale(False)
            file[self.name].set_auto_chartostring(False)
            yield file[self.name]

    def put(self, slab: tuple[slice, ...], values: Array) -> int:
        """Where `values` is NaN the stored bits stay, and inf is missing. Returns the clipped."""
        own, changed = self.packing, ~np.isnan(values)
        if not changed.any():
            return 0
        gone = np.isinf(values)
        values = np.where(gone, np.nan, values) if gone.any() else values
        lows, highs = zip(valid_range(own, own), packable_range(own))
        plain = own["dtype"].kind == "f" and not {"scale_factor", "add_offset"} & own.keys()
        values = values.astype(own["dtype"] if plain else float, copy=False)
        clipped = clip(values, max(lows), min(highs))
        Missing.declared(own, own, {}).step_aside(values, lambda: changed)
        values = packed(values, own)
        with self.array() as array:
            raw = np.array(array[slab or ...])
            np.copyto(raw, values, casting="unsafe", where=changed)
            if gone.any():
                raw[gone] = fill_of(own)
            array[slab or ...] = raw
        return clipped
