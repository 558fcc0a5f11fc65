"""Adaptive inflation: a factor on the variance at each point.

The innovations are summed around each point with the localization weights. The factor is the
product of a floor for sampling error, a part that is learnt by Fisher scoring, and a *guard* that
acts at once where the innovations are far too large. docs/method.md has their formulas.
`constraint` shares the factor out among the point's values, `ceiling` caps it, and `calm` replaces
it under a model that does not amplify perturbations.

`values` has a column for each observation, and `sums` the tapered sums of its rows at each point.
Their rows are named here. `exposure` is N² / (N² + K²) for N values and K members: how far the
ensemble is from spanning the state, and so how much its sampling error counts.
"""

import math

from .innovations import EXTRA_ROWS, MISFIT, USED, VARIANCE
from .jit import Array, inline, kernel
from .simd import LANES, fma, if_less, load, splat, sqrt, store

_MISFIT, _VARIANCE, COUNTED, _SHARE, _SCORE, _INFORMATION, AT_OBSERVATIONS = range(7)
BEFORE, AFTER = slice(_MISFIT, _SCORE), slice(_SCORE, AT_OBSERVATIONS + 1)  # the call of `propose`
# Of each variable: its values, the mean and variance of the ensemble mean over them, their mean
# variance, and how far the model and the last analysis moved the mean.
COUNT, CENTRE, STRUCTURE, SPREAD, BY_MODEL, BY_ANALYSIS, MOMENTS = range(7)

_SAMPLING = 0.42  # the floor of the log factor, for ten members and a forecast far above R
_FORGETTING = 0.25  # of the learnt factor each cycle, relative to the rate of learning
_LASTING = 0.1  # a learnt log factor beyond this is no chance, and is forgotten ever more slowly
_TELLING = 0.05  # the forecast's share of the misfit from which that says much about its variance
_BEYOND_CHANCE = 6.0  # over the root of the count of observations
_GUARD_MOST = 3.5
_DOUBT = 0.2  # a well-behaved observation of this weight joins each local sum
_LARGEST_SURPRISE = 9.0  # one gross error must not steer the learning


@inline
def surprise(misfit: float, expected: float) -> float:
    """The ratio of two local sums, which tends to 1 as their observations fade out of reach."""
    return (misfit + _DOUBT) / (expected + _DOUBT)


@inline
def _share(sums: Array, point: int) -> float:
    return sums[_SHARE, point] / (sums[COUNTED, point] + _DOUBT)


@inline
def _sampling(members: int, exposure: float) -> float:
    return exposure * _SAMPLING * math.sqrt(10 / members)


@inline
def _guard(sums: Array, point: int, factor: float, exposure: float, threshold: float) -> float:
    """The guard's extra factor. Where the errors dominate, a few large innovations are chance."""
    ratio = surprise(sums[_MISFIT, point], factor * sums[_VARIANCE, point] + sums[COUNTED, point])
    if not ratio > threshold:
        return 1.0
    share = _share(sums, point)
    likely = (ratio / threshold) ** (exposure * share / (share + _TELLING))
    certain = ratio / (threshold + _BEYOND_CHANCE / math.sqrt(sums[COUNTED, point] + _DOUBT))
    return min(max(likely, certain), _GUARD_MOST)


@kernel
def collect(seen: Array, values: Array) -> None:
    """Fill the `BEFORE` rows of `values` from the innovations."""
    members = seen.shape[0] - EXTRA_ROWS
    for column in range(0, seen.shape[1], LANES):
        variance = load(seen, members + VARIANCE, column)
        store(values, _MISFIT, column, load(seen, members + MISFIT, column))
        store(values, _VARIANCE, column, variance)
        store(values, COUNTED, column, load(seen, members + USED, column))
        store(values, _SHARE, column, variance / (1.0 + variance))  # of the expected misfit


@kernel
def propose(
    members: int,
    exposure: float,
    values: Array,
    sums: Array,
    cells: Array,
    factor: Array,
    learnt: Array,
) -> None:
    """Set `factor` from the floor and the learnt part, and score each observation against it.

    Observation j is at point `cells[j]`. Its score and Fisher information are for the log factor.
    """
    sampling = _sampling(members, exposure)
    for point in range(learnt.size):
        factor[point] = math.exp(learnt[point] + sampling * _share(sums, point))
    for j in range(cells.size):
        inflated = values[_VARIANCE, j] * factor[cells[j]]
        inverse = 1.0 / (1.0 + inflated)
        share, excess = inflated * inverse, min(values[_MISFIT, j] * inverse, _LARGEST_SURPRISE) - 1
        values[_SCORE, j], values[_INFORMATION, j] = share * excess, share * share


@kernel
def settle(
    members: int,
    exposure: float,
    sums: Array,
    rules: tuple[float, float, float],
    factor: Array,
    learnt: Array,
) -> None:
    """Take a step of Fisher scoring on the learnt part, and let the guard raise the factor."""
    rate, most, threshold = rules
    sampling, highest = _sampling(members, exposure), math.log(most)
    for point in range(learnt.size):
        if sums[COUNTED, point] == 0:
            learnt[point], factor[point] = 0.0, 1.0
            continue
        own = learnt[point]
        step = sums[_SCORE, point] / (2 + sums[_INFORMATION, point])
        step -= _FORGETTING * own / (1 + abs(own) / _LASTING)
        learnt[point] = min(max(own + rate * step, -sampling * _share(sums, point)), highest)
        factor[point] *= _guard(sums, point, factor[point], exposure, threshold)


@kernel
def guard(points: int, exposure: float, sums: Array, threshold: float, factor: Array) -> None:
    """The guard's factor alone."""
    for point in range(points):
        factor[point] = _guard(sums, point, 1.0, exposure, threshold)


@kernel
def measure(rows: Array, width: int, labels: Array, means: Array, moments: Array) -> None:
    """Fill the rows of `moments`, which has a column for each label.

    `labels` says which variable each value is of, (layers, points); the last label is for none.
    `means` is the last forecast's mean and the last posterior's, in the same shape.
    """
    mean, variance = rows[rows.shape[0] - 2], rows[rows.shape[0] - 1]
    for row in range(MOMENTS):
        for label in range(moments.shape[1]):
            moments[row, label] = 0.0
    for layer in range(labels.shape[0]):
        for point in range(labels.shape[1]):
            label = labels[layer, point]
            value = mean[layer * width + point]
            posterior = means[1, layer, point]
            moments[COUNT, label] += 1
            moments[CENTRE, label] += value
            moments[SPREAD, label] += variance[layer * width + point]
            moments[BY_MODEL, label] += (value - posterior) ** 2
            moments[BY_ANALYSIS, label] += (posterior - means[0, layer, point]) ** 2
    for label in range(moments.shape[1]):
        moments[CENTRE, label] /= moments[COUNT, label]
        moments[SPREAD, label] /= moments[COUNT, label]
    for layer in range(labels.shape[0]):
        for point in range(labels.shape[1]):
            label, value = labels[layer, point], mean[layer * width + point]
            moments[STRUCTURE, label] += (value - moments[CENTRE, label]) ** 2
            means[0, layer, point] = value
    for label in range(moments.shape[1]):
        moments[STRUCTURE, label] /= moments[COUNT, label]


@kernel
def inflate(
    first: int,
    last: int,
    factors: Array,
    sums: Array,
    calm: Array,
    ceiling: Array,
    prior: Array,
    share: float,
    stack: Array,
) -> None:
    """Multiply the variances by `share` of each value's factor, and the rest of its `calm` one.

    Each of the rows is capped by its own variance: between a window's start and its end, the flow
    has moved. `prior` is the variances of the first, and is multiplied too.
    """
    members, width = stack.shape[1] - 2, sums.shape[1]
    for number, rows in enumerate(stack):
        for tile in range(first, last):
            column = tile * LANES
            squares = splat(0.0)
            for k in range(members):
                squares = fma(load(rows, k, column), load(rows, k, column), squares)
            most = load(ceiling, 0, column) * (members - 1) / squares
            wanted = load(factors, 0, column)
            most = if_less(1.0, most, most, 1.0)
            flat = if_less(0.0, load(sums, COUNTED, column % width), load(calm, 0, column), 1.0)
            factor = fma(if_less(most, wanted, most, wanted) - flat, share, flat)
            if not number:
                store(prior, 0, column, load(prior, 0, column) * factor)
            scale = sqrt(factor)
            for k in range(members):
                store(rows, k, column, load(rows, k, column) * scale)
