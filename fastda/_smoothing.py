"""Spectrum smoothing: Choi and Lee, Physica D 472 (2025) 134436."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from . import _checks
from ._analysis.steps.smoothing import VARIANTS, bind_power, bind_smoothing
from ._analysis.workspace import Workspace
from ._errors import DivergenceError
from ._grid import Grid, checked_ensemble, flat, member_axis, with_members_first
from ._system import cache

# Spectra span many decades, so the Gaussian's tail counts until it is below 1e-40.
_GAUSSIAN_REACH = 13.6


@dataclass(frozen=True)
class SpectrumSmoothing:
    """How to smooth an ensemble's mean power spectrum.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of a Gaussian kernel, in wavenumbers.
    variant : {"guarded", "literal", "whole"}, default "guarded"
        One of the formulas in docs/method.md.
    kernel : sequence of float, optional
        An odd number of symmetric weights, in place of the Gaussian. They are scaled to sum to 1.

    References
    ----------
    Choi and Lee (2025), Physica D, 472, 134436.

    Examples
    --------
    >>> method = fastda.ETKF(smoothing=fastda.SpectrumSmoothing(0.3, variant="literal"))
    """

    sigma: float | None = None
    _: KW_ONLY
    variant: str = "guarded"
    kernel: ArrayLike | None = None

    def __post_init__(self) -> None:
        _checks.one_of("variant", self.variant, VARIANTS)
        if (self.sigma is None) == (self.kernel is None):
            raise ValueError("give either sigma or kernel, and not both")
        if self.kernel is None:
            _checks.settle(self, sigma=_checks.positive("sigma", self.sigma))
            return
        weights = _checks.finite("kernel", _checks.doubles("kernel", self.kernel))
        if weights.ndim != 1 or weights.size % 2 == 0:
            raise ValueError(f"kernel must be an odd number of weights, got shape {weights.shape}")
        if weights.min() < 0 or weights.sum() == 0:
            raise ValueError(f"kernel must be non-negative and not all zero, got {weights}")
        if not np.allclose(weights, weights[::-1], rtol=1e-6, atol=0):
            raise ValueError(f"kernel must be symmetric about its middle weight, got {weights}")
        _checks.settle(self, kernel=tuple(weights.tolist()))

    def _taps(self, period: int) -> Array:
        """The kernel's middle weight and those to one side, on a spectrum of this period."""
        if self.sigma is None:
            weights = np.array(self.kernel)
            taps = weights[weights.size // 2 :]
        else:
            reach = int(min(period // 2, _GAUSSIAN_REACH * self.sigma))
            taps = np.exp(-0.5 * (np.arange(reach + 1) / self.sigma) ** 2)
            if 2 * reach == period:
                taps[-1] /= 2  # the two sides meet at the opposite wavenumber
        return taps / (2 * taps.sum() - taps[0])


def smooth_spectrum(
    ensemble: ArrayLike,
    sigma: float | None = None,
    *,
    variant: str = "guarded",
    kernel: ArrayLike | None = None,
    grid: Grid | None = None,
    out: Array | None = None,
) -> Array:
    """Rescale an ensemble, wavenumber by wavenumber, so that its mean power spectrum is smoother.

    Parameters
    ----------
    ensemble : array_like
        The members, along the first axis.
    sigma, kernel : optional
        As for `SpectrumSmoothing`. Give one of them.
    variant : str, default "guarded"
        As for `SpectrumSmoothing`.
    grid : Grid, optional
        By default it is a periodic ring. Each variable is smoothed on its own.
    out : ndarray, optional
        Where to put the result.

    Returns
    -------
    ndarray
        The smoothed ensemble, in the same shape and precision.

    References
    ----------
    Choi and Lee (2025), Physica D, 472, 134436.

    Examples
    --------
    >>> ensemble = np.random.default_rng(0).standard_normal((10, 64))
    >>> np.allclose(fastda.smooth_spectrum(ensemble, 2).mean(axis=0), ensemble.mean(axis=0))
    True
    """
    if axis := member_axis(ensemble):
        return with_members_first(
            smooth_spectrum,
            ensemble,
            axis,
            out,
            sigma=sigma,
            variant=variant,
            kernel=kernel,
            grid=grid,
        )
    smoothing = SpectrumSmoothing(sigma, variant=variant, kernel=kernel)
    members, grid = checked_ensemble(ensemble, grid)
    result = _checks.destination(out, members)
    key = smoothing, len(members), grid, members.dtype
    if (bound := cache.take(key)) is None:
        work = Workspace(len(members), grid)
        bound = work, bind_smoothing(smoothing, work, members.dtype)
    work, steps = bound
    work.split(1.0, flat(members))
    for step in steps:
        step()
    if work.merge(flat(result)):
        raise DivergenceError("the ensemble's power overflows; scale the state down")
    cache.keep(key, bound, 3 * work.rows.nbytes)
    return _checks.deliver(result, out)


def mean_power_spectrum(ensemble: ArrayLike, *, grid: Grid | None = None) -> Array:
    """Return the members' mean power spectrum.

    Parameters
    ----------
    ensemble : array_like
        The members, along the first axis.
    grid : Grid, optional
        By default it is a periodic ring.

    Returns
    -------
    ndarray
        The mean squared magnitude of the unscaled transforms. The last periodic axis is halved as
        by ``np.fft.rfft``, and a bounded axis has the coefficients of ``scipy.fft.dct``.

    Examples
    --------
    >>> fastda.mean_power_spectrum(np.ones((3, 4)))
    array([16.,  0.,  0.])
    """
    members, grid = checked_ensemble(ensemble, grid, fewest=1)
    key = "power", len(members), grid
    if (bound := cache.take(key)) is None:
        work = Workspace(len(members), grid)
        spectra, squares, measure = bind_power(work)
        bound = work, spectra, squares, measure, spectra.plan_forward()
    work, spectra, squares, measure, forward = bound
    work.split(1.0, flat(members))
    forward()
    measure()
    used = math.prod(spectra.shape) * spectra.parts
    parts = (squares[0] + squares[1]).reshape(grid.variables, -1)[:, :used]
    cache.keep(key, bound, 3 * work.rows.nbytes)
    power = parts.reshape(grid.variables, *spectra.shape, spectra.parts).sum(axis=-1)
    return power[0] if grid.variables == 1 else power
