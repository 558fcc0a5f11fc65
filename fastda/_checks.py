"""Argument checks. Each returns the value in the form the kernels need, or names what is wrong."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from ._errors import members_named

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def integer(name: str, value: object, least: int) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"{name} must be an integer, got {value!r}")
        value = int(value)
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if value >= 2**63:
        raise ValueError(f"{name} must be below 2**63, got {value}")
    return value


def number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    if (checked := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return checked


def non_negative(name: str, value: object) -> float:
    if (checked := number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return checked


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return str(value)


def names(given: str | Iterable[str]) -> tuple[str, ...]:
    each = (given,) if isinstance(given, str) else tuple(given)
    if not all(isinstance(name, str) for name in each):
        raise TypeError(f"expected the names of variables, got {given!r}")
    return each


def named_texts(name: str, given: object) -> tuple[tuple[str, str], ...]:
    """A mapping as pairs, which can be hashed and stored."""
    pairs = given.items() if isinstance(given, Mapping) else given
    if not isinstance(pairs, Iterable) or not all(
        isinstance(pair, list | tuple) and [*map(type, pair)] == [str, str] for pair in pairs
    ):
        raise TypeError(f"{name} must map names to text, got {given!r}")
    return tuple((key, text) for key, text in pairs)


def distinct_paths(given: Paths) -> list[Path]:
    found = [Path(path) for path in ([given] if isinstance(given, str | os.PathLike) else given)]
    if not found:
        raise ValueError("give at least one file")
    seen: dict[object, Path] = {}
    for path in found:
        status = path.stat() if path.exists() else None  # links of any kind have one inode
        key = (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()
        if key in seen:
            raise ValueError(f"a file is given twice, and would count twice: {seen[key]}, {path}")
        seen[key] = path
    return found


def settle(instance: object, **fields: object) -> None:
    """Put checked values into a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def floats(name: str, value: object) -> Array:
    """A writable C-ordered float array, float32 only if given so. Masked values become NaN."""
    if type(value) is np.ndarray and (value.dtype is FLOAT64 or value.dtype is FLOAT32):
        return value if value.flags.carray else value.copy()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype.name} values")
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    array = np.array(array, dtype=FLOAT32 if single else FLOAT64, order="C")
    if hasattr(value, "filled") and hasattr(value, "mask"):
        array[np.broadcast_to(value.mask, array.shape)] = np.nan
    return array


def doubles(name: str, value: object) -> Array:
    """A private float64 copy."""
    return floats(name, value).astype(FLOAT64)


def finite(name: str, array: Array) -> Array:
    """Check an array that came from `floats`."""
    if not all_finite(array if array.ndim == 2 else array.reshape(1, -1)):
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(f"{name} must be finite, got {array[where]} at index {where}")
    return array


def finite_members(name: str, ensemble: Array) -> Array:
    """As `finite`, but the error also names the members at fault."""
    try:
        return finite(name, ensemble)
    except ValueError as error:
        failed = np.flatnonzero(~np.isfinite(ensemble).reshape(len(ensemble), -1).all(axis=1))
        raise ValueError(f"{error}, in {members_named(failed)}") from None


def whole_numbers(name: str, value: object) -> Array:
    """A private int64 copy of integers, or of floats that have no fraction."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        hint = "; turn a mask into indices with np.flatnonzero" if array.dtype.kind == "b" else ""
        raise TypeError(f"{name} must be integers, got {array.dtype.name} values{hint}")
    if array is not value and np.ma.is_masked(value):
        raise ValueError(f"{name} must not be masked; mask the values instead")
    if array.dtype.kind == "f":
        bad = ~(np.abs(array) < 2.0**62) | (array != np.floor(array))
        if bad.any():
            raise ValueError(f"{name} must be whole numbers, got {array[bad][0]}")
    return array.astype(np.int64, order="C")


def destination(out: object, like: Array, in_place: bool = False) -> Array:
    """Where to compute a result laid out as `like`: `out` itself if a kernel can write to it.

    With `in_place`, that may be the very memory of `like`.
    """
    if out is None:
        return np.empty_like(like)
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != like.shape or out.dtype != like.dtype:
        raise ValueError(
            f"out must have shape {like.shape} and dtype {like.dtype}, "
            f"got {out.shape} and {out.dtype}"
        )
    if not out.flags.writeable:
        raise ValueError("out must be writable, got a read-only array")
    fits = type(out) is np.ndarray and out.flags.aligned and out.strides == like.strides
    if fits and np.may_share_memory(out, like):
        fits = in_place and out.ctypes.data == like.ctypes.data
    return out if fits else np.empty_like(like)


def deliver(result: Array, out: Array | None) -> Array:
    """Copy the result to `out`, unless `destination` let it be computed there."""
    if out is None or out is result:
        return result
    out[...] = result
    return out
