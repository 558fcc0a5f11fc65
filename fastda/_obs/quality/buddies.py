"""The buddy check: each row against what the background and its neighbours say of it."""

import numpy as np

from fastda_kernels.jit import Array

from .departures import Departures, scales

_FAR = 4.0  # expected residuals
# The share of gross errors is taken to lie between these, and their sizes to span so many errors.
_RAREST, _COMMONEST, _SPAN = 0.001, 0.05, 12.0
_WITNESSES, _AMONG = 2, 6  # so many of the nearest stations can vouch for a row
_ROUNDS, _AT_ONCE = 4, 2**18  # the second counts values of the members


def _predicted(
    own: Departures, innovation: Array, error: Array, rows: Array, counts: Array
) -> tuple[Array, Array]:
    """The analysis at these rows from their neighbours that count, and its residual's deviation."""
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
    """Where a gross error becomes likelier than an ordinary one, at each group's share of them."""
    share = (past[0] + np.bincount(groups, is_far)[groups]) / (
        past[1] + np.bincount(groups)[groups]
    )
    return np.sqrt(-2 * np.log(share.clip(_RAREST, _COMMONEST) / _SPAN * np.sqrt(2 * np.pi)))


def rejected(own: Departures, innovation: Array, error: Array, past: Array) -> Array:
    """`innovation` is without the bias, and `error` is a variance.

    `past` has for each row how many of its group were rejected before, and of how many.

    A wild value spoils what is predicted around it, so only the worst in a neighbourhood goes at
    a time. The tolerance follows a type's typical residual, and is never under the row's own error.
    """
    rows, kept = np.arange(len(innovation)), np.ones(len(innovation), bool)
    plain = abs(innovation) / np.sqrt(own.variance + error)
    scale = np.maximum(scales(plain, own.rows.group), 1)
    sound = plain < 2 * _FAR * scale  # a fill value must not take the scale with it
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
        # A witness is half way from the prediction to the row. Or it contradicts the background
        # too, by a third as much, as it would beside the centre of a storm.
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
