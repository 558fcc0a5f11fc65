"""Weights by LAPACK: for many members, many observations, or very precise ones."""

import math

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.letkf import LARGEST_TRACE

from ..._errors import analysis_blew_up
from ..._system import buffers


class Subspace:
    """The directions among the members that a (members, observations) matrix Y spans.

    They come from the smaller of Y Yᵀ and Yᵀ Y, unless forming that would round too much away. Its
    methods give the two arrays of `Weights`.
    """

    def __init__(self, y: Array) -> None:
        self._y, self._is_few, self._unit = y, y.shape[1] < len(y), 1 / math.sqrt(len(y) - 1)
        with np.errstate(all="ignore"):
            self._gram = y.T @ y if self._is_few else y @ y.T
            self._trace = float(self._gram.trace())
        if not math.isfinite(self._trace):
            raise analysis_blew_up()

    def _decomposed(self, innovations: Array) -> tuple[Array, Array, Array]:
        """Directions in rows; the symmetric root less one along each; and the Kalman weights."""
        y, (squares, axes) = self._y, np.linalg.eigh(self._gram)
        squares = np.maximum(squares, 0)
        # Among the members, the smallest is always 0: perturbations add up to zero.
        if squares[-1] > LARGEST_TRACE * (1 + squares[0 if self._is_few else 1]):
            basis, values, right = np.linalg.svd(y, full_matrices=False)
            root = np.hypot(1.0, values)
            basis, shrinking = basis.T, 1 / root - 1
            weights = innovations @ right.T * (values / root / root)
        elif self._is_few:
            root = np.sqrt(1 + squares)
            basis, shrinking = axes.T @ y.T, -1 / (root * (root + 1))
            weights = innovations @ axes / (1 + squares)
        else:
            basis, shrinking = axes.T, 1 / np.sqrt(1 + squares) - 1
            weights = innovations @ y.T @ axes / (1 + squares)
        return np.ascontiguousarray(basis), shrinking, weights * self._unit

    def root(self, innovation: Array) -> tuple[Array, Array]:
        """The perturbations are multiplied by (I + Y Yᵀ)^(-1/2), and the mean gets the gain."""
        basis, shrinking, weights = self._decomposed(innovation)
        return np.column_stack([basis * shrinking[:, None], weights]), basis

    def gain(self, innovations: Array) -> tuple[Array, Array | None]:
        """The Kalman increment for each row of innovations."""
        if self._trace > LARGEST_TRACE:
            basis, _, weights = self._decomposed(innovations)
            return np.ascontiguousarray(weights.T), basis
        y, system = self._y, self._gram
        system.reshape(-1)[:: len(system) + 1] += 1
        if self._is_few:
            return np.linalg.solve(system, innovations.T) * self._unit, np.ascontiguousarray(y.T)
        matrix = buffers.aligned(len(y), buffers.padded(len(y) + 1))
        matrix[:, : len(y) + 1] = np.linalg.solve(system, y @ innovations.T) * self._unit
        matrix.reshape(-1)[:: matrix.shape[1] + 1] += 1
        return matrix, None
