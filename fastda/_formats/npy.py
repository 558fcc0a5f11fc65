"""An ensemble as one array with no names: in a .npy file, or in a netCDF file made from one."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._grid import AXES
from .._system import netcdf_lock
from .missing import with_codes

if TYPE_CHECKING:
    import xarray


def read_npy(path: Path) -> Array:
    try:
        with path.open("rb") as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):
                raise ValueError("more follows its first array; save all the members as one array")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as a .npy array of numbers: {error}") from None
    return _checks.floats(str(path), values)


def as_dataset(path: Path, layered: bool, codes: Iterable[float]) -> "xarray.Dataset":
    """A .npy ensemble with its variables named by number. No value may be missing."""
    import xarray

    values = with_codes(read_npy(path), codes)
    layers = values if layered or values.ndim < 2 else values[:, None]
    if not 3 <= layers.ndim <= 5 or not layers.size:
        raise ValueError(
            f"{path} must hold members, first, on one to three axes, as in (members, y, x); got "
            f"shape {values.shape}"
        )
    _checks.finite_members(str(path), values)
    dimensions = "member", *AXES[2 - layers.ndim :]
    return xarray.Dataset({str(n): (dimensions, layers[:, n]) for n in range(layers.shape[1])})


def write(path: Path, count: int, members: Iterable[Array]) -> None:
    """Write members of shape (variables, *points). A single variable gets no axis."""
    with contextlib.ExitStack() as stack:
        for k, member in enumerate(members):
            layers = ("variable",) if len(member) > 1 else ()
            dimensions = "member", *layers, *AXES[1 - member.ndim :]
            shape = count, *member.shape[not layers :]
            if path.suffix.lower() == ".npy":
                if not k:
                    stream = stack.enter_context(path.open("wb"))
                    header = {"descr": member.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(stream, header)
                stream.write(member.tobytes())
                continue
            with netcdf_lock.opening(path, "r+" if k else "w") as file:
                if not k:
                    for name, length in zip(dimensions, shape):
                        file.createDimension(name, length)
                    file.createVariable("ensemble", member.dtype, dimensions)
                file["ensemble"][k] = member.reshape(shape[1:])
