"""Mixing the members by a uniformly random rotation that keeps their mean and covariance.

The rotation is Stewart's (1980). Above 64 members its matrix is not formed, and LAPACK does the
work.
"""

import math
from collections.abc import Callable

import numpy as np

from fastda_kernels.transform import random_reflectors, random_rotation

from ..context import Context
from ..workspace import Workspace

_MOST_FOR_A_MATRIX = 64  # members; making the matrix costs their cube


def bind_rotation(
    work: Workspace, context: Context, repeatable: bool = False
) -> Callable[[], None]:
    """If `repeatable`, the same random numbers give the same rotation of any ensemble."""
    if work.members <= _MOST_FOR_A_MATRIX:
        return _by_a_matrix(work, context)
    if 2 * work.grid.size <= work.members and not repeatable:
        return lambda: _into_a_new_frame(work, context.rng)
    return _by_reflections(work, context)


def _by_a_matrix(work: Workspace, context: Context) -> Callable[[], None]:
    matrix, normal = work.weights(), np.empty(work.members)
    normals = np.empty(work.members * (work.members - 1) // 2)

    def rotate() -> None:
        context.rng.standard_normal(out=normals)
        random_rotation(normals, normal, matrix)
        work.recombine(matrix, work.rows)

    return rotate


def _into_a_new_frame(work: Workspace, rng: np.random.Generator) -> None:
    """With X = U R, a rotation only replaces U by random orthonormal columns that sum to zero."""
    if not np.isfinite(work.perturbations).all():  # reported when the members are merged
        return
    triangle = np.linalg.qr(work.perturbations.reshape(work.members, -1), mode="r")
    frame = rng.standard_normal((work.members, len(triangle)))
    frame -= frame.mean(axis=0)
    # So tall a Gaussian matrix is well conditioned, and Cholesky can make it orthonormal.
    mixing = np.linalg.solve(np.linalg.cholesky(frame.T @ frame).T, triangle)
    work.perturbations[...] = (frame @ mixing).reshape(work.perturbations.shape)


def _by_reflections(work: Workspace, context: Context) -> Callable[[], None]:
    """The reflections that the matrix is made of (Stewart, 1980), applied by LAPACK as they are.

    Reflector i is row i from the diagonal on. The first swaps the vector of ones with axis 0.
    """
    from scipy.linalg.lapack import dormqr

    members, x = work.members, work.rows[: work.members]
    reflectors, scales, signs = np.zeros((members, members)), np.empty(members), np.ones(members)
    normals = np.empty(members * (members - 1) // 2)
    ones = np.full(members, 1 / (1 + math.sqrt(members)))
    ones[0] = 1
    reflectors[0], scales[0] = ones, 2 / (ones @ ones)
    work_size = 64 * (x.shape[1] + 65)  # for LAPACK's blocks

    def rotate() -> None:
        context.rng.standard_normal(out=normals)
        random_reflectors(normals, reflectors, scales, signs)
        x[...] = signs[:, None] * (x - np.outer(scales[0] * ones, ones @ x))
        x[...] = dormqr("R", "T", reflectors.T, scales, x.T, work_size, overwrite_c=True)[0].T

    return rotate
