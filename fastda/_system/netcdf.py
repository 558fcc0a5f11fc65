"""The one way into the netCDF library, which is not thread-safe."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from . import atomic
from .threads import fork_safe_lock

_library = fork_safe_lock()


@contextlib.contextmanager
def opening(path: Path, mode: Literal["r", "r+"] = "r") -> Iterator[Any]:
    import netCDF4

    with _library, netCDF4.Dataset(path, mode) as file:
        yield file


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Any]:
    """Build a file in memory, then put it in place whole.

    HDF5 survives neither a kill nor a full disk while it writes, so it never sees the disk.
    """
    import netCDF4

    with _library:
        file = netCDF4.Dataset(path.name, "w", memory=1 << 16)
        try:
            yield file
        finally:
            image = file.close()
    with atomic.replacing(path) as stream:
        stream.write(image)
