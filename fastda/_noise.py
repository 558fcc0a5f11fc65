"""Model noise that is correlated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from . import _checks
from ._analysis import noise
from ._geometry.mesh import Geometry

Sampler: TypeAlias = Callable[..., ArrayLike]  # (ensemble, steps, rng) -> noise
_Deviations: TypeAlias = ArrayLike | Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelNoise:
    """Gaussian model error in one model step. Give `std`, `covariance` or `factor`.

    Parameters
    ----------
    std : float, array_like or dict, optional
        The standard deviation, in the state's unit: for all values, for each, or by variable.
    length : float or str, optional
        With `std`, the L of the correlation exp(-r²/2L²), in grid points or such as ``"300 km"``.
        Variables are independent, and all levels get the same noise.
    covariance : array_like, optional
        The matrix Q of the flat state. It may be singular.
    factor : array_like, optional
        A (size, rank) matrix F, for Q = F Fᵀ.

    Examples
    --------
    >>> noise = fastda.ModelNoise(std=0.01, length=2)
    >>> result = fastda.twin_experiment(fastda.Lorenz96(10), fastda.ETKF(), model_noise=noise)
    """

    std: _Deviations | None = None
    length: float | str | None = None
    covariance: ArrayLike | None = None
    factor: ArrayLike | None = None

    def __post_init__(self) -> None:
        forms = [form is not None for form in (self.std, self.covariance, self.factor)]
        if sum(forms) != 1 or (self.length is not None and self.std is None):
            raise ValueError("ModelNoise takes one of: std and length, covariance, or factor")
        if not isinstance(self.length, str | None):
            _checks.settle(self, length=_checks.positive("length", self.length))
        for name in ("covariance", "factor"):
            if (given := getattr(self, name)) is not None:
                dense = given.toarray() if hasattr(given, "toarray") else given
                matrix = _checks.finite(name, _checks.doubles(name, dense))
                if matrix.ndim != 2:
                    raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}")
                _checks.settle(self, **{name: matrix})
        root = self.factor if self.covariance is None else _root(np.asarray(self.covariance))
        _checks.settle(self, _root=root)

    @property
    def root(self) -> Array | None:
        """The factor, as given or found from the covariance."""
        return vars(self)["_root"]


def _root(covariance: Array) -> Array:
    if covariance.shape != covariance.T.shape:
        raise ValueError(f"covariance must be square, got shape {covariance.shape}")
    # Variables may have very different units, so judge the correlations.
    std = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.where(std > 0, std, 1)
    correlation = covariance / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("covariance must be symmetric")
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -1e-6 * abs(variances[-1]):
        raise ValueError("covariance must be positive semi-definite")
    kept = variances > 1e-13 * variances[-1]
    return np.ascontiguousarray(std[:, None] * axes[:, kept] * np.sqrt(variances[kept]))


AnyNoise: TypeAlias = _Deviations | ModelNoise | Sampler


def bound_noise(given: AnyNoise | None, grid: Geometry) -> noise.Noise | None:
    """Turn any form of `model_noise` into a sampler for this grid."""
    if callable(given):
        return noise.from_sampler(given, grid)
    own = given if isinstance(given, ModelNoise) else ModelNoise(std=0 if given is None else given)
    if own.root is not None:
        return noise.from_factor(own.root, grid)
    if isinstance(own.length, str):
        raise ValueError(f"length={own.length!r} needs a Dataset; on an array, count grid points")
    std = noise.checked_std(own.std, grid)
    return None if std is None else noise.from_std(std, own.length, grid)
