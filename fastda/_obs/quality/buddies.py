"""The buddy check, which finds gross errors by cross-validation against the neighbours.

An observation's residual z is its distance from a Kalman update by its neighbours alone, in units
of its expected size. Those are rescaled to the group's median if that differs beyond sampling
error. If a share p of the observations are gross errors, spread evenly over 12 units, one is
suspect where the Gaussian density of z is under p/12. That p is the share rejected so far, kept
between 0.1% and 5%. A suspect is kept if two of its six nearest stations agree with it.
"""

import numpy as np

from fastda_kernels.jit import Array

from .departures import Departures, scales

_FAR = 4.0  # expected residuals
# The share of gross errors is taken to lie between these, and their sizes to span so many errors.
_RAREST, _COMMONEST, _SPAN = 0.001, 0.05, 12.0
_WITNESSES, _AMONG = 2, 6  # so many of the nearest stations can support an observation
_ROUNDS, _AT_ONCE = 4, 2**18  # the second counts values of the members


def _predicted(
    own: Departures, innovation: Array, error: Array, rows: Array, counts: Array
) -> tuple[Array, Array]:
    """Return the analysis at `rows` from the neighbours in `counts`, and its residual's std."""
    mean, variance = np.empty((2, len(rows)))
    identity, size = np.eye(own.near.shape[1]), _AT_ONCE // own.near.shape[1] // own.root.shape[1]
    for first in range(0, len(rows), size + 1):
        some = slice(first, first + size + 1)
        near = own.near[rows[some]]
        precision = ((near >= 0) & counts[near]) / np.sqrt(error[near])
        others = own.root[near] * precision[..., None]
        across = others @ own.root[rows[some], :, None]
        weights = np.linalg.solve(others @ others.swapaxes(1, 2) + identity, across)[..., 0]
        mean[some] = (weights * precision * innovation[near]).sum(axis=1)
        variance[some] = own.variance[rows[some]] - (weights * across[..., 0]).sum(axis=1)
    return mean, np.sqrt(variance.clip(0) + error[rows])


def _limits(groups: Array, is_far: Array, past: Array) -> Array:
    """Return the residual beyond which a gross error is likelier than an ordinary one."""
    share = (past[0] + np.bincount(groups, is_far)[groups]) / (
        past[1] + np.bincount(groups)[groups]
    )
    return np.sqrt(-2 * np.log(share.clip(_RAREST, _COMMONEST) / _SPAN * np.sqrt(2 * np.pi)))


def rejected(own: Departures, innovation: Array, error: Array, past: Array) -> Array:
    """Mark the gross errors. `innovation` is bias-corrected, and `error` is a variance.

    `past` has, for each row, how many of its group were rejected before, and of how many.

    A gross error spoils the predictions around it, so each round rejects only the worst suspect in
    a neighbourhood. The tolerance is never under the observation's own error.
    """
    rows, kept = np.arange(len(innovation)), np.ones(len(innovation), bool)
    plain = abs(innovation) / np.sqrt(own.variance + error)
    scale = np.maximum(scales(plain, own.rows.group), 1)
    sound = plain < 2 * _FAR * scale  # a fill value must not enter the predictions
    is_far = plain > _FAR / 2 * scale
    for attempt in range(_ROUNDS):
        mean, size = _predicted(own, innovation, error, rows, kept & sound)
        residual = innovation[rows] - mean
        scale = scale if attempt else scales(residual / size, own.rows.group)
        surprise = np.zeros(len(kept))
        surprise[rows] = abs(residual) / np.maximum(scale[rows] * size, np.sqrt(error[rows]))
        if not attempt:
            limit = _limits(own.rows.group, surprise > _FAR, past)
        suspect = surprise[rows] > limit[rows]
        rows, mean, residual = rows[suspect], mean[suspect], residual[suspect]
        near = own.near[rows]
        # A neighbour agrees if it is at least half way from the prediction to the suspect. It also
        # agrees if it is two deviations from the background itself, and a third as far as the
        # suspect, as it would be beside the centre of a storm.
        agree = (innovation[near] - mean[:, None]) / residual[:, None] > 0.5
        agree |= is_far[near] & (
            3 * innovation[near] * innovation[rows, None] > innovation[rows, None] ** 2
        )
        agree = (agree & (near >= 0) & kept[near])[:, :_AMONG]
        is_alone = agree.sum(axis=1) < _WITNESSES
        surprise[rows[~is_alone]] = 0
        spoilers = surprise[near] * (near >= 0) * sound[near]
        is_worst = (
            (surprise[rows] >= spoilers.max(axis=1)) | ~sound[rows] | (attempt + 1 == _ROUNDS)
        )
        kept[rows[is_alone & is_worst]] = False
        if not (is_alone & is_worst).any() or not len(rows := rows[kept[rows]]):
            break
    return ~kept
