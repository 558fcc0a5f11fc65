"""Changes to the perturbations that any filter can make: additive inflation, RTPP and RTPS."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Mesh
from ..context import Context
from ..workspace import Workspace


class Perturbed(Protocol):
    """A `Workspace`, or a block of columns. Each variance is that of the last measuring."""

    @property
    def perturbations(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    @property
    def measure_variance(self) -> Callable[[], object]: ...


def bind_noise(work: Workspace, variance: float, context: Context) -> Callable[[], None]:
    """Additive inflation. The noise is centred, so the mean stays.

    A Dataset's variable with no spread, such as terrain, gets none; unless no variable has any.
    """

    def open_to_noise() -> Array:
        if not isinstance(work.grid, Mesh):
            return work.labels < work.labelled
        varies = np.ptp(work.perturbations, axis=0) > 0
        spread = np.bincount(work.labels[varies], minlength=work.labelled + 1) > 0
        spread[-1] = False
        return spread[work.labels] if spread.any() else work.labels < work.labelled

    def add_noise() -> None:
        noise = context.rng.standard_normal(work.perturbations.shape)
        noise -= noise.mean(axis=0)
        noise *= math.sqrt(variance)
        work.perturbations += noise * open_to_noise()

    return add_noise


def bind_blending(work: Perturbed, weight: float) -> tuple[Callable[[], None], Callable[[], None]]:
    """Relaxation to prior perturbations (RTPP): a call for before the update, and one for after."""
    prior = np.empty_like(work.perturbations)
    return (
        functools.partial(np.copyto, prior, work.perturbations),
        functools.partial(blend, work.perturbations, prior, weight),
    )


def blend(perturbations: Array, prior: Array, weight: float) -> None:
    """RTPP in place. It overwrites `prior`."""
    prior -= perturbations
    prior *= weight
    perturbations += prior


def bind_relaxation(
    work: Perturbed, weight: float
) -> tuple[Callable[[], None], Callable[[], None]]:
    """Relaxation to prior spread (RTPS): a call for before the update, and one for after."""
    prior = np.empty_like(work.variance)

    def remember() -> None:
        work.measure_variance()
        prior[...] = work.variance

    def finish() -> None:
        work.measure_variance()
        relax(work.perturbations, prior, work.variance, weight)

    return remember, finish


def relax(perturbations: Array, prior: Array, posterior: Array, weight: float) -> None:
    """RTPS in place. `prior` and `posterior` are variances."""
    with np.errstate(all="ignore"):  # a blow-up is reported when the members are merged
        ratio = np.divide(prior, posterior, np.ones_like(prior), where=posterior > 0)
        perturbations *= 1 - weight + weight * np.sqrt(ratio)
