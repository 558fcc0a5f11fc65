"""Reading a stored run. xarray is loaded only when that is asked for."""

import os
from typing import TYPE_CHECKING

from .directory import Directory

if TYPE_CHECKING:
    import xarray


def open_run(directory: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a stored run as far as it has been written, even while it goes on.

    Parameters
    ----------
    directory : path
        The run's `out`.

    Returns
    -------
    Dataset
        A lazy Dataset of the variables in docs/format.md.

    Examples
    --------
    >>> _ = fastda.twin_experiment(fastda.Lorenz96(10), fastda.ETKF(), cycles=5, out="run")
    >>> fastda.open_run("run").state_mean.shape
    (5, 10)
    """
    from .dataset import open_directory

    return open_directory(Directory(directory))
