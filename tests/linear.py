"""Linear models that neither grow nor need inflation, with random networks and ensemble sizes."""

import numpy as np
from scipy.linalg import circulant

import fastda


def dynamics(rng, size):
    """Neutral or stable: standing still, advection that may disperse or diffuse, or mixing."""
    kind, waves = rng.integers(6), 2 * np.pi * np.fft.rfftfreq(size)
    decay = rng.choice([1, 1, 0.995, 0.97])
    if kind == 4:
        return decay * np.linalg.qr(rng.standard_normal((size, size)))[0]
    if kind == 5:  # far from normal, so that perturbations may grow for a while
        matrix = rng.standard_normal((size, size))
        return decay * matrix / abs(np.linalg.eigvals(matrix)).max()
    phase = [0, rng.integers(1, 6), rng.uniform(-3, 3), rng.uniform(1, 3) + waves**2][kind] * waves
    symbol = np.exp(1j * phase - rng.choice([0, 0.02]) * waves**2)
    return decay * circulant(np.fft.irfft(symbol, size))


def problem(seed, cycles=150):
    """The arguments of `assimilate` but the method, and a half-width that suits the fields."""
    rng = np.random.default_rng(seed)
    size, members = 2 * rng.integers(5, 70) + 1, rng.choice([5, 10, 20, 40, 80])
    matrix, length = dynamics(rng, size), rng.choice([1, 3, 8])
    spectrum = np.exp(-0.25 * (2 * np.pi * np.fft.rfftfreq(size) * length) ** 2)
    fields = np.fft.irfft(spectrum * np.fft.rfft(rng.standard_normal((members + 1, size))), size)
    state, *first = fields / fields.std() + rng.choice([0, 10])
    count, std = max(1, int(size * rng.choice([0.02, 0.1, 0.4, 1]))), rng.choice([0.03, 0.2, 1])
    indices, moves = rng.choice(size, count, replace=False), rng.random() < 0.3
    truth, observations, noise = [], [], rng.choice([0, 0, 0.03])
    for _ in range(cycles):
        truth.append(state := matrix @ state + noise * rng.standard_normal(size))
        indices = rng.choice(size, count, replace=False) if moves else indices
        values = state[indices] + std * rng.standard_normal(count)
        observations.append(fastda.Observations(values, indices=indices, std=std))
    model = {"model": lambda ensemble, steps: ensemble @ matrix.T, "ensemble": np.array(first)}
    return model | {
        "observations": observations,
        "truth": truth,
        "steps": 1,
        "window": 30,
        "model_noise": noise,
    }, min(3.0 * length, size / 4)
