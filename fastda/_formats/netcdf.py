"""Opening a user's netCDF file, to read it or to change a copy."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._system import netcdf_lock
from .classic_length import needed_length
from .slabs import SLAB, merged, slices

if TYPE_CHECKING:
    import netCDF4

SUFFIXES = ".nc", ".nc4", ".cdf"
_FILTERS = "zlib", "complevel", "shuffle", "fletcher32"
_CLASSIC = b"CDF\x01", b"CDF\x02", b"CDF\x05"


def _signature(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def is_netcdf(path: Path) -> bool:
    return _signature(path) in (b"\x89HDF", *_CLASSIC)


def refuse_if_cut_short(path: Path) -> None:
    """HDF5 notices by itself."""
    if _signature(path) in _CLASSIC:
        with contextlib.suppress(EOFError, LookupError, OverflowError), path.open("rb") as stream:
            if needed_length(stream) <= path.stat().st_size:
                return
        raise ValueError(f"{path} cannot be read as netCDF: the file is cut short or damaged")


@contextlib.contextmanager
def opened(path: Path) -> Iterator["netCDF4.Dataset"]:
    refuse_if_cut_short(path)
    try:
        with netcdf_lock.opening(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None


def copy_to_change(source: Path, copy: Path) -> None:
    """The library cannot change a file that was built in memory, or by HDF5 alone."""
    import netCDF4

    shutil.copyfile(source, copy)
    with contextlib.suppress(OSError), netcdf_lock.opening(copy, "r+"):
        return
    with (
        netcdf_lock.opening(source) as old,
        netCDF4.Dataset(copy, "w", format=old.data_model) as new,
    ):
        _copy_group(old, new, source)


def _copy_group(old: "netCDF4.Dataset", new: "netCDF4.Dataset", source: Path) -> None:
    if old.cmptypes or old.enumtypes or old.vltypes:
        raise ValueError(f"{source} cannot be copied with its own types; pass it through nccopy")
    new.setncatts(old.__dict__)
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else dimension.size)
    for name, own in old.variables.items():
        stated, filters, chunks = dict(own.__dict__), dict(own.filters() or {}), own.chunking()
        options: dict[str, Any] = {key: filters[key] for key in _FILTERS if key in filters}
        options["chunksizes"] = chunks if isinstance(chunks, list) else None
        fill = stated.pop("_FillValue", None)
        made = new.createVariable(name, own.dtype, own.dimensions, fill_value=fill, **options)
        made.setncatts(stated)
        for one in (own, made):
            one.set_auto_maskandscale(False)
            one.set_auto_chartostring(False)
        units = options["chunksizes"] or [1] * own.ndim
        for slab in slices(merged(own.shape, units, SLAB)) if own.size else ():
            made[slab or ...] = own[slab or ...]
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name), source)
