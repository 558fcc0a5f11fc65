"""Whether a filter still follows the truth, judged from rows of the loop's table."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .._errors import LostTrackWarning
from .loop import COLUMNS

_TOO_LARGE = 1.7  # innovations over their expected size: about three times in variance
_SPAN, _ALARM = 50, 30  # warn when this many of a span of cycles are too large


def column(table: Array, name: str) -> Array:
    return table[:, COLUMNS.index(name)]


def average(values: Array) -> float:
    return float(values.mean()) if len(values) else math.nan


def _too_large(table: Array) -> Array:
    """A flag for each cycle that had observations. One that rejected most of them counts too."""
    used, rejected = column(table, "used"), column(table, "rejected")
    large = column(table, "innovation") > _TOO_LARGE * column(table, "expected_innovation")
    return (large | (rejected > used))[used + rejected > 0]


def lost_by_innovations(table: Array) -> bool:
    return average(_too_large(table)) > 0.5


def lost_by_error(table: Array, obs_std: ArrayLike, share: float = 1 / 3) -> bool:
    """An error over that share of the truth's variability, and well over the observations'."""
    error = average(column(table, "rmse"))
    noise = float(np.median(np.asarray(obs_std)))
    return error > share * average(column(table, "truth_std")) and error > 2 * noise


class Watch:
    """Warns, once a run, when the innovations have long been too large."""

    def __init__(self, warn: bool) -> None:
        self._flags = np.zeros(_SPAN - 1)
        self._armed = warn

    def add(self, table: Array, cycle: int) -> None:
        if not self._armed or not len(table):
            return
        flags = np.concatenate([self._flags, _too_large(table)])
        self._flags = flags[1 - _SPAN :]
        if flags.sum() >= _ALARM and np.convolve(flags, np.ones(_SPAN)).max() >= _ALARM:
            self._armed = False
            warnings.warn(
                f"the filter had lost track by cycle {cycle}: its innovations are far larger than "
                "its spread and the observation errors explain. Try more inflation, a smaller "
                "halfwidth, more members or IterativeEAKF(), and check the errors",
                LostTrackWarning,
                stacklevel=2,
            )
