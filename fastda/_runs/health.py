"""Whether a filter still follows the truth, judged from rows of the loop's table."""

import math
import warnings
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.analysis import Analysis
from .._analysis.report import TOO_LARGE, Tally
from .._errors import LostTrackWarning
from .._geometry.mesh import Mesh
from .loop import COLUMNS

_OF_THE_TRUTH = 1 / 3
_WORST = COLUMNS.index("worst")
_SPAN, _ALARM = 50, 30  # warn when this many of a span of cycles are too large


def column(table: Array, name: str) -> Array:
    return table[:, COLUMNS.index(name)]


def average(values: Array) -> float:
    return float(values.mean()) if len(values) else math.nan


def _too_large(table: Array) -> Array:
    """A flag for each cycle that had observations. One that rejected most of them counts too."""
    used, rejected = column(table, "used"), column(table, "rejected")
    large = column(table, "innovation") > TOO_LARGE * column(table, "expected_innovation")
    large |= (column(table, "worst") > 1) & np.isnan(column(table, "rmse"))
    return (large | (rejected > used))[used + rejected > 0]


def lost_by_innovations(table: Array) -> bool:
    return average(_too_large(table)) > 0.5


def _tolerated(deviation: Any, noise: Any, share: float) -> Any:
    """The larger of that share of the truth's variability, and twice the observations' error."""
    return np.maximum(share * deviation, 2 * noise)


def lost_by_error(table: Array, noise: float, share: float = _OF_THE_TRUTH) -> bool:
    worst = column(table, "worst")
    if not np.isnan(worst).all():
        return bool(np.nanmean(worst) > share / _OF_THE_TRUTH)
    deviation = average(column(table, "truth_std"))
    if deviation == 0:  # a uniform truth sets no scale
        deviation = 3 * average(column(table, "spread")) / _OF_THE_TRUTH
    return bool(average(column(table, "rmse")) > _tolerated(deviation, noise, share))


class EachVariable:
    """Judges a state of several variables, whose units may differ, by the worst of them."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    def __call__(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        view, work = self._analysis.view, self._analysis.work
        tally = Tally.of(view, work.labelled)
        if isinstance(work.grid, Mesh):
            row[:2] *= work.grid.undiluted
        if truth is None:
            row[_WORST] = tally.trouble.max()
            return
        truth = truth.reshape(work.mean.shape)
        centres = np.append(work.averages(truth), 0)
        squares = (
            np.square(truth - work.mean),
            np.square(truth - centres[work.labels]),
            work.variance,
        )
        error, deviation, spread = np.sqrt([work.averages(own) for own in squares])
        uniform = deviation <= 1e-9 * np.abs(centres[:-1])
        deviation[uniform] = 3 * spread[uniform] / _OF_THE_TRUTH
        tolerated = _tolerated(deviation, tally.error / np.maximum(tally.used, 1), _OF_THE_TRUTH)
        with np.errstate(all="ignore"):  # one wild cycle must not outweigh all the others
            row[_WORST] = np.where(error > 0, np.minimum(error / tolerated, 10), 0).max()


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
