"""Keeping each variable inside its range."""

import math
from typing import Any, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks

Range: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Range | tuple[Range, ...]  # for all the variables, or for each


def _checked_range(given: Any) -> Range:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise TypeError(
            f"bounds must be (lowest, highest), or one such for each variable; got {given!r}"
        )
    low, high = (
        None if end is None or end == side else _checks.number("bounds", end)
        for end, side in zip(given, (-math.inf, math.inf))
    )
    if low is not None and high is not None and low >= high:
        raise ValueError(f"bounds must have the lowest below the highest, got {given!r}")
    return low, high


def checked_bounds(given: Any) -> Bounds | None:
    if given is None:
        return None
    if isinstance(given, tuple | list | np.ndarray) and any(
        np.ndim(np.array(part, object)) for part in given
    ):
        return tuple(map(_checked_range, given))
    return _checked_range(given)


def limits(bounds: Any, variables: int) -> Array:
    """The lowest and the highest for each variable, (2, variables)."""
    each = bounds if isinstance(bounds[0], tuple) else [bounds] * variables
    if len(each) != variables:
        raise ValueError(
            f"bounds must have one range, or one for each of {variables} variables; got {len(each)}"
        )
    ends = np.array(each, float).T
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def clip(values: Array, low: float, high: float) -> int:
    """In place, to the nearest inside the range in their precision. Returns how many moved."""
    with np.errstate(over="ignore"):
        least, most = values.dtype.type(low), values.dtype.type(high)
    least = np.nextafter(least, most) if float(least) < low else least
    most = np.nextafter(most, least) if float(most) > high else most
    count = int(np.count_nonzero(values < least) + np.count_nonzero(values > most))
    if count:
        np.clip(values, least, most, out=values)
    return count
