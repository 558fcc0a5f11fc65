"""The observed values and their errors."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from fastda_kernels.jit import Array

from .._observations import Observations


class Observed:
    """The observations. `present` has the indices of the `values` that are not missing."""

    def __init__(
        self, values: ArrayLike, std: ArrayLike | None, covariance: ArrayLike | None
    ) -> None:
        checked = Observations(values, std=std, covariance=covariance)
        self.values, self.std = checked.values, checked.std
        self.present = np.flatnonzero(~np.isnan(self.values))
        if not len(self.present):
            raise ValueError("values has nothing to calibrate against: it is empty, or all missing")
        self.correlation = checked._network.correlation
        self._root = None
        if self.correlation is not None:
            self._root = np.linalg.cholesky(self.correlation[np.ix_(self.present, self.present)])

    def innovations(self, predictions: Array) -> Array:
        """Each member's innovations, scaled so that the errors are independent with variance 1."""
        found = self.values - predictions
        found /= self.std
        if len(self.present) < len(self.values):
            found = found.take(self.present, axis=1)
        if self._root is None:
            return found
        return solve_triangular(self._root, found.T, lower=True, check_finite=False).T
