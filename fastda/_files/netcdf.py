"""Observations in a netCDF file, and what the readers of such files share."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._labelled.ranges import valid_range
from .._system import netcdf
from .._time.dates import dates_of, is_dated
from .classic import needed_length
from .columns import (
    GRID_POINTS,
    TIMES,
    Columns,
    declares_missing,
    is_code,
    locate,
    recognize,
    tells_time,
)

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
def opened(path: Path) -> Iterator[Any]:
    refuse_if_cut_short(path)
    try:
        with netcdf.opening(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None


def attributes(thing: Any) -> dict[str, Any]:
    return {name: thing.getncattr(name) for name in thing.ncattrs()}


def units_of(variable: Any) -> str:
    own = attributes(variable)
    return str(own.get("units", own.get("unit", "")))


def missing_codes(*declared: Mapping[str, Any]) -> list[float]:
    """Those in some attributes, under any usual name, as numbers or as text."""
    codes: list[float] = []
    for name, value in itertools.chain.from_iterable(own.items() for own in declared):
        with contextlib.suppress(ValueError, TypeError):
            codes += np.array(value, float).ravel().tolist() if declares_missing(name) else []
    return codes


def read_values(variable: Any, label: str) -> Array:
    """Unpacked, with NaN for all that is declared missing.

    The library passes over an attribute that is not of the variable's own type.
    """
    with warnings.catch_warnings(action="ignore"):
        values = _checks.floats(label, variable[...])
    own = attributes(variable)
    scale, offset = own.get("scale_factor", 1), own.get("add_offset", 0)
    codes = missing_codes(own, attributes(variable.group()))
    values[is_code(values, [*codes, *(code * scale + offset for code in codes)])] = np.nan
    low, high = valid_range(own, own)
    slack = 1e-6 * np.abs([low, high])
    values[(values < low - slack[0]) | (values > high + slack[1])] = np.nan
    return values


def is_time(name: str, own: Mapping[str, Any]) -> bool:
    """Of a variable or a dimension, with these attributes."""
    declared = own.get("axis") == "T" or str(own.get("standard_name")) in (
        "time",
        "forecast_period",
    )
    return tells_time(name) or declared or is_dated(own)


def arranged(values: Array, own: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
    """Put axes named `own` in the order `wanted`; those only in one of the two have length 1."""
    order = sorted(range(len(own)), key=lambda i: wanted.index(own[i]) if own[i] in wanted else -1)
    shape = [values.shape[own.index(name)] if name in own else 1 for name in wanted]
    return values.transpose(order).reshape(shape)


def _other_times(file: Any, found: dict[str, Any]) -> list[str]:
    """The variables that we do not read, though they give the values different times."""
    read, along = {variable.name for variable in found.values()}, set(found["value"].dimensions)
    return [
        name
        for name, variable in file.variables.items()
        if name not in read
        and along & set(variable.dimensions)
        and is_time(name, attributes(variable))
        and len(np.unique(np.ma.compressed(variable[...]))) > 1
    ]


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
            values = read_values(variable, f"{path}: {variable.name}").astype(float)
            data[name] = arranged(values, variable.dimensions, dimensions)
        units = {name: units_of(variable) for name, variable in found.items()}
        others, stamps = _other_times(file, found), {}
        calendar = (
            attributes(found["time"]).get("calendar", "standard") if "time" in found else None
        )
        for name, variable in () if found.keys() & set(TIMES) else file.variables.items():
            if is_dated(attributes(variable)) and set(variable.dimensions) <= set(dimensions):
                values = read_values(variable, f"{path}: {name}").astype(float)
                own = arranged(values, variable.dimensions, dimensions)
                stamps[name] = dates_of(own, attributes(variable))
    if "index" not in data:  # a field on the grid itself may have no coordinates
        for dimension, length in zip(dimensions, shape):
            if (axis := recognize(dimension)) in ("x", "y", "z", "variable"):
                counted = arranged(np.arange(float(length)), (dimension,), dimensions)
                if axis not in data:
                    data[str(axis)], units[str(axis)] = counted, GRID_POINTS

    told = [values.shape for name, values in data.items() if name not in ("value", "std")]
    told += [dates.seconds.shape for dates in stamps.values()]
    for place, dimension in enumerate(dimensions):
        repeats = len(shape) == 1 and not tells_time(dimension)  # a list, of one place and time
        if told and not repeats and shape[place] > 1 and all(own[place] == 1 for own in told):
            raise ValueError(
                f"{path}: nothing says where or when the values along {dimension!r} are; give a "
                "variable time, step, cycle, index, x, y or z along it, or select one"
            )

    def where(row: int) -> str:
        places = np.unravel_index(row, shape)
        return f"{path}, at " + ", ".join(f"{d}={i}" for d, i in zip(dimensions, places))

    spread = {name: np.broadcast_to(values, shape).ravel() for name, values in data.items()}
    for name, dates in stamps.items():
        stamps[name] = dates._replace(seconds=np.broadcast_to(dates.seconds, shape).ravel())
    return Columns(path, spread, where, units, others, stamps, calendar)
