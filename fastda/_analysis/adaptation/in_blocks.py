"""Adaptive inflation for a state that is analysed in blocks, by the rules of `Inflator`.

A *band* is one level of one variable. A first pass adds up each band's `totals`. From those and the
innovations, `Settling.settle` decides all that holds for a whole band. Each block then needs only
that, and what has been `learnt` of its own values: an array of (`FIELDS`, layers, points), with NaN
for the means of a value that has had no analysis yet.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastda_kernels import calm, ceiling, constraint
from fastda_kernels import inflation as kernels
from fastda_kernels.inflation import BY_ANALYSIS, BY_MODEL, CENTRE, COUNT, SPREAD, STRUCTURE
from fastda_kernels.jit import Array

from ..config import Adaptation
from ..context import Context
from ..view import Sight

LOG_INFLATION, MEANS, REDUCTION, CLIMATE, FIELDS = 0, slice(1, 3), 3, slice(4, 7), 7
# After the moments: the sums of the reductions, and of the ceilings as they are and would become.
_REDUCED, _CEILINGS, _LEARNT_CEILINGS, _TOTALS = range(kernels.MOMENTS, kernels.MOMENTS + 4)
_NONE = np.empty(0, np.int64)


def without_a_past(layers: int, points: int) -> Array:
    """A `learnt` array for values that have had no analysis yet."""
    learnt = np.zeros((FIELDS, layers, points))
    learnt[MEANS] = np.nan
    return learnt


def forget(learnt: Array, where: Array) -> None:
    np.copyto(learnt, without_a_past(1, 1), where=where)


def of_points(values: Array) -> Array:
    """The log inflation, which a point's values share unless they are new or dry and have 0."""
    return values.max(axis=0, initial=0) + values.min(axis=0, initial=0)


def _begin(learnt: Array, moments: Array) -> None:
    """Start new values' records from their mean and variance, which are in `moments`.

    Otherwise the model would seem to have moved them from 0.
    """
    if (new := np.isnan(learnt[MEANS.start])).any():
        np.copyto(learnt[MEANS], moments[0], where=new)
        np.copyto(learnt[CLIMATE][:2], moments[::-1], where=new)


def _learn_climate(
    climate: Array, moments: Array, bands: Array, cycles: Array, learns: Array
) -> Array:
    """Update `climate` and return its ceilings. `cycles` and `learns` are by band."""
    moved = np.zeros((kernels.MOMENTS, len(cycles)))
    moved[BY_MODEL], layout = learns, (moments.reshape(2, -1), bands.shape[1], bands)
    ceiling.learn_climate(*layout, moved, True, np.array([cycles, cycles]), climate)
    return np.maximum(climate[0], climate[2])


def totals(learnt: Array, moments: Array, bands: Array, cycles: Array) -> Array:
    """One block's sums, with a column for each band. `cycles` has one more, for padding."""
    _begin(learnt, moments)
    found, climate = np.empty((_TOTALS, len(cycles))), learnt[CLIMATE]
    layout = moments.reshape(2, -1), bands.shape[1], bands
    kernels.measure(*layout, learnt[MEANS].copy(), found[: kernels.MOMENTS])
    later = _learn_climate(climate.copy(), moments, bands, cycles, np.ones(len(cycles)))
    for row, own in enumerate([learnt[REDUCTION], np.maximum(climate[0], climate[2]), later]):
        found[_REDUCED + row] = np.bincount(bands.ravel(), own.ravel(), len(cycles))
    return np.where(found[COUNT] > 0, found, 0)[:, :-1]


def merged(parts: Array, groups: Array, count: int) -> Array:
    """Combine the columns of totals into `count` groups."""

    def added(values: Array) -> Array:
        return np.bincount(groups, values, count)

    found = np.array([added(row) for row in parts])
    with np.errstate(invalid="ignore"):
        for row in (CENTRE, SPREAD):
            found[row] = added(parts[COUNT] * np.nan_to_num(parts[row])) / found[COUNT]
        apart = np.nan_to_num(parts[STRUCTURE] + (parts[CENTRE] - found[CENTRE, groups]) ** 2)
        found[STRUCTURE] = added(parts[COUNT] * apart) / found[COUNT]
    return found


class Inflation(NamedTuple):
    """What all blocks share. Its arrays have a value for each band, and a last one for padding."""

    members: int
    exposure: float
    rules: tuple[float, float, float]
    amplification: float
    weights: Array
    calm: Array
    least: Array  # the lowest ceiling
    cycles: Array
    learns: Array

    def factors(self, sums: Array, learnt: Array, moments: Array, bands: Array) -> Array:
        """The factor on each value's variance, from the `sums` at its point. Updates `learnt`."""
        _begin(learnt, moments)
        own, wanted = of_points(learnt[LOG_INFLATION]), np.empty(bands.shape)
        factor, given = np.empty(len(own)), (self.members, self.exposure)
        kernels.propose(*given, sums, sums, _NONE, factor, own)
        kernels.settle(*given, sums, self.rules, factor, own)
        constraint.share_out(factor, sums, learnt[REDUCTION], bands, self.weights, wanted.ravel())
        learnt[LOG_INFLATION], learnt[MEANS.start] = own, moments[0]
        most = _learn_climate(learnt[CLIMATE], moments, bands, self.cycles, self.learns)
        with np.errstate(all="ignore"):
            wanted = np.minimum(
                wanted, np.fmax(np.maximum(most, self.least[bands]) / moments[1], 1)
            )
        if self.amplification == 1:
            return wanted
        flat = np.where(sums[kernels.COUNTED, : len(own)] > 0, self.calm[bands], 1)
        return flat + self.amplification * (wanted - flat)


def note_posterior(learnt: Array, prior: Array, moments: Array) -> None:
    """`prior` is the inflated variance, and `moments` are the posterior's."""
    learnt[MEANS.start + 1] = moments[0]
    constraint.note_reduction(prior.ravel(), moments[1].ravel(), learnt[REDUCTION])


class Settling:
    """Decides once what holds for all blocks. `variables` gives the variable of each band."""

    def __init__(self, options: Adaptation, context: Context, variables: Array) -> None:
        self._rules = options.rate, options.most, options.guard or math.inf
        self._count, self._recall = int(variables[-1]) + 1, context.recall
        self._variables = np.append(variables, self._count)
        self._history = context.recall("amplification", (calm.ROWS, self._count))
        self._cycles = context.recall("climate_cycles", (2, self._count + 1))

    @property
    def cycles(self) -> Array:
        """For each band, how many cycles its climate has been learnt from."""
        return self._cycles[0, self._variables]

    def note_noise(self, variances: Array) -> None:
        self._history[calm.NOISE] += variances

    def note_posterior(self, variances: Array) -> None:
        """Record the mean analysis variance of each variable."""
        rows, labels = np.array([variances] * 2), np.arange(self._count, dtype=np.int32)[None]
        moments, means = np.ones((kernels.MOMENTS, self._count)), np.empty((2, *labels.shape))
        calm.note_posterior(rows, self._count, labels, moments, self._history, means)

    def settle(
        self,
        sight: Sight,
        by_band: Array,
        observed: Array,
        nearest: Array,
        pool: Callable[[Array], Array],
    ) -> tuple[Inflation, Array]:
        """The `Inflation`, and the values at the observations whose sums its `factors` need.

        `by_band` has the totals. For each column of the sight, `observed` is the band of its
        nearest value, and `nearest` the log inflation and the largest reduction at that point.
        `pool` sums rows of values around those points.
        """
        members, sizes = sight.members, np.maximum(by_band[COUNT], 1)
        exposure = 1 / (1 + (members / by_band[COUNT].sum()) ** 2)
        values = np.zeros((kernels.AFTER.stop, len(observed)))
        kernels.collect(sight.seen, values)
        own, factor = np.arange(len(observed)), np.empty(len(observed))
        kernels.propose(members, exposure, values, pool(values), own, factor, nearest[0].copy())
        values[kernels.AT_OBSERVATIONS] = nearest[1] * values[kernels.COUNTED]

        count, each = len(sizes), np.arange(len(sizes), dtype=np.int32)[None]
        weights, least, scratch = np.empty(count), np.empty(count), np.empty((3, count))
        reductions = (by_band[_REDUCED] / sizes)[None]
        constraint.weigh_bands(reductions, each, observed, values, scratch, weights)
        ceiling.allow_misfit(sight.seen, observed, scratch, least)

        moments = merged(by_band, self._variables, self._count + 1)[: kernels.MOMENTS]
        share, cycles = calm.amplification(moments, self._history), self.cycles
        learns = (share > 0.5) & (moments[BY_MODEL] > moments[BY_ANALYSIS]) | (self._cycles[0] == 0)
        self._cycles[0] += learns
        learns = learns[self._variables]
        usual = np.where(learns, by_band[_LEARNT_CEILINGS], by_band[_CEILINGS]) / sizes
        flat = self._calm(sight, moments, self._variables[observed])[self._variables].clip(1)
        each_band = weights, flat**weights, np.maximum(least, usual), cycles, learns
        return Inflation(members, exposure, self._rules, share, *each_band), values

    def _calm(self, sight: Sight, moments: Array, labels: Array) -> Array:
        found, most = np.ones((2, self._count + 1))
        sums = np.empty((4, self._count + 1))
        ceiling.allow_misfit(sight.seen, labels, sums, most)
        ceiling.of_variables(moments, self._recall("first_variance", (self._count,)), most)
        calm.factors(moments, sight.seen, labels, self._rules[:2], most, sums, found, self._history)
        return found
