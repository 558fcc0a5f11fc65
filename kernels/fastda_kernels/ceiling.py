"""The *ceiling*: the variance that adaptive inflation must not take a value past.

It comes from scales that inflation cannot drive up, and is the largest of these:

- the value's first variance, and the variance of its mean over time. The second is learnt only
  while the model moves the mean more than the analyses do, so that a constant parameter cannot
  raise its own ceiling;
- the average of that over its band, which is its level of its variable;
- half the mean squared innovation of the band's direct observations, beyond their error variance;
  or half the part of it beyond three standard deviations, if that is more.

The iterative filter caps the window's start and its end each by its own variance.

`climate` is (3, layers, points): the first variance, and the mean and the variance over time of the
ensemble mean. `moments` and `labels` are those of `inflation.measure`.
"""

from .inflation import BY_ANALYSIS, BY_MODEL, SPREAD, STRUCTURE
from .innovations import EXTRA_ROWS, MISFIT, PRECISION, USED
from .jit import Array, kernel

_OF_MISFIT = 0.5
_BY_CHANCE = 9.0  # three deviations


@kernel
def allow_misfit(seen: Array, kinds: Array, totals: Array, ceiling: Array) -> None:
    """Set a ceiling for each kind from its squared innovations beyond the errors.

    The part beyond three standard deviations counts even if the errors are stated too large, and
    the mean excess is negative. `totals` is scratch.
    """
    members = seen.shape[0] - EXTRA_ROWS
    for kind in range(ceiling.size):
        totals[0, kind] = totals[1, kind] = ceiling[kind] = 0.0
    for j in range(kinds.size):
        if seen[members + USED, j]:
            misfit, weight = seen[members + MISFIT, j], seen[members + PRECISION, j] ** 2
            ceiling[kinds[j]] += (misfit - 1) / weight
            totals[0, kinds[j]] += 1
            totals[1, kinds[j]] += max(misfit - _BY_CHANCE, 0.0) / weight
    for kind in range(ceiling.size):
        excess = max(ceiling[kind], totals[1, kind])
        ceiling[kind] = excess * (_OF_MISFIT / max(totals[0, kind], 1.0))


@kernel
def of_variables(moments: Array, first: Array, ceiling: Array) -> None:
    """For a calm model: raise each variable's ceiling to its first ensemble or spatial variance."""
    for label in range(first.size):
        if not first[label]:
            first[label] = max(moments[SPREAD, label], moments[STRUCTURE, label])
        ceiling[label] = max(ceiling[label], first[label])


@kernel
def learn_climate(
    rows: Array,
    width: int,
    labels: Array,
    moments: Array,
    amplifies: bool,
    counts: Array,
    climate: Array,
) -> None:
    """Update `climate`. `counts` has the cycles that each variable has had, and a scratch row."""
    for label in range(counts.shape[1]):
        # A mean that only the analyses move wanders as far as the spread lets it. So does one
        # that a neutral model carries along. Counted as climate, the two would feed each other.
        moved = amplifies and moments[BY_MODEL, label] > moments[BY_ANALYSIS, label]
        learns = moved or not counts[0, label]
        counts[0, label] += learns
        counts[1, label] = learns / counts[0, label]
    mean, variance = rows[rows.shape[0] - 2], rows[rows.shape[0] - 1]
    for layer in range(labels.shape[0]):
        first, centre, scatter = climate[0, layer], climate[1, layer], climate[2, layer]
        for point in range(labels.shape[1]):
            rate, drift = (
                counts[1, labels[layer, point]],
                mean[layer * width + point] - centre[point],
            )
            if rate == 1:
                first[point] = max(first[point], variance[layer * width + point])
            centre[point] += rate * drift
            scatter[point] = (1 - rate) * (scatter[point] + rate * drift * drift)


@kernel
def of_values(climate: Array, bands: Array, totals: Array, least: Array, out: Array) -> None:
    """The largest of a value's own variances, their mean over its band, and that band's `least`."""
    width = out.size // bands.shape[0]
    for band in range(least.size):
        totals[0, band] = totals[1, band] = 0.0
    for layer in range(bands.shape[0]):
        for point in range(bands.shape[1]):
            own = max(climate[0, layer, point], climate[2, layer, point])
            out[layer * width + point] = own
            totals[0, bands[layer, point]] += own
            totals[1, bands[layer, point]] += 1
    for band in range(least.size):
        least[band] = max(least[band], totals[0, band] / max(totals[1, band], 1.0))
    for layer in range(bands.shape[0]):
        for point in range(bands.shape[1]):
            place = layer * width + point
            out[place] = max(out[place], least[bands[layer, point]])
