"""A factor on the stated error variance of each group of observations. docs/method.md derives it.

The innovations' variance is the background's and the observations' together. Two things tell them
apart: the background's errors last from one analysis to the next, and neighbours share them.
"""

from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .departures import Departures, numbered, scales
from .learnt import MEMBERS_KEPT, OF_LAGS, OF_PAIRS, LearntOfObservations, kept_share, sums

_PAIRS = 4  # of each row, with its nearest
# As precisions of the factor's logarithm: of what was stated, and of a level about its type.
_OF_THE_STATED, _OF_A_LEVEL = 4.0, 25.0
_KNOWN_TO = 0.5  # of the background's part in an estimate
_WILD = 10.0  # expected innovations, beyond which a row says nothing of the others
_COARSE, _FINE = np.linspace(-40, 40, 321), np.linspace(-0.25, 0.25, 251)


class Sample(NamedTuple):
    """`innovation` is without the bias, `stated` a variance, and `counts` marks the rows to use."""

    own: Departures
    groups: Array
    innovation: Array
    stated: Array
    counts: Array


def _weighed(sample: Sample, factor: Array) -> tuple[Sample, Array]:
    """Without the wild rows; and by how much each group's variance is not as expected."""
    surprise = sample.innovation / np.sqrt(sample.own.variance + factor * sample.stated)
    scale = scales(surprise, sample.groups)
    return sample._replace(counts=sample.counts & (abs(surprise) < _WILD * scale)), scale**2


def _pair_sums(sample: Sample, factor: Array, scale: Array, count: int) -> Array:
    """Normal equations for the factor and for a scale on the ensemble's variances.

    The squares of the sum and of the difference of two innovations are each the two errors' and
    the members'. Each half of the members is the instrument for the other, whose noise it lacks.
    """
    own, groups, innovation, stated, counts = sample
    near = own.near[:, :_PAIRS]
    one, place = np.nonzero((near >= 0) & counts[near] & counts[:, None])
    other, members, found = near[one, place], own.root.shape[1], np.zeros((len(OF_PAIRS), count))
    if members < 4 or not len(one):
        return found
    alike, error = groups[one] == groups[other], factor * stated
    of_errors, known = stated[one] + alike * stated[other], ~alike * error[other]
    halves = []
    for half in (own.root[:, ::2], own.root[:, 1::2]):
        half = half - half.mean(axis=1, keepdims=True)
        half *= np.sqrt((members - 1) / (half.shape[1] - 1))
        variance = np.einsum("ik,ik->i", half, half)
        shared = np.array([np.einsum("ik,ik->i", half, half[each]) for each in near.T])[place, one]
        halves.append(variance[one] + variance[other] + np.outer([-2, 2], shared))
    squares = np.square(innovation[one] + np.outer([-1, 1], innovation[other])) - known
    for instrument, predicted in (halves, halves[::-1]):
        # A row is in some 2 × _PAIRS pairs, and each pair is counted for both halves.
        weight = (scale[one] * (error[one] + error[other] + instrument)) ** -2 / (8 * _PAIRS)
        each = [
            (a * weight * b).sum(axis=0)
            for a in (of_errors, instrument)
            for b in (of_errors, predicted, squares)
        ]
        each += [weight[0] * of_errors * predicted[0], weight[0] * of_errors**2]
        found += sums(groups[one], count, each)
    return found


def _from_pairs(pairs: Array) -> tuple[Array, Array]:
    """The factor, and its variance. Before these sums, the scale is 1, give or take as much."""
    a, b, y, c, d, z, unshared, weight = pairs
    d, z = d + 1, z + 1
    precision, scale = a - b * c / d, (a * z - c * y) / (a * d - b * c)
    doubt = _KNOWN_TO * scale.clip(0) * unshared / weight
    return (y - b * z / d) / precision, 1 / precision + doubt**2


def _estimates(records: Array, factor: Array) -> list[tuple[Array, Array]]:
    """The same thrice: from pairs, by Desroziers, and that less what the last residuals foretold.

    What they foretold is an error of the background that the ensemble lacks, which the first two
    may take for the observations'. Desroziers' also holds only if the spread is right.
    """
    pairs, lags = np.split(records, [len(OF_PAIRS)])
    weight, desroziers, total, lag_weight, lag, memory, spread, precision = lags
    usual, total, foretold = desroziers / weight, total / weight, lag / lag_weight
    chance, lasting = 2 * (usual / total) ** 2 / weight, (memory / spread).clip(0, 1)
    missed, (nugget, variance) = (
        np.fmax(foretold**2 - 1 / precision, 0) * (lag > 0),
        _from_pairs(pairs),
    )
    second_order = _KNOWN_TO * foretold**2 / usual
    return [
        (nugget, variance + missed),
        (usual, chance + missed + (total - np.minimum(usual, factor)) ** 2),
        (usual - foretold, chance + 1 / (precision * lasting**2) + second_order**2),
    ]


def _estimate(records: Array, factor: Array, prior: Array, sure: float) -> Array:
    """The likeliest, from these sums and from a `prior` whose logarithm has heavy tails."""
    with np.errstate(all="ignore"):
        each, variances = np.array(_estimates(records, factor)).swapaxes(0, 1)
        weights = np.where(np.isfinite(each) & (variances > 0), 1 / variances, 0)
        precision = weights.sum(axis=0)[:, None]
        found = np.nan_to_num(np.nansum(each * weights, axis=0)[:, None] / precision)
        steps = np.nan_to_num(np.log(found.clip(0) / prior[:, None]), neginf=0)

    def best(steps: Array) -> Array:
        misfit = precision * (prior[:, None] * np.exp(steps) - found) ** 2
        return np.take_along_axis(steps, (misfit + sure * np.log1p(steps**2)).argmin(1)[:, None], 1)

    roughly = best(np.hstack([np.tile(_COARSE, (len(prior), 1)), steps]))
    return prior * np.exp(best(roughly + _FINE)[:, 0])


def _factors(learnt: LearntOfObservations, records: Array) -> Array:
    """Each level's leans on that of its variable and type, until it has rows enough."""
    types, factor = numbered([own[:2] for own in learnt.labels]), learnt.groups["factor"]
    count, levels = types.max() + 1, np.bincount(types)
    usual = np.exp(np.bincount(types, np.log(factor)) / levels)
    whole = _estimate(sums(types, count, records), usual, np.ones(count), _OF_THE_STATED)[types]
    if count == len(types):
        return whole
    return np.where(levels[types] > 1, _estimate(records, factor, whole, _OF_A_LEVEL), whole)


def _stored(learnt: LearntOfObservations) -> Array:
    return np.array([learnt.groups[name] for name in (*OF_PAIRS, *OF_LAGS)])


def of_neighbours(learnt: LearntOfObservations, sample: Sample) -> Array:
    """This analysis's sums for pairs."""
    factor = learnt.groups["factor"][sample.groups]
    sample, scale = _weighed(sample, factor)
    return _pair_sums(sample, factor, scale, len(learnt.groups))


def settle_the_new(learnt: LearntOfObservations, sample: Sample) -> None:
    """A group that is new starts from its neighbouring innovations in this very analysis."""
    is_new = learnt.groups["analyses"] == 0
    for _ in range(2 * is_new[sample.groups].any()):  # the weights need a first guess
        records = _stored(learnt)
        records[: len(OF_PAIRS)] += of_neighbours(learnt, sample)
        learnt.groups["factor"][is_new] = _factors(learnt, records)[is_new]


def learn(
    learnt: LearntOfObservations,
    sample: Sample,
    pairs: Array,
    stations: Array,
    residual: Array,
    offset: Array,
) -> None:
    """`residual` is the analysis's. `offset` is what may yet be a station's bias."""
    factor, count = learnt.groups["factor"][sample.groups], len(learnt.groups)
    sample, scale = _weighed(sample, factor)
    own, groups, innovation, stated, counts = sample
    expected, last = own.variance / stated + factor, learnt.stations[stations]
    weight, members = counts / (scale * expected) ** 2, np.zeros((len(groups), MEMBERS_KEPT))
    members[:, : own.root.shape[1]] = own.root
    has_moved = (abs(np.column_stack([last["x"], last["y"]]) - own.rows.places) > 0).any(axis=1)
    again = weight * ~has_moved * (last["share"] > 0)
    lagged = (
        *(weight, weight * residual * innovation / stated, weight * innovation**2 / stated),
        *(again * last["share"], again * last["residual"] * (innovation - offset) / stated),
        *(again * (last["members"] * x).sum(axis=1) / stated for x in (members, last["members"])),
        again,
    )
    new = np.vstack([pairs, sums(groups, count, lagged)])
    is_there = np.bincount(groups, counts, count) > 0
    records = np.where(is_there, kept_share(learnt.groups["analyses"]), 1) * _stored(learnt) + new
    for name, column in zip((*OF_PAIRS, *OF_LAGS), records):
        learnt.groups[name] = column
    learnt.groups["analyses"] += is_there
    learnt.groups["factor"] = _factors(learnt, records)
    kept = {"residual": residual - offset, "share": counts * factor / expected, "members": members}
    for name, column in kept.items():
        learnt.stations[name][stations] = column
