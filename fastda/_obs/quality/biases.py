"""Bias correction, with a bias for each observation type and for each station within its type.

A mean innovation is the observation's bias plus the model's. So a station is anchored on its
neighbours, and a type on the trusted types.

Each station has a running mean m of its innovations, clipped at three standard deviations, and the
variance v of that mean. With e = m minus its anchor, the bias is e · max(0, 1 − 2.5² v/e²). The
anchor is the median of m over the station's group. It is instead the median over 12 neighbours,
taken twice, if that makes the typical |e| 1.5 times smaller. A type's mean is that of its
innovations minus those of the four nearest trusted observations, and is shrunk in the same way.
"""

from collections.abc import Sequence

import numpy as np

from fastda_kernels.jit import Array

from .. import stations as names
from .departures import NEIGHBOURS, Departures, medians, nearest, neighbours, robust_size, sets_of
from .learnt import OF_A_BIAS, LearntOfObservations, kept_share

_BEYOND_CHANCE, _CLIPPED_AT = 2.5, 3.0  # deviations
_CLEARLY_BETTER = 1.5
_ANCHORS = 4  # the trusted observations that each other one is compared with


def _shrunk(estimate: Array, variance: Array) -> Array:
    """Shrink by the non-negative garrote: to 0 within sampling error, and hardly far beyond it."""
    surprise = estimate**2 / variance / _BEYOND_CHANCE**2
    return estimate * (1 - 1 / np.maximum(surprise, 1))


def _add(records: Array, which: Array, mean: Array, variance: Array) -> None:
    """Add one analysis's mean innovation to the running means of the records `which`.

    These forget twice as fast as the sums for the errors, because the background absorbs much of a
    bias until it is corrected.
    """
    own = records[which]
    weight = kept_share(own["means"]) ** 2 * own["weight"] + 1 / variance
    share = 1 / (variance * weight)
    records["mean"][which] += share * (mean - own["mean"])
    records["variance"][which] = (1 - share) ** 2 * own["variance"] + share**2 * variance
    records["weight"][which], records["means"][which] = weight, own["means"] + 1


def _anchors(own: Departures, groups: Array, means: Array) -> Array:
    """Estimate the model's bias: the group's median, or the neighbours' if that fits better."""
    near = own.near
    if len(np.unique(groups)) > len(np.unique(own.field)):
        near = neighbours(own.points, own.periods, groups, own.rows.stations)
    local = medians(np.where(near < 0, np.nan, means[near]))
    found = medians(np.where(near < 0, np.nan, local[near]))  # which smooths a chance majority away
    for rows in sets_of(groups):
        whole = np.median(means[rows])
        misses = (np.median(abs(means[rows] - one)) for one in (whole, found[rows]))
        if not next(misses) > _CLEARLY_BETTER * next(misses):
            found[rows] = whole
    return found


def _clipped(groups: Array, gaps: Array, expected: Array) -> tuple[Array, Array]:
    """Clip the gaps, and return them with their standard deviations.

    Those exceed `expected` where most of a group's gaps do.
    """
    size = expected.copy()
    for rows in sets_of(groups):
        centre = np.median(gaps[rows]) if len(rows) > 2 else 0
        if len(rows) > 2:
            size[rows] *= max(1, robust_size((gaps[rows] - centre) / expected[rows]))
        reach = _CLIPPED_AT * size[rows]
        gaps[rows] = centre + (gaps[rows] - centre).clip(-reach, reach)
    return gaps, size


def learn(
    learnt: LearntOfObservations,
    own: Departures,
    records: tuple[Array, Array],
    error: Array,
    trusted: Sequence[str],
) -> None:
    """Update the biases. `records` index each row's group and station; `error` is a variance.

    Rejected observations count too, but clipped, since a large bias could not be learnt otherwise.
    """
    groups, stations = records
    before = learnt.stations[stations]
    known = np.where(before["means"] > 0, before["mean"], learnt.groups["bias"][groups])
    gaps, size = _clipped(groups, own.innovation - known, np.sqrt(own.variance + error))
    # Where the filter has diverged, a station's innovations scatter more than the spread says.
    # So an observation's variance is at least its station's own scatter.
    share = 1 - kept_share(before["means"]) ** 3
    learnt.stations["scatter"][stations] += share * (gaps**2 - before["scatter"])
    size = np.maximum(size, np.sqrt(before["scatter"]))
    # Background errors persist, so the precision is scaled by the observation's share of variance.
    clipped, precision = known + gaps, error / (own.variance + error) / size**2
    each, lines = np.unique(stations, return_inverse=True)
    added = np.bincount(lines, precision)
    mean = np.bincount(lines, precision * clipped) / added
    _add(learnt.stations, each, mean, np.bincount(lines) / added)
    is_trusted = names.are_of_types([one.obs_type for one in learnt.labels], trusted)
    now = learnt.stations[stations]
    anomaly = now["mean"] - _anchors(own, groups, now["mean"])
    learnt.stations["anomaly"][stations] = anomaly = (
        anomaly * ~is_trusted[groups] * (now["means"] > 1)
    )
    learnt.stations["bias"][stations] = bias = _shrunk(anomaly, now["variance"])
    _learn_of_types(learnt, own, groups, clipped - bias, precision, is_trusted)


def _learn_of_types(
    learnt: LearntOfObservations,
    own: Departures,
    groups: Array,
    innovation: Array,
    precision: Array,
    is_trusted: Array,
) -> None:
    """Update the types' biases. If none is trusted, the most numerous one is the anchor."""
    for rows in sets_of(own.field):
        label = learnt.labels[groups[rows[0]]]
        rivals = np.flatnonzero([(one[0], one[2]) == (label[0], label[2]) for one in learnt.labels])
        chosen = rivals[is_trusted[rivals]]
        chosen = chosen if len(chosen) else rivals[[learnt.groups["rows"][rivals].argmax()]]
        for name in OF_A_BIAS:
            learnt.groups[name][chosen] = 0
        anchors = rows[np.isin(groups[rows], chosen)]
        for group in np.setdiff1d(groups[rows], chosen).tolist() if len(anchors) else ():
            ours = rows[groups[rows] == group]
            near = nearest(
                own.points[anchors], own.points[ours], own.periods, min(_ANCHORS, len(anchors))
            )
            shares = np.bincount(near.ravel(), minlength=len(anchors)) / near.size
            gaps = innovation[ours] - innovation[anchors][near].mean(axis=1)
            # Neighbours share the background's error, and enough of them show what is left.
            each = gaps.var(ddof=1) if len(ours) > NEIGHBOURS else (1 / precision[ours]).mean()
            variance = max(each, 1e-300) * (1 / len(ours) + shares @ shares)
            _add(learnt.groups, np.array([group]), gaps.mean(), variance)
            record = learnt.groups[[group]]
            learnt.groups["bias"][[group]] = _shrunk(record["mean"], record["variance"])
