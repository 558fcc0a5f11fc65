"""What is observed, where, and how well: all of `Observations` but the values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._grid import members_first


@dataclass(slots=True)
class Network:
    """Networks of equal `layout` share their neighbours."""

    std: Array
    correlation: Array | None
    indices: Array | None
    positions: Array | None
    variable: Array | None
    operator: Any
    observed: Array | None
    layout: tuple[Any, ...]


def checked_predictions(name: str, predicted: Any, members: int | None, values: Array) -> Array:
    """An observed ensemble, with zeros where the value is missing and so anything may stand."""
    array = _checks.doubles(name, members_first(predicted))
    if array.ndim != 2 or array.shape != (members or len(array), len(values)):
        wanted = f"({members or 'members'}, {len(values)})"
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}")
    array[:, np.isnan(values)] = 0
    return _checks.finite(name, array)
