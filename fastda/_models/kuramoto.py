"""The Kuramoto-Sivashinsky model."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fastda_kernels import kuramoto as kernels
from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import Moment, Stepper
from .._analysis.steps.fft import Spectra
from .._grid import ring
from .._system import buffers
from .base import BuiltinModel


@dataclass(frozen=True)
class KuramotoSivashinsky(BuiltinModel):
    """The periodic equation u_t = -u u_x - u_xx - u_xxxx, integrated by ETDRK4 in float64.

    Parameters
    ----------
    size : int, default 128
        The number of grid points.
    length : float, default 32π
        The length of the domain.
    dt : float, default 0.25
        The time step, in the model's time.

    References
    ----------
    Kassam and Trefethen (2005), SIAM Journal on Scientific Computing, 26, 1214-1233.

    Examples
    --------
    >>> model = fastda.KuramotoSivashinsky()
    >>> model.advance(model.initial_state(), steps=4).shape
    (128,)
    """

    size: int = 128
    _: KW_ONLY
    length: float = 32 * math.pi
    dt: float = 0.25

    _settling_time = 300.0
    _sampling_time = 5.0

    def __post_init__(self) -> None:
        _checks.settle(
            self,
            size=_checks.integer("size", self.size, 4),
            length=_checks.positive("length", self.length),
            dt=_checks.positive("dt", self.dt),
        )
        if math.pi * self.size / self.length < 1.5:
            raise ValueError(
                f"size must be at least {math.ceil(1.5 * self.length / math.pi)} to resolve the "
                f"scales that dissipate on a length of {self.length:g}, got {self.size}"
            )
        _checks.settle(self, grid=ring(self.size))

    def _first_guess(self, rng: np.random.Generator) -> Array:
        state = 0.1 * rng.standard_normal(self.size)
        return state - state.mean()  # the mean is conserved

    def _factors(self) -> Array:
        """The rows that `fastda_kernels.kuramoto` names."""
        waves = 2 * np.pi / self.length * np.arange(self.size // 2 + 1)
        linear = self.dt * (waves**2 - waves**4)
        if self.size % 2 == 0:
            waves[-1] = 0  # the shortest wave has no odd derivative on the grid
        # Averaging over a circle around each value avoids the cancellation near zero.
        z = linear[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
        growth = np.exp(z)
        weights = [
            (np.exp(z / 2) - 1) / z,
            (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (growth * (z - 2) + 2 + z) / z**3,
            (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
        ]
        advection = -0.5 * waves * self.dt / self.size
        nonlinear = [weight.mean(axis=1).real * advection for weight in weights]
        return np.array([np.exp(linear), np.exp(linear / 2), *nonlinear])

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        fields = buffers.aligned(members, buffers.padded(self.size))
        state = fields[:, : self.size]
        spectra = Spectra(state[:, None], self.grid)
        forward, backward = spectra.plan_forward(), spectra.plan_backward(members)
        coefficients = spectra.floats.view(np.complex128)
        kept = np.zeros((4, *coefficients.shape), np.complex128)
        factors = self._factors()

        def step(states: Array, out: Array, steps: int) -> int:
            state[...] = states
            if steps:
                forward()
                kept[0] = coefficients / self.size
            for stage in range(4 * steps):
                kernels.square(fields)
                forward()
                kernels.stage(stage % 4, coefficients, kept, factors)
                backward()
            with np.errstate(over="ignore"):
                out[...] = state
            return not all_finite(out)

        return step
