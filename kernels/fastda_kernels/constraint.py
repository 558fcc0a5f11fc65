"""How far the observations constrain each value, and so how much of the inflation it gets.

Let t be how far the analyses lower a value's log variance, over some ten cycles, and t₀ the same at
the observations around it. If its point has the factor F, the value gets F^(b min(t/t₀, 1)), or
exp(0.6 t) if that is more, and never over F. So inflation fades out towards the edge of a network,
and a value that no analysis changes gets none.

b is the weight of the value's *band*, which is one level of one variable: the fourth power of the
band's mean t over the largest such mean, or its count of observations over the largest count,
whichever is more. The power is high because chance correlations alone lower a variance.

In the iterative filter, t is what the passes take from the window's start plus what the last one
takes from its end. The end alone would mislead: a wave turns one variable's variance into
another's, and the wrong one would be inflated.

`reduction` holds t, and `bands` each value's band. Both are (layers, points), and the last band is
for padding and land. `values` and `sums` are those of `inflation`. Other arrays of values are
padded like the rows.
"""

import math

from .inflation import AT_OBSERVATIONS, COUNTED
from .jit import Array, kernel

_MEMORY = 10  # cycles
_GIVEN_BACK = 0.6  # of its reduction: so much inflation any value can bear
_SHARPNESS = 4  # chance correlations alone give a band half the reduction of the observed ones
_ROUND_OFF = 1 - 1e-10  # a smaller reduction is none: shares are ratios of them


@kernel
def note_reduction(prior: Array, posterior: Array, reduction: Array) -> None:
    """Update the running mean `reduction` from the variances before and after an analysis."""
    width = prior.size // reduction.shape[0]
    for layer in range(reduction.shape[0]):
        for point in range(reduction.shape[1]):
            before, after = prior[layer * width + point], posterior[layer * width + point]
            now = math.log(before / after) if before * _ROUND_OFF > after > 0 else 0.0
            reduction[layer, point] += (now - reduction[layer, point]) / _MEMORY


@kernel
def after_passes(before: Array, after: Array, end: Array, prior: Array) -> None:
    """Set `prior` to the variance at a window's `end`, had that of its start not been lowered."""
    for i in range(prior.size):
        prior[i] = end[i] * before[i] / after[i] if after[i] > 0 else end[i]


@kernel
def most_reduced(reduction: Array, cells: Array, values: Array) -> None:
    """For each observation, the largest reduction at its point.

    With no `cells` it is the mean of all, weighted by themselves.
    """
    squares = added = 0.0
    for layer in range(0 if cells.size else reduction.shape[0]):
        for point in range(reduction.shape[1]):
            squares, added = squares + reduction[layer, point] ** 2, added + reduction[layer, point]
    anywhere = squares / added if added else 0.0
    for j in range(values.shape[1]):
        most = anywhere
        for layer in range(reduction.shape[0] if cells.size else 0):
            most = max(most, reduction[layer, cells[j]])
        values[AT_OBSERVATIONS, j] = most * values[COUNTED, j]


@kernel
def weigh_bands(
    reduction: Array, bands: Array, observed: Array, values: Array, totals: Array, weights: Array
) -> None:
    """Set each band's weight b, from 0 to 1.

    `observed` is the band of each observation, or empty if unknown. `totals` is scratch.
    """
    sizes, reductions, counts = totals[0], totals[1], totals[2]
    for band in range(weights.size):
        sizes[band] = reductions[band] = counts[band] = weights[band] = 0.0
    for layer in range(bands.shape[0]):
        for point in range(bands.shape[1]):
            sizes[bands[layer, point]] += 1
            reductions[bands[layer, point]] += reduction[layer, point]
    for j in range(observed.size):
        counts[observed[j]] += values[COUNTED, j]
    strongest = densest = 1e-300
    for band in range(weights.size - 1):
        reductions[band] /= sizes[band]
        strongest, densest = max(strongest, reductions[band]), max(densest, counts[band])
    for band in range(weights.size - 1):
        weights[band] = max((reductions[band] / strongest) ** _SHARPNESS, counts[band] / densest)


@kernel
def share_out(
    factor: Array, sums: Array, reduction: Array, bands: Array, weights: Array, out: Array
) -> None:
    """Set each value's factor from its point's `factor`, by the rule in the module's docstring."""
    for point in range(reduction.shape[1]):
        whole, observed = (
            math.log(factor[point]),
            sums[AT_OBSERVATIONS, point] / sums[COUNTED, point],
        )
        for layer in range(reduction.shape[0]):
            own, share = reduction[layer, point], weights[bands[layer, point]]
            if own < observed:
                share *= own / observed
            wanted = max(share * whole, _GIVEN_BACK * own)
            out[layer * factor.size + point] = math.exp(wanted) if wanted < whole else factor[point]


@kernel
def share_out_calmly(calm: Array, labels: Array, bands: Array, weights: Array, out: Array) -> None:
    """For a calm model: raise each variable's one factor to the power of each band's weight."""
    width = out.size // labels.shape[0]
    for layer in range(labels.shape[0]):
        for point in range(labels.shape[1]):
            whole = calm[labels[layer, point]]
            out[layer * width + point] = whole ** weights[bands[layer, point]] if whole > 1 else 1.0
