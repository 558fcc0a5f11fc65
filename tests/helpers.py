"""Small things that many tests use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastda

ROOT = Path(__file__).parent.parent
FILTERS = [fastda.ETKF, fastda.LETKF, fastda.EAKF, fastda.EnKF]
PAPER_FILTER = fastda.ETKF(halfwidth=7, inflation=1.15, smoothing=0.3)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def seeds(count, quick):
    """Seeds for a property test. All but the first `quick` are marked slow."""
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, count)]
    return [*range(quick), *slow]


def random_ensemble(rng, members, *shape):
    """A mean with structure, and perturbations of unit size."""
    return 2 + 3 * rng.standard_normal(shape) + rng.standard_normal((members, *shape))


def problem(rng, members=10, size=37, every=2):
    ensemble, indices = random_ensemble(rng, members, size), np.arange(0, size, every)
    values = ensemble[0, indices] + rng.standard_normal(len(indices))
    return ensemble, fastda.Observations(values, indices=indices, std=0.5)


def python(*arguments, cwd=None, env=None, status=0):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | (env or {}),
        timeout=900,
    )
    assert done.returncode == status, done.stderr
    return done
