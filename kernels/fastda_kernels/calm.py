"""Adaptive inflation for a *calm* model: a stable or neutral one, that amplifies no perturbation.

Sampling error then does no lasting harm, while variance that is added stays for ever, and a factor
that varies in space turns smooth perturbations into noise.

So the growth of the log variance in a forecast, less any known model noise, is compared with its
fall in an analysis, over about 20 cycles. As the growth drops from a fifth to a tenth of that fall,
the local factors of `inflation` give way to one factor for each variable, raised to the band's
weight b of `constraint`. Growth is judged for each variable and the largest counts, so a variable
that others feed, as stores feed a river's discharge, still counts as amplified.

That one factor is 1 unless the innovations have been too large by three standard errors. It then
raises the variance, but not past that of the observation errors, and not once it and the spatial
variance of the mean exceed the variance that the observations show.

`state` has a column for each variable, and the rows named here.
"""

import math

from .inflation import CENTRE, COUNT, SPREAD, STRUCTURE
from .innovations import EXTRA_ROWS, INNOVATION, MISFIT, PRECISION, USED, VALUE, VARIANCE
from .jit import Array, helper, kernel
from .simd import LANES, fma, if_less, load, splat, total

# The mean variances of the last forecast and posterior, and what noise has added since.
_FORECAST, _POSTERIOR, NOISE = range(3)
# Running means of the log variance's rise in a forecast, and of its change in an analysis.
_CYCLES, GROWTH, _REDUCTION = range(3, 6)
# The cycles with observations; the truth's variance over the points, as those observations show
# it; and the part of that variance which lies where they do not sample.
_LOOKS, _TRUE, _UNSEEN = range(6, 9)
_EXCESS = 9  # of the squared innovations over their expected size, in the first column
ROWS = 10

_MEMORY = 20  # cycles
_SOME_GROWTH = 0.1  # of the reduction; a model counts wholly as amplifying from twice this
_LARGEST_REDUCTION = 0.3
_SIGNIFICANT = 3.0  # standard errors
_LARGEST_SURPRISE = 9.0


@kernel
def note_posterior(
    rows: Array, width: int, labels: Array, moments: Array, state: Array, means: Array
) -> None:
    """Record the analysis's means and mean variances. `inflation.measure` has filled `moments`."""
    for label in range(moments.shape[1]):
        moments[SPREAD, label] = 0.0
    for layer in range(labels.shape[0]):
        for point in range(labels.shape[1]):
            moments[SPREAD, labels[layer, point]] += rows[rows.shape[0] - 1, layer * width + point]
            means[1, layer, point] = rows[rows.shape[0] - 2, layer * width + point]
    for label in range(state.shape[1]):
        state[_POSTERIOR, label] = moments[SPREAD, label] / moments[COUNT, label]
        state[NOISE, label] = 0.0


@kernel
def amplification(moments: Array, state: Array) -> float:
    """From 0 to 1: how far the model amplifies any variable. It is 1 until that is known."""
    most, known = 0.0, False
    for label in range(state.shape[1]):
        own, forecast = state[:, label], moments[SPREAD, label]
        if own[_POSTERIOR] > 0 and own[_FORECAST] > 0 and forecast > 0:
            own[_CYCLES] = min(own[_CYCLES] + 1, _MEMORY)
            growth = math.log(forecast / (own[_POSTERIOR] + own[NOISE]))
            reduction = min(abs(math.log(own[_FORECAST] / own[_POSTERIOR])), _LARGEST_REDUCTION)
            own[GROWTH] += (growth - own[GROWTH]) / own[_CYCLES]
            own[_REDUCTION] += (reduction - own[_REDUCTION]) / own[_CYCLES]
            most = max(most, own[GROWTH] / (_SOME_GROWTH * own[_REDUCTION] + 1e-6) - 1)
            known = True
        own[_FORECAST] = forecast
    return min(most, 1.0) if known else 1.0


@helper
def _wanted(seen: Array, rate: float, state: Array) -> float:
    """The factor of one step towards the variance that explains the significant excess."""
    members = seen.shape[0] - EXTRA_ROWS
    used = excess = variance = noise = splat(0.0)
    for column in range(0, seen.shape[1], LANES):
        expected = load(seen, members + VARIANCE, column) + load(seen, members + USED, column)
        misfit, most = load(seen, members + MISFIT, column), expected * _LARGEST_SURPRISE
        used += load(seen, members + USED, column)
        variance += load(seen, members + VARIANCE, column)
        excess += if_less(misfit, most, misfit, most) - expected
        noise = fma(expected, expected, noise)
    own, count = state[:, 0], total(used)
    own[_EXCESS] += (total(excess) / count - own[_EXCESS]) * 2 / _MEMORY
    significant = own[_EXCESS] * count - _SIGNIFICANT * math.sqrt(2 * total(noise) / (_MEMORY - 1))
    return 1 + 2 * rate * significant / total(variance) if significant > 0 and rate else 1.0


@kernel
def factors(
    moments: Array,
    seen: Array,
    labels: Array,
    rules: tuple[float, float],
    ceiling: Array,
    sums: Array,
    out: Array,
    state: Array,
) -> None:
    """Fill `out` with one factor for each variable.

    `labels` is the variable of each observation, or empty if unknown. `sums` is four rows of
    scratch.

    The variances of a sound mean and of its error add up to the truth's. Where they already do,
    more spread would only put noise into the mean. So would a spread beyond the observation errors,
    if the innovations lie outside the ensemble's span.
    """
    members = seen.shape[0] - EXTRA_ROWS
    wanted = min(_wanted(seen, rules[0], state), rules[1])
    for label in range(state.shape[1]):
        sums[0, label] = sums[1, label] = sums[2, label] = sums[3, label] = 0.0
    for j in range(labels.size):
        if seen[members + USED, j]:
            label, error = labels[j], 1 / seen[members + PRECISION, j]
            anomaly = seen[members + VALUE, j] - moments[CENTRE, label]
            sums[0, label] += 1
            sums[1, label] += error * error
            sums[2, label] += anomaly * anomaly - error * error
            sums[3, label] += (anomaly - seen[members + INNOVATION, j] * error) ** 2
    for label in range(state.shape[1]):
        own = state[:, label]
        count = sums[0, label]
        structure = moments[STRUCTURE, label]
        most = ceiling[label]
        if count:
            if not own[_LOOKS]:
                own[_UNSEEN] = max(structure - sums[3, label] / count, 0.0)
            own[_LOOKS] = min(own[_LOOKS] + 1, _MEMORY)
            own[_TRUE] += (sums[2, label] / count - own[_TRUE]) / own[_LOOKS]
            most = min(most, sums[1, label] / count)
        full = own[_LOOKS] > 0 and structure + own[_FORECAST] > own[_TRUE] + own[_UNSEEN]
        out[label] = (
            min(wanted, most / own[_FORECAST]) if most > own[_FORECAST] and not full else 1.0
        )
