"""Opening netCDF files and Zarr stores alike."""

import contextlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import xarray
from xarray.backends import NetCDF4DataStore, StoreBackendEntrypoint

from .._system import netcdf_lock
from .._system.transaction import is_zarr as is_zarr
from . import grib
from .netcdf import is_netcdf, refuse_if_cut_short
from .slabs import SLAB, Index, merged, slices

CHECKSUM = "checksum"  # the attribute by which MOM6 and others would refuse new values


@contextlib.contextmanager
def refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        kind = "Zarr" if is_zarr(path) else "netCDF"
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from None


def open_netcdf(path: Path, group: str | None = None) -> NetCDF4DataStore:
    if path.is_dir() or not is_netcdf(path):
        raise ValueError(f"{path} is neither netCDF nor Zarr; for another format, see adapter=")
    refuse_if_cut_short(path)
    with refusing(path), netcdf_lock.library:
        return NetCDF4DataStore.open(
            str(path.absolute()), group=group, lock=netcdf_lock.ForXarray()
        )


def open_lazily(
    path: Path, decode: bool = True, group: str | None = None, store: NetCDF4DataStore | None = None
) -> xarray.Dataset:
    """Open a Dataset with its times undecoded. `store` is the netCDF file, if already open."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    # decode_cf=False would say the same, but works only once xarray has listed its engines.
    options |= dict.fromkeys(("mask_and_scale", "concat_characters", "decode_coords"), decode)
    if grib.is_grib(path):
        return grib.open_lazily(path)
    if is_zarr(path):
        options |= {"engine": "zarr", "consolidated": False, "group": group}
    else:  # by its name, the engine would have every installed one imported
        store, options["engine"] = store or open_netcdf(path, group), StoreBackendEntrypoint
    with refusing(path), netcdf_lock.library:
        return xarray.open_dataset(store or path.absolute(), **options)


def groups_of(source: Path) -> list[str | None]:
    """The paths of a file's groups, parents first, with None for the root."""

    def walk(group: Any, path: str) -> Iterator[str | None]:
        yield path or None
        for name, own in group.groups() if callable(group.groups) else group.groups.items():
            yield from walk(own, f"{path}/{name}".lstrip("/"))

    if is_zarr(source):
        import zarr

        return list(walk(zarr.open_group(str(source), mode="r"), ""))
    if not is_netcdf(source):
        return [None]
    with netcdf_lock.opening(source) as file:
        return list(walk(file, ""))


def listed_coordinates(own: xarray.Variable | xarray.DataArray) -> list[str]:
    """The names in a variable's CF attribute `coordinates`, decoded or not."""
    return str(own.encoding.get("coordinates", own.attrs.get("coordinates", ""))).split()


def indices_of(variable: xarray.Variable, most: int = SLAB) -> list[Index]:
    """Slabs of up to `most` values that cover the variable, in whole chunks of its file."""
    chunks = merged(variable.shape, list(chunk_lengths(variable).values()), most)
    return [dict(zip(variable.dims, slab)) for slab in slices(chunks)]


def chunk_lengths(variable: xarray.Variable) -> dict[Hashable, int]:
    """The length of the file's chunks or shards along each dimension; 1 if it has none."""
    own = variable.encoding.get("preferred_chunks", {})
    if shards := variable.encoding.get("shards"):
        own = dict(zip(own, shards))
    return {name: own.get(name, 1) for name in variable.dims}
