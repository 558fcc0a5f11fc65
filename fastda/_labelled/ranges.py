"""The values that a variable may take, by its attributes and its packing."""

from typing import Any

import numpy as np


def valid_range(own: dict[Any, Any], packing: dict[Any, Any]) -> tuple[float, float]:
    """What a variable's attributes declare valid, in the units of its unpacked values."""
    declared = [
        np.asarray(own[name]) for name in ("valid_range", "valid_min", "valid_max") if name in own
    ]
    ends = np.ravel(
        own.get("valid_range", [own.get("valid_min", -np.inf), own.get("valid_max", np.inf)])
    )
    try:
        low, high = ends.astype(float)
    except ValueError:
        return -np.inf, np.inf
    return (
        _unpacked(low, high, packing)
        if all(end.dtype.kind in "iu" for end in declared)
        else (float(low), float(high))
    )


def _unpacked(low: float, high: float, packing: dict[Any, Any]) -> tuple[float, float]:
    ends = np.array([low, high]) * float(packing.get("scale_factor", 1)) + float(
        packing.get("add_offset", 0)
    )
    return float(ends.min()), float(ends.max())


def packable_range(encoding: dict[Any, Any]) -> tuple[float, float]:
    """What the integers of a packed variable can hold, short of its fill value."""
    stored = np.dtype(encoding.get("dtype", float))
    if stored.kind not in "iu":
        return -np.inf, np.inf
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    ends = np.iinfo(f"u{stored.itemsize}" if unsigned else stored)
    low, high = ends.min, ends.max
    for name in ("_FillValue", "missing_value"):
        codes = np.ravel([] if encoding.get(name) is None else encoding[name])
        for code in codes.astype(ends.dtype).tolist():
            if low <= code <= low + 1:
                low = code + 1
            elif code == high:
                high = code - 1
    return _unpacked(low, high, encoding)
