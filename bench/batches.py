"""`analyze_batch` beside the same analyses in batched NumPy."""

import itertools

import numpy as np
from tables import table
from timing import one_thread, race

import fastda

_CELLS = 10_000


def in_numpy(ensembles, values, observed, std):
    """The ETKF in the space of the observations, which is the smaller."""
    unit = (ensembles.shape[1] - 1) ** -0.5
    mean = observed.mean(axis=1, keepdims=True)
    seen = (observed - mean) * (unit / std)
    squares, axes = np.linalg.eigh(seen.swapaxes(1, 2) @ seen)
    seen, variance = seen @ axes, 1 + squares[:, None]
    weights = (values[:, None] - mean) / std @ axes * unit / variance
    weights = weights - seen / (variance + np.sqrt(variance))
    return ensembles + weights @ (seen.swapaxes(1, 2) @ ensembles)  # `seen` has no mean


def _measure(members, size, count):
    rng, method = np.random.default_rng(0), fastda.ETKF()
    ensembles = rng.standard_normal((_CELLS, members, size))
    observed = ensembles @ rng.standard_normal((size, count))
    given = ensembles, rng.standard_normal((_CELLS, count)), observed, 0.5
    np.testing.assert_allclose(method.analyze_batch(*given), in_numpy(*given), atol=1e-9)
    ours, theirs = race([lambda: method.analyze_batch(*given), lambda: in_numpy(*given)], 0.3)
    return f"{1e3 * ours:.1f} ms, {theirs / ours:.1f}"


def many_small_analyses(folder):
    """Many small analyses

    `analyze_batch` for 10,000 cells of N variables and M observations, on one core: its time, and
    how many times as fast it is as batched NumPy, which checks nothing and has no missing values.
    """
    sizes = 20, 50, 100
    with one_thread():
        rows = [
            [size, count, *(_measure(members, size, count) for members in sizes)]
            for size, count in itertools.product((1, 4, 10), (1, 3))
        ]
    return table(["N", "M", *(f"K = {members}" for members in sizes)], rows)
