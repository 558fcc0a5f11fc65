"""Observations in a netCDF file, and what the readers of such files share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._system import netcdf
from .columns import Columns, locate, recognize

_CLASSIC = b"CDF\x01", b"CDF\x02"


def _signature(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def is_netcdf(path: Path) -> bool:
    return _signature(path) in (b"\x89HDF", b"CDF\x05", *_CLASSIC)


def _refuse_if_cut_short(path: Path) -> None:
    """The netCDF library reads zeros past the end of a classic file. SciPy's reader notices."""
    from scipy.io import netcdf_file

    try:
        with path.open("rb") as stream:
            netcdf_file(stream, mmap=False).close()
    except (ValueError, TypeError, IndexError, KeyError):
        raise OSError("the file is cut short or damaged") from None


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        if _signature(path) in _CLASSIC:
            _refuse_if_cut_short(path)
        with netcdf.opening(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None


def arranged(values: Array, own: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
    """Put axes named `own` in the order `wanted`; those only in one of the two have length 1."""
    order = sorted(range(len(own)), key=lambda i: wanted.index(own[i]) if own[i] in wanted else -1)
    shape = [values.shape[own.index(name)] if name in own else 1 for name in wanted]
    return values.transpose(order).reshape(shape)


def read_columns(path: Path) -> Columns:
    """Spread every known variable over the dimensions of `value`, matching them by name."""
    with opened(path) as file:
        names = list(file.variables)
        found = {name: file[names[place]] for name, place in locate(names, str(path)).items()}
        if "value" not in found:
            raise ValueError(f"{path} must have a variable 'value', but has {', '.join(names)}")
        dimensions, shape = found["value"].dimensions, found["value"].shape
        data = {}
        for name, variable in found.items():
            if any(
                d not in dimensions and len(file.dimensions[d]) > 1 for d in variable.dimensions
            ):
                raise ValueError(
                    f"{path}: {variable.name} has dimensions {variable.dimensions}, which are not "
                    f"among those of value, {dimensions}"
                )
            if " since " in getattr(variable, "units", ""):
                raise ValueError(
                    f"{path}: {variable.name} is a calendar date ({variable.units}); give the "
                    "model time since the start, or a step or cycle number"
                )
            values = _checks.doubles(f"{path}: {variable.name}", variable[...])
            data[name] = arranged(values, variable.dimensions, dimensions)
    if not data.keys() & {"index", "x"}:  # a field on the grid itself, with no coordinates
        for dimension, length in zip(dimensions, shape):
            if (axis := recognize(dimension)) in ("x", "y", "z", "variable"):
                counted = arranged(np.arange(float(length)), (dimension,), dimensions)
                data.setdefault(str(axis), counted)

    def where(row: int) -> str:
        places = np.unravel_index(row, shape)
        return f"{path}, at " + ", ".join(f"{d}={i}" for d, i in zip(dimensions, places))

    return Columns({k: np.broadcast_to(v, shape).ravel() for k, v in data.items()}, where)
