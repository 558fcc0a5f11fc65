"""Variables that a netCDF file stores in one piece, which any thread can read with no library."""

import contextlib
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._system import netcdf_lock
from .classic import extents

Key: TypeAlias = tuple[int | slice, ...]
_SHORTEST_RUN = 512  # bytes: the library gathers shorter ones faster
HDF5_SIGNATURE = b"\x89HDF"


def _in_hdf5(path: Path, names: Iterable[str]) -> dict[str, tuple[int, int]]:
    import netCDF4  # noqa: F401  Some builds of it fail if h5py's library is loaded first.

    found = {}
    with contextlib.suppress(ImportError, OSError):  # the library then reads them, or says why not
        import h5py

        with netcdf_lock.alone(), h5py.File(path, "r", locking=False) as file:
            for name in names:
                own = file.get(name)
                if isinstance(own, h5py.Dataset) and (offset := own.id.get_offset()):
                    found[name] = offset, offset + own.id.get_storage_size()
    return found


def ranges(path: Path, names: Iterable[str]) -> dict[str, list[tuple[int, int]]]:
    """Where the values of these variables begin and end, unless they are chunked or unwritten."""
    with path.open("rb") as stream:
        if stream.read(4) == HDF5_SIGNATURE:
            return {name: [own] for name, own in _in_hdf5(path, names).items()}
        stream.seek(0)
        every = extents(stream)
    return {name: every[name] for name in names if name in every}


def fill(room: memoryview, file: int, place: int) -> bool:
    """With an open file's bytes from that place on. False if the file ends first."""
    while room and (done := os.preadv(file, [room], place)):
        room, place = room[done:], place + done
    return not room


def read(
    file: int, start: int, shape: tuple[int, ...], dtype: np.dtype[np.generic], key: Key
) -> Array | None:
    """Part of an array that begins at `start` in an open file; None if it is too scattered."""
    each = [range(n)[own] for own, n in zip(key, shape, strict=True)]
    wanted = [own if isinstance(own, range) else range(own, own + 1) for own in each]
    outer = max((axis for axis, own in enumerate(wanted) if len(own) < shape[axis]), default=0)
    run = math.prod(map(len, wanted[outer:])) * dtype.itemsize
    if run < _SHORTEST_RUN or any(own.step != 1 for own in wanted):
        return None
    firsts = [*wanted[:outer], *(own[:1] for own in wanted[outer:])]
    places = start + np.ravel_multi_index(np.ix_(*firsts), shape).ravel() * dtype.itemsize
    values = np.empty([len(own) for own in each if isinstance(own, range)], dtype)
    room = values.reshape(-1).view(np.uint8).data
    for number, place in enumerate(places.tolist()):
        if not fill(room[number * run : (number + 1) * run], file, place):
            raise OSError("the file is cut short")
    return values if dtype.isnative else values.byteswap(inplace=True).view(dtype.newbyteorder())
