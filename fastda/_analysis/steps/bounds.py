"""Keeping each variable inside its range."""

import math
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._geometry.mesh import Geometry, Mesh

Range: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Range | tuple[Range, ...]  # for all the variables, or for each


def checked_range(given: object) -> Range:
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


def checked_bounds(given: object) -> Bounds | None:
    if given is None:
        return None
    if isinstance(given, tuple | list | np.ndarray) and any(
        np.ndim(np.array(part, object)) for part in given
    ):
        return tuple(map(checked_range, given))
    return checked_range(given)


def limits(bounds: Bounds, variables: int) -> Array:
    """The lowest and the highest for each variable, (2, variables)."""
    each = bounds if isinstance(bounds[0], tuple) else [bounds] * variables
    if len(each) != variables:
        raise ValueError(
            f"bounds must have one range, or one for each of {variables} variables; got {len(each)}"
        )
    ends = np.array(each, float).T
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def representable(
    dtype: np.dtype[np.floating], low: float, high: float
) -> tuple[np.floating, np.floating]:
    """The ends, moved inwards to numbers of this precision."""
    with np.errstate(over="ignore"):
        least, most = dtype.type(low), dtype.type(high)
    return (
        np.nextafter(least, most) if float(least) < low else least,
        np.nextafter(most, least) if float(most) > high else most,
    )


def clip(values: Array, low: float, high: float, where: Array | bool = True) -> int:
    """Clip in place, and return how many values were changed."""
    if low == -math.inf and high == math.inf:
        return 0
    least, most = representable(values.dtype, low, high)
    count = int(np.count_nonzero(((values < least) | (values > most)) & where))
    if count:
        np.clip(values, least, most, out=values, where=where)
    return count


def clip_each(members: Array, grid: Geometry, ends: Array) -> int:
    """Clip each variable of a flat ensemble to its `limits`, and count the changed values."""
    if isinstance(grid, Mesh):
        return sum(
            clip(members, low, high, grid.labels.ravel() == label)
            for label, (low, high) in enumerate(ends.T)
        )
    layers = members.reshape(len(members), grid.variables, -1).swapaxes(0, 1)
    return sum(clip(layer, *own) for layer, own in zip(layers, ends.T))
