"""Estimating a factor f on the stated observation error variance r of each group.

The innovation variance is the background's plus the observations'. Two things tell them apart:
background errors last from one analysis to the next, and neighbours share them.

Let d be a bias-corrected innovation, a the analysis residual, and x the observed ensemble. Sums run
over a variable, type and level, with each observation weighted by the inverse square of its
innovation variance, and they forget by `kept_share`. Three estimates of f are averaged by their
inverse variances. Besides sampling error, each variance has a term for what the method assumes.

1. Hollingsworth and Lönnberg: for each observation and its four nearest,
   E(dᵢ ± dⱼ)² = f (rᵢ + rⱼ) + α var(xᵢ ± xⱼ), which is a regression for f and α. Its uncertainty
   includes half of the background's part in the differences.
2. Desroziers: E(a d)/r. This holds only if the spread is right, so its uncertainty includes all of
   the background variance.
3. Desroziers minus c = E(a′ d)/E(s′ r), where a′ is the station's last residual and s′ was the
   observation error's share of its innovation variance. With the right gain, innovations are white
   and c = 0, whatever the model. Its uncertainty includes c²/2f for the linearization. Its sampling
   error is divided by how much of the members' perturbations lasts a cycle, so it has no weight if
   nothing does. A station's uncorrected bias is left out of c.

A positive c is background error that the ensemble lacks, so it also lowers the weight of the first
two. The logarithm of f has a heavy-tailed prior: about 0 ± 0.5 for a type, and about the type's
value ± 0.2 for a level.
"""

from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .departures import Departures, numbered, scales
from .learnt import MEMBERS_KEPT, OF_LAGS, OF_PAIRS, LearntOfObservations, kept_share, sums

_PAIRS = 4  # the nearest neighbours that each observation is paired with
# The prior precisions of log f: for a type about 0, and for a level about its type's.
_OF_THE_STATED, _OF_A_LEVEL = 4.0, 25.0
_KNOWN_TO = 0.5  # the relative uncertainty of the background's part in an estimate
_GROSS = 10.0  # expected innovations, beyond which an observation is left out
_COARSE, _FINE = np.linspace(-40, 40, 321), np.linspace(-0.25, 0.25, 251)


class Sample(NamedTuple):
    """`innovation` is without the bias, `stated` a variance, and `counts` marks the rows to use."""

    own: Departures
    groups: Array
    innovation: Array
    stated: Array
    counts: Array


def _weighed(sample: Sample, factor: Array) -> tuple[Sample, Array]:
    """Leave out gross errors, and return each group's actual over expected innovation variance."""
    surprise = sample.innovation / np.sqrt(sample.own.variance + factor * sample.stated)
    scale = scales(surprise, sample.groups)
    return sample._replace(counts=sample.counts & (abs(surprise) < _GROSS * scale)), scale**2


def _pair_sums(sample: Sample, factor: Array, scale: Array, count: int) -> Array:
    """Return the normal equations for f and for α, the scale on the ensemble's variances.

    Each half of the members is the instrumental variable for the other, since their sampling noise
    would otherwise shrink α.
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
    """Solve the normal equations for f and its variance, with a prior of 1 ± 1 on α."""
    a, b, y, c, d, z, unshared, weight = pairs
    d, z = d + 1, z + 1
    precision, scale = a - b * c / d, (a * z - c * y) / (a * d - b * c)
    doubt = _KNOWN_TO * scale.clip(0) * unshared / weight
    return (y - b * z / d) / precision, 1 / precision + doubt**2


def _estimates(records: Array, factor: Array) -> list[tuple[Array, Array]]:
    """Return the module's three estimates of f, each with its variance."""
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
    """Return the likeliest f. `sure` is the precision of the `prior`'s logarithm."""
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
    """Estimate each level's f, shrunk to that of its variable and type while it has few data."""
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
    """Return this analysis's sums over pairs of neighbours."""
    factor = learnt.groups["factor"][sample.groups]
    sample, scale = _weighed(sample, factor)
    return _pair_sums(sample, factor, scale, len(learnt.groups))


def settle_the_new(learnt: LearntOfObservations, sample: Sample) -> None:
    """Give each new group a first f, from the neighbouring innovations of this analysis."""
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
    """Update f. `residual` is O−A, and `offset` is each station's uncorrected bias."""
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
