"""Updates by a singular value decomposition: for many members, or very precise observations.

It never squares the condition number, which makes it the fallback of the faster methods.
"""

import math

import numpy as np

from fastda_kernels.jit import Array

from .._errors import analysis_blew_up


class Subspace:
    """The directions among the members that a (members, observations) matrix Y can see."""

    def __init__(self, y: Array) -> None:
        if not np.isfinite(y).all():
            raise analysis_blew_up()
        self._left, self._values, self._right = np.linalg.svd(y, full_matrices=False)
        self._root = np.hypot(1.0, self._values)

    def increments(self, innovations: Array, perturbations: Array) -> Array:
        """The Kalman increment for each row of innovations."""
        gains = self._values / self._root / self._root / math.sqrt(len(perturbations) - 1)
        return (innovations @ self._right.T * gains) @ (self._left.T @ perturbations)

    def shrink(self, perturbations: Array) -> None:
        """Multiply by (I + Y Yᵀ)^(-1/2), in place."""
        perturbations += (self._left * (1 / self._root - 1)) @ (self._left.T @ perturbations)
