"""Changes to the perturbations that any filter can make: noise and relaxation."""

import math
from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from ..context import Context
from ..workspace import Workspace


def bind_noise(work: Workspace, variance: float, context: Context) -> Callable[[], None]:
    """Additive inflation. The noise is centred, so the mean stays."""

    def add_noise() -> None:
        noise = context.rng.standard_normal(work.perturbations.shape)
        noise -= noise.mean(axis=0)
        noise *= math.sqrt(variance)
        work.perturbations += noise * (work.labels < work.labelled)

    return add_noise


def bind_relaxation(
    work: Workspace, weight: float
) -> tuple[Callable[[], None], Callable[[], None]]:
    """Relaxation to prior spread: one call for before the update, and one for after."""
    prior = np.empty_like(work.variance)

    def remember() -> None:
        work.measure_variance()
        prior[...] = work.variance

    def finish() -> None:
        work.measure_variance()
        relax(work.perturbations, prior, work.variance, weight)

    return remember, finish


def relax(perturbations: Array, prior: Array, posterior: Array, weight: float) -> None:
    """`prior` and `posterior` are variances."""
    with np.errstate(all="ignore"):  # a blow-up is reported when the members are merged
        ratio = np.divide(prior, posterior, np.ones_like(prior), where=posterior > 0)
        perturbations *= 1 - weight + weight * np.sqrt(ratio)
