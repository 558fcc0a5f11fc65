"""Whether a filter has diverged, judged from the statistics of the last `window` cycles.

With a truth, it has if its mean error is over a third of the truth's spatial standard deviation and
over twice the observation error. Without one, it has if in most cycles the innovation ratio is over
1.7, most observations are rejected, or a spread has grown as `watch` defines it. Of several
variables, each is judged in its own units, and the worst decides.
"""

import math

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.report import TOO_LARGE, Tally
from ..._geometry.mesh import averages
from ..columns import COLUMNS

OF_THE_TRUTH = 1 / 3
WORST = COLUMNS.index("worst")


def column(table: Array, name: str) -> Array:
    return table[:, COLUMNS.index(name)]


def average(values: Array) -> float:
    return float(values.mean()) if len(values) else math.nan


def too_wide(variance: Array, misfit: Array, count: Array) -> Array:
    """Whether the spread is over twice the innovations, from sums in units of error variance.

    The limit is higher for few observations, which are often all small by chance. Innovations under
    half the observation errors do not count: then the stated errors are too large.
    """
    return (variance > 4 * misfit * (1 + 3 / np.maximum(count, 1))) & (4 * misfit > count)


def misfits(table: Array) -> Array:
    """Two flags for each cycle that had observations: innovations too large, and spread too wide.

    A cycle that rejected most of its observations counts as the former.
    """
    used, rejected = column(table, "used"), column(table, "rejected")
    innovation, expected = column(table, "innovation"), column(table, "expected_innovation")
    large = (innovation > TOO_LARGE * expected) | (rejected > used)
    wide = too_wide(used * (expected**2 - 1), used * innovation**2, used)
    return np.array([large, wide])[:, used + rejected > 0]


def lost_by_innovations(table: Array) -> bool:
    observed = table[column(table, "used") + column(table, "rejected") > 0]
    return average(misfits(observed)[0] | (column(observed, "worst") > 1)) > 0.5


def _tolerated(deviation: Array | float, noise: Array | float, share: float) -> Array:
    """The larger of that share of the truth's variability, and twice the observations' error."""
    return np.maximum(share * deviation, 2 * noise)


def lost_by_error(table: Array, noise: float, share: float = OF_THE_TRUTH) -> bool:
    worst = column(table, "worst")
    if not np.isnan(worst).all():
        return bool(np.nanmean(worst) > share / OF_THE_TRUTH)
    deviation = average(column(table, "truth_std"))
    if deviation == 0:  # a uniform truth sets no scale
        deviation = 3 * average(column(table, "spread")) / OF_THE_TRUTH
    return bool(average(column(table, "rmse")) > _tolerated(deviation, noise, share))


def worst(
    tally: Tally, variables: Array, mean: Array, variance: Array, truth: Array | None
) -> float:
    """The divergence measure of the worst variable, which is over 1 if that has diverged.

    `variables`, `mean`, `variance` and `truth` have an entry for each value of the state.
    """
    if truth is None:
        return float(tally.trouble.max())
    count, truth = len(tally.used), truth.ravel()
    if np.isnan(mean.min()):
        variables = np.where(np.isnan(mean.ravel()), count, variables)
    centres = np.append(averages(truth, variables, count), 0)
    squares = np.square(truth - mean.ravel()), np.square(truth - centres[variables]), variance
    error, deviation, spread = np.sqrt([averages(own, variables, count) for own in squares])
    uniform = deviation <= 1e-9 * np.abs(centres[:-1])
    deviation[uniform] = 3 * spread[uniform] / OF_THE_TRUTH
    tolerated = _tolerated(deviation, tally.error / np.maximum(tally.used, 1), OF_THE_TRUTH)
    with np.errstate(all="ignore"):  # one extreme cycle must not outweigh all the others
        return float(np.where(error > 0, np.minimum(error / tolerated, 10), 0).max())
