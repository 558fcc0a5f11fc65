"""Compiled forms of DAPPER's models, without which long runs would take hours; and a 2-D flow."""

import numba
import numpy as np
from scipy import fft

compiled = numba.njit(cache=True, fastmath={"reassoc", "contract"})


@compiled
def lorenz63(x, out):
    out[0] = 10 * (x[1] - x[0])
    out[1] = x[0] * (28 - x[2]) - x[1]
    out[2] = x[0] * x[1] - 8 / 3 * x[2]


@compiled
def lorenz84(x, out):
    out[0] = 0.25 * (8 - x[0]) - x[1] ** 2 - x[2] ** 2
    out[1] = (x[0] - 1) * x[1] - 4 * x[0] * x[2] + 1.23
    out[2] = (x[0] - 1) * x[2] + 4 * x[0] * x[1]


@compiled
def double_pendulum(x, out):
    """Unit masses and lengths: the two equations of motion, solved for the accelerations."""
    sine, cosine = np.sin(x[2] - x[0]), np.cos(x[2] - x[0])
    upper, lower = sine * x[3] ** 2 - 19.6 * np.sin(x[0]), -sine * x[1] ** 2 - 9.8 * np.sin(x[2])
    out[0], out[1] = x[1], (upper - cosine * lower) / (2 - cosine**2)
    out[2], out[3] = x[3], lower - cosine * out[1]


@compiled
def lotka_volterra(x, out):
    out[0] = x[0] * (1 - x[0] - 1.09 * x[1] - 1.52 * x[2])
    out[1] = 0.72 * x[1] * (1 - x[1] - 0.44 * x[2] - 1.36 * x[3])
    out[2] = 1.53 * x[2] * (1 - 2.33 * x[0] - x[2] - 0.47 * x[3])
    out[3] = 1.27 * x[3] * (1 - 1.21 * x[0] - 0.51 * x[1] - 0.35 * x[2] - x[3])


@compiled
def _slow(x, i):
    return (x[(i + 1) % 8] - x[(i - 2) % 8]) * x[(i - 1) % 8] - x[i] + 20


@compiled
def two_scales(x, out):
    """Eight slow variables, then 32 fast ones for each."""
    fast = x[8:]
    for i in range(8):
        out[i] = _slow(x, i) - fast[32 * i : 32 * i + 32].sum()
    for j in range(256):
        advection = (fast[(j - 1) & 255] - fast[(j + 2) & 255]) * fast[(j + 1) & 255]
        out[8 + j] = 100 * advection - 10 * fast[j] + x[j // 32]


@compiled
def slow_scale(x, out):
    """With a straight line in the place of the fast variables."""
    for i in range(8):
        out[i] = _slow(x, i) - 0.74 - 0.82 * x[i]


_OFFSETS = np.abs(np.arange(-12, 13))
_LARGE_SCALE = (435 / 3504 - 289 / 21024 * _OFFSETS) * np.where(_OFFSETS == 12, 0.5, 1)


@compiled
def _boxcar(x):
    """Over 32 intervals; it is 32 values shorter."""
    out, total = np.empty(len(x) - 32), x[:32].sum()
    for i in range(len(out)):
        step = x[i + 32] - x[i]
        out[i], total = (total + step / 2) / 32, total + step
    return out


@compiled
def lorenz05(z, out):
    """Model III, with K=32, I=12, b=8, c=2.5 and F=15."""
    wide = np.concatenate((z[-92:], z, z[:92]))
    x = np.zeros(len(z) + 160)
    for j in range(25):
        part = wide[j:]
        for i in range(len(x)):
            x[i] += _LARGE_SCALE[j] * part[i]
    w, y = _boxcar(x), wide[12:-12] - x
    crossed = _boxcar(w[16:-80] * x[96:-32])
    x, y = x[78:], y[78:]
    for i in range(len(z)):
        small = 64 * (y[i + 3] - y[i]) * y[i + 1] + 2.5 * (y[i + 1] * x[i + 3] - y[i] * x[i + 1])
        out[i] = crossed[i] - w[i] * w[i + 32] + small - x[i + 2] - 8 * y[i + 2] + 15


class Flow:
    """The vorticity of forced two-dimensional turbulence on a torus, by a spectral method."""

    SIDE, DT = 32, 0.1

    def __init__(self):
        ky, kx = np.meshgrid(
            fft.fftfreq(self.SIDE, 1 / self.SIDE), np.arange(self.SIDE // 2 + 1), indexing="ij"
        )
        squares = kx**2 + ky**2
        self._resolved = squares < (self.SIDE / 3) ** 2
        self._velocity = np.array([1j * ky, -1j * kx])[:, None] / np.maximum(squares, 1)
        self._products = kx * ky * self._resolved, (kx**2 - ky**2) * self._resolved
        self._damping = np.minimum(0.05 + 1e-4 * squares**2, 5)
        self._forcing = 0.4 * self.SIDE**2 * ((abs(ky) == 4) & (kx == 0))

    def _tendency(self, vorticity):
        u, v = fft.irfft2(self._velocity * self._resolved * vorticity)
        advection = self._products[0] * fft.rfft2(v * v - u * u)
        advection += self._products[1] * fft.rfft2(u * v)
        return advection + self._forcing - self._damping * vorticity

    def advance(self, ensemble, steps):
        state = fft.rfft2(np.reshape(ensemble, (-1, self.SIDE, self.SIDE)))
        for _ in range(steps):
            slope = total = self._tendency(state)
            for part, weight in ((0.5, 2), (0.5, 2), (1, 1)):
                slope = self._tendency(state + part * self.DT * slope)
                total = total + weight * slope
            state = state + self.DT / 6 * total
        return fft.irfft2(state).reshape(np.shape(ensemble))
