"""Opening a user's netCDF file, to read it or to change a copy."""

import contextlib
import itertools
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._system import netcdf_lock
from .classic import extents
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
    """HDF5 notices by itself. Past the end of a classic file, the library reads zeros."""
    if _signature(path) in _CLASSIC:
        with contextlib.suppress(EOFError, LookupError, OverflowError), path.open("rb") as stream:
            ends = (own[-1][1] for own in extents(stream, last_only=True).values() if own)
            if max(ends, default=0) <= path.stat().st_size:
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


def copy_without(source: Path, copy: Path, names: Collection[str]) -> None:
    """A classic file says where the values of these variables are, and they are left as holes."""
    if not names or _signature(source) not in _CLASSIC:
        shutil.copyfile(source, copy)
        return
    with source.open("rb") as old, copy.open("wb") as new:
        where, size = extents(old), source.stat().st_size
        holes = sorted(own for name in names for own in where.get(name, ()))
        for (_, begin), (end, _) in itertools.pairwise([(0, 0), *holes, (size, size)]):
            new.seek(old.seek(begin))
            for first in range(begin, end, SLAB):
                new.write(old.read(min(SLAB, end - first)))
        new.truncate(size)


@contextlib.contextmanager
def opened_to_change(path: Path) -> Iterator["netCDF4.Dataset"]:
    """The lock is not held in between, so take it for each use."""
    import netCDF4

    with netcdf_lock.using():
        try:
            file = netCDF4.Dataset(path, "r+")
        except OSError:  # the library cannot change one that was built in memory, or by HDF5 alone
            rebuilt = path.with_name(f".{path.name}.rebuilt")
            with (
                netCDF4.Dataset(path) as old,
                netCDF4.Dataset(rebuilt, "w", format=old.data_model) as new,
            ):
                _copy_group(old, new, path.name)
            file = netCDF4.Dataset(rebuilt.replace(path), "r+")
    try:
        yield file
    finally:
        with netcdf_lock.using():
            file.close()


def _copy_group(old: "netCDF4.Dataset", new: "netCDF4.Dataset", source: str) -> None:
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
