"""Updates by LAPACK's decompositions: for many members, or very precise observations."""

import math

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.letkf import LARGEST_TRACE

from ..._errors import analysis_blew_up


class Subspace:
    """The directions among the members that a (members, observations) matrix Y can see.

    They come from the smaller of Y Yᵀ and Yᵀ Y, unless forming that would round too much away.
    """

    def __init__(self, y: Array) -> None:
        few = y.shape[1] < y.shape[0]
        with np.errstate(all="ignore"):
            gram = y.T @ y if few else y @ y.T
        if not np.isfinite(gram).all():
            raise analysis_blew_up()
        squares, axes = np.linalg.eigh(gram)
        squares = np.maximum(squares, 0)
        # Among the members, the smallest belongs to the vector of ones, which nothing is along.
        if squares[-1] > LARGEST_TRACE * (1 + squares[0 if few else 1]):
            self._basis, values, right = np.linalg.svd(y, full_matrices=False)
            root = np.hypot(1.0, values)
            self._shrinking, self._gains = 1 / root - 1, [right.T * (values / root / root)]
        elif few:
            root = np.sqrt(1 + squares)
            self._basis, self._shrinking = y @ axes, -1 / (root * (root + 1))
            self._gains = [axes / (1 + squares)]
        else:
            self._basis, self._shrinking = axes, 1 / np.sqrt(1 + squares) - 1
            self._gains = [y.T, axes / (1 + squares)]

    def increments(self, innovations: Array, perturbations: Array) -> Array:
        """The Kalman increment for each row of innovations."""
        scaled = innovations / math.sqrt(len(perturbations) - 1)
        return np.linalg.multi_dot([scaled, *self._gains, self._basis.T, perturbations])

    def shrink(self, perturbations: Array) -> None:
        """Multiply by (I + Y Yᵀ)^(-1/2), in place."""
        factors = self._basis * self._shrinking, self._basis.T, perturbations
        perturbations += np.linalg.multi_dot(factors)
