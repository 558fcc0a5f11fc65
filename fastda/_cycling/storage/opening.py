"""Reading a stored run. xarray is loaded only when that is asked for."""

import os
from typing import TYPE_CHECKING

from .directory import Directory

if TYPE_CHECKING:
    import xarray


def open_run(directory: str | os.PathLike[str]) -> "xarray.Dataset":
    """A stored run as far as it has been written, even while it goes. Values are read on demand."""
    from .dataset import open_directory

    return open_directory(Directory(directory))
