"""Opening a user's netCDF file, to read it or to change a copy."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .._system import netcdf_lock
from .classic_length import needed_length

if TYPE_CHECKING:
    import netCDF4

SUFFIXES = ".nc", ".nc4", ".cdf"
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


@contextlib.contextmanager
def changed_copy(source: Path, copy: Path) -> Iterator["netCDF4.Dataset"]:
    """A copy of a netCDF file, open for writing."""
    shutil.copyfile(source, copy)
    try:
        with netcdf_lock.opening(copy, "r+"):
            pass
    except OSError:  # it was built in memory, or by HDF5 alone
        import xarray

        xarray.load_dataset(source, decode_cf=False).to_netcdf(copy)
    with netcdf_lock.opening(copy, "r+") as file:
        yield file
