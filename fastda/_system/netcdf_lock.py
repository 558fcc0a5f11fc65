"""The lock around the netCDF library, which is not thread-safe."""

import contextlib
import errno
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from . import atomic
from .threads import fork_safe_lock

if TYPE_CHECKING:
    import netCDF4

# Also held around xarray's opening and closing of files, where it does not take its own.
library = fork_safe_lock()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Hold our lock, and xarray's own on the same library, which its Dask threads take.

    xarray's is not re-entrant, so nothing in this context may ask xarray to read or write.
    """
    backend = sys.modules.get("xarray.backends.netCDF4_")
    with library, getattr(backend, "NETCDF4_PYTHON_LOCK", contextlib.nullcontext()):
        yield


class ForXarray(threading.local):
    """`alone`, as the lock of a file that xarray reads lazily for us, on whichever thread."""

    def __enter__(self) -> None:
        self._held = alone()
        self._held.__enter__()

    def __exit__(self, *error: object) -> None:
        self._held.__exit__(None, None, None)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ForXarray, ()


@contextlib.contextmanager
def using() -> Iterator[None]:
    try:
        with alone():
            yield
    except RuntimeError as error:  # how the library reports a full disk, or a bad checksum
        raise OSError(errno.EIO, str(error)) from None


@contextlib.contextmanager
def opening(path: Path, mode: Literal["r", "r+", "w"] = "r") -> Iterator["netCDF4.Dataset"]:
    import netCDF4

    with using(), netCDF4.Dataset(path, mode) as file:
        yield file


@contextlib.contextmanager
def writing(path: Path, in_memory: bool = True) -> Iterator["netCDF4.Dataset"]:
    """Build a file, then rename it into place. The caller takes the lock for each use.

    HDF5 does not always survive a full disk, so a file that fits is built `in_memory`. The library
    cannot open such a file for writing again.
    """
    import netCDF4

    with atomic.staging(path) as partial:
        with using():
            file = netCDF4.Dataset(partial, "w", memory=1 << 16 if in_memory else None)
        try:
            yield file
        finally:
            with using():
                image = file.close()
        if in_memory:
            partial.write_bytes(image)
