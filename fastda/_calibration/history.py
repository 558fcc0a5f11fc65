"""What a calibration has found so far, beside its parameters."""

from dataclasses import dataclass, field, fields

import numpy as np

from fastda_kernels.jit import Array

from .._formats.npz import Stored


def _empty() -> Array:
    return np.empty(0)


@dataclass
class History:
    """`misfit` has an entry for each run of the model. The `labels` name the plot's parameters."""

    values: Array
    std: Array
    labels: list[str]
    logs: list[bool]
    prior_sample: Array
    sample: Array = field(default_factory=_empty)
    members: Array = field(default_factory=_empty)
    inflation: Array = field(default_factory=_empty)
    prior_predictions: Array = field(default_factory=_empty)
    predictions: Array = field(default_factory=_empty)
    misfit: list[float] = field(default_factory=list)
    clipped: int = 0

    @classmethod
    def of(cls, state: Stored) -> "History":
        return cls(**{own.name: state[own.name] for own in fields(cls)})
