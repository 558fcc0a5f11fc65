"""The factors on the observation errors' variance, whose reciprocals add up to 1."""

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks


def checked_inflation(given: ArrayLike) -> Array:
    """Factors that were rounded, such as 9.33, 7, 4, 2, are made exact."""
    factors = _checks.finite("inflation", np.atleast_1d(_checks.doubles("inflation", given)))
    if factors.ndim != 1 or (factors <= 0).any() or abs((1 / factors).sum() - 1) > 0.01:
        raise ValueError(
            "inflation must have a positive factor for each iteration, with reciprocals that add "
            f"up to 1, such as 4, 4, 4, 4; got {factors.tolist()}"
        )
    return factors * (1 / factors).sum()


def geometric(innovations: Array, iterations: int) -> Array:
    """Factors that fall by a fixed ratio, from errors as large as the prior predictions' spread.

    Early steps are then short, while the ensemble is too wide for the model to be linear across it.
    """
    first, powers = innovations.var(axis=0, ddof=1).mean(), np.arange(iterations)
    if iterations == 1 or first <= iterations:
        return np.full(iterations, float(iterations))
    # The powers of the ratio add up to the first factor.
    low, high = 1.0, first ** (1 / (iterations - 1))
    for _ in range(60):
        ratio = (low + high) / 2
        low, high = (ratio, high) if (ratio**powers).sum() < first else (low, ratio)
    return (ratio**powers).sum() / ratio**powers
