"""Opening a user's netCDF file, to read it or to change a copy."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._system import netcdf_lock
from .classic import extents
from .offsets import HDF5_SIGNATURE
from .slabs import SLAB, merged, slices

if TYPE_CHECKING:
    import netCDF4

SUFFIXES = ".nc", ".nc4", ".cdf"
_FILTERS = "zlib", "complevel", "shuffle", "fletcher32"
_OF_STORED_VALUES = {"_FillValue", "scale_factor", "add_offset", "_Unsigned", "checksum"}
_CLASSIC = b"CDF\x01", b"CDF\x02", b"CDF\x05"


def _signature(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def is_netcdf(path: Path) -> bool:
    return _signature(path) in (HDF5_SIGNATURE, *_CLASSIC)


def refuse_if_cut_short(path: Path) -> None:
    """Refuse a truncated classic file, whose end the library would read as zeros.

    HDF5 notices truncation by itself.
    """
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


@contextlib.contextmanager
def opened_to_change(path: Path) -> Iterator["netCDF4.Dataset"]:
    """Open a file for writing. The caller must take the netCDF lock for each use of it."""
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
                copy_group(old, new)
            file = netCDF4.Dataset(rebuilt.replace(path), "r+")
    try:
        yield file
    finally:
        with netcdf_lock.using():
            file.close()


def copy_group(
    old: "netCDF4.Dataset",
    new: "netCDF4.Dataset",
    member: tuple[str, int] | None = None,
    like: "netCDF4.Dataset | None" = None,
) -> None:
    """Copy all that `new` lacks from `old`, as stored; only one `member` of it, if given.

    A variable that `like` has in another order of dimensions, or with others of length one, takes
    the dimensions that it has there.
    """
    new.setncatts({key: own for key, own in old.__dict__.items() if key not in new.ncattrs()})
    for dimension in old.dimensions.values():
        if not (member and dimension.name == member[0]):
            _add_dimension(new, dimension)
    for name, own in old.variables.items():
        if name in new.variables:
            new[name].setncatts(lacking_attributes(own, new[name]))
        elif not (member and name == member[0]):
            _copy_variable(own, new, member, like.variables.get(name) if like else None)
    for name, group in old.groups.items():
        copy_group(group, new.createGroup(name), member, like.groups.get(name) if like else None)


def lacking_attributes(old: "netCDF4.Variable", new: "netCDF4.Variable") -> dict[str, object]:
    """The attributes of `old` that `new` lacks, except those about how values are stored."""
    names = set(old.ncattrs()) - set(new.ncattrs()) - _OF_STORED_VALUES
    is_packed = "scale_factor" in old.ncattrs()
    return {
        n: old.getncattr(n) for n in sorted(names) if not (is_packed and n.startswith("valid_"))
    }


def is_laid_out_otherwise(one: "netCDF4.Variable", other: "netCDF4.Variable") -> bool:
    """Whether two variables differ only in the order of dimensions, or in those of length one."""
    long = [{(d, n) for d, n in zip(own.dimensions, own.shape) if n != 1} for own in (one, other)]
    return one.dimensions != other.dimensions and long[0] == long[1]


def _add_dimension(group: "netCDF4.Dataset", dimension: "netCDF4.Dimension") -> None:
    if dimension.name not in group.dimensions:
        group.createDimension(dimension.name, None if dimension.isunlimited() else dimension.size)


def _copy_variable(
    own: "netCDF4.Variable",
    new: "netCDF4.Dataset",
    member: tuple[str, int] | None,
    like: "netCDF4.Variable | None",
) -> None:
    if own.dtype is not str and not isinstance(own.datatype, np.dtype):
        raise ValueError(
            f"{own.name} has a user-defined netCDF type, which cannot be copied; remove it from "
            "the file, for example with nccopy"
        )
    picked = dict([member] if member else [])
    kept = [axis for axis, name in enumerate(own.dimensions) if name not in picked]
    stated, filters, chunks = dict(own.__dict__), dict(own.filters() or {}), own.chunking()
    options: dict[str, Any] = {key: filters[key] for key in _FILTERS if key in filters}
    lengths = [chunks[axis] for axis in kept] if isinstance(chunks, list) else None
    dimensions = [own.dimensions[axis] for axis in kept]
    like = like if like is not None and is_laid_out_otherwise(own, like) else None
    for dimension in (d for d in like.get_dims() if d.size == 1) if like is not None else ():
        _add_dimension(new, dimension)
    made = new.createVariable(
        own.name,
        own.dtype,
        dimensions if like is None else like.dimensions,
        fill_value=stated.pop("_FillValue", None),
        chunksizes=(like is None and lengths) or None,
        **options,
    )
    made.setncatts(stated)
    for one in (own, made):
        one.set_auto_maskandscale(False)
        one.set_auto_chartostring(False)
    if like is not None:
        order = sorted(kept, key=lambda n: [*like.dimensions, *dimensions].index(dimensions[n]))
        values = np.transpose(own[...], order).reshape(like.shape)
        made[tuple(map(slice, like.shape)) or ...] = values
        return
    for slab in slices(
        merged([own.shape[axis] for axis in kept], lengths or [1] * len(kept), SLAB)
    ):
        index = picked | dict(zip(dimensions, slab))
        made[slab or ...] = own[tuple(index[name] for name in own.dimensions) or ...]
