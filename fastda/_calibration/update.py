"""One step of ES-MDA: prepared once in observation space, then applied to any parameters.

With Y the perturbations of the predictions in units of the inflated errors, and C their covariance,
the gain is cov(x, Y W) W for W = (I + C)^(-1/2). Localization tapers each entry of cov(x, Y W) by
how far it stands above its sampling error. Each tenth of the members gets the gain of the others,
since a gain that was fitted to a member takes too much of its spread. That also cross-validates the
gain, and a parameter moves only as far as it is borne out.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastda_kernels.jit import Array

FEWEST_TO_LOCALIZE = 3
_FOLDS = 10
_SQUARED_UP_TO = 1e9  # total variance; beyond it, a Gram matrix would round off the errors' 1
_CANDIDATES = 20  # observations for each direction, among which the pivots are sought


class _Fold(NamedTuple):
    members: Array | slice  # those that it updates
    whitened: Array  # (directions, all members): times the parameters, it gives the covariances
    innovations: Array  # (its members, directions)
    chance: Array  # (directions, 1): the covariances' sampling variance, for a residual of 1


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """The squared singular values that are not zero, and the right singular vectors as columns."""
    if np.vdot(rows, rows) > _SQUARED_UP_TO:
        _, values, axes = np.linalg.svd(rows, full_matrices=False)
        kept = values > 1e-13 * values[0]
        return values[kept] ** 2, axes[kept].T
    is_wide = rows.shape[1] > len(rows)
    squares, axes = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    kept = squares > 1e-13 * squares.max(initial=0)
    squares, axes = squares[kept], axes[:, kept]
    return squares, rows.T @ (axes / np.sqrt(squares)) if is_wide else axes


def _perturbations(rows: Array) -> Array:
    """Scaled so that their products are covariances. What all rows share gives exact zeros."""
    found = rows - rows[0]
    found -= found.mean(axis=0)
    found /= np.sqrt(len(rows) - 1)
    return found


def _local_basis(squares: Array, axes: Array) -> Array:
    """The same space, with each direction as near as it can be to one observation.

    Few parameters are correlated with such a direction, whereas all are with a principal one.
    """
    count, rank = axes.shape
    if rank == count:
        return np.eye(count)
    step = -(-count // (_CANDIDATES * rank))
    # A fixed stride could fall on one kind of observation alone, so take the strongest of each run.
    weighted = axes * np.sqrt(squares / (1 + squares))
    strength = np.pad(np.einsum("ij,ij->i", weighted, weighted), (0, -count % step))
    weighted = weighted[strength.reshape(-1, step).argmax(axis=1) + np.arange(0, count, step)].T
    pivots = scipy.linalg.qr(weighted, mode="r", pivoting=True, check_finite=False)[1][:rank]
    left, _, right = np.linalg.svd(weighted[:, pivots])
    return axes @ (left @ right)


class Update:
    """One ES-MDA update, from the members' scaled `innovations` and this step's `inflation`."""

    def __init__(
        self, innovations: Array, inflation: float, localized: bool, rng: np.random.Generator
    ) -> None:
        count, scale = len(innovations), inflation**-0.5
        predicted = _perturbations(innovations)
        predicted *= -scale
        squares, axes = _principal_axes(predicted)
        self._localized, self._folds = localized, list[_Fold]()
        if not len(squares):
            return
        basis = _local_basis(squares, axes) if localized else axes
        predicted, noise = predicted @ basis, rng.standard_normal(innovations.shape) @ basis
        perturbed = scale * (innovations @ basis) + noise - noise.mean(axis=0)
        if not localized:
            root = np.sqrt(1 + squares)
            whitened = (predicted / root).T / np.sqrt(count - 1)
            self._folds.append(_Fold(slice(None), whitened, perturbed / root, np.empty(0)))
            return
        for members in np.array_split(rng.permutation(count), min(_FOLDS, count)):
            self._folds.append(_from_the_others(members, predicted * np.sqrt(count - 1), perturbed))

    @property
    def is_idle(self) -> bool:
        """Whether all members predict the same."""
        return not self._folds

    def increments(self, perturbations: Array) -> Array:
        """The increments for (members, parameters) perturbations whose size is about 1."""
        found = np.zeros_like(perturbations)
        total = np.einsum("ij,ij->j", perturbations, perturbations)
        for fold in self._folds:
            covariances = fold.whitened @ perturbations
            if self._localized:
                own = perturbations[fold.members]
                others = len(perturbations) - len(own)
                spread = total - np.einsum("ij,ij->j", own, own) - own.sum(axis=0) ** 2 / others
                squared = covariances * covariances
                residual = np.maximum(spread / (others - 1) - squared.sum(axis=0), 1e-30)
                covariances *= squared
                squared += fold.chance * residual
                covariances /= squared
            found[fold.members] = fold.innovations @ covariances
        return found * _trusted_share(found, perturbations) if self._localized else found


def _trusted_share(increments: Array, perturbations: Array) -> Array:
    """For each parameter, the share of its increments that leaves the least spread.

    That is 1 for the true gain. For a gain that is all chance it is about 0, since no member had a
    part in its own.
    """
    centred = increments - increments.mean(axis=0)
    size = np.maximum(np.einsum("ij,ij->j", centred, centred), 1e-300)
    return np.clip(-np.einsum("ij,ij->j", centred, perturbations) / size, 0, 1)


def _from_the_others(members: Array, predicted: Array, innovations: Array) -> _Fold:
    """The fold that updates these `members` with the gain estimated from all the others."""
    others = np.delete(np.arange(len(predicted)), members)
    theirs, freedom = _perturbations(predicted[others]), len(others) - 1
    squares, axes = _principal_axes(theirs)
    whitening = (axes / np.sqrt(1 + squares)) @ axes.T
    whitened = np.zeros(predicted.shape[::-1])
    whitened[:, others] = whitening @ theirs.T
    # The degrees of freedom that the regression on the predictions leaves to its residual.
    left = max(freedom - len(squares), 0) + (1 / (1 + squares)).sum()
    chance = np.maximum(np.einsum("ij,ij->i", whitened, whitened)[:, None] / left, 1e-200)
    return _Fold(members, whitened / np.sqrt(freedom), innovations[members] @ whitening, chance)
