import numpy as np
import pytest

from fastda._system.buffers import aligned, padded, staggered
from fastda_kernels.ensemble import all_finite
from fastda_kernels.innovations import EXTRA_ROWS
from fastda_kernels.transform import random_rotation, symmetric_root
from helpers import close


@pytest.mark.parametrize("members", [2, 3, 7, 8, 12, 13, 20, 25, 41])
@pytest.mark.parametrize("scale", [0, 1e-3, 1, 30])
def test_symmetric_root(rng, members, scale):
    seen = aligned(members + EXTRA_ROWS, padded(1100))
    seen[: members + 1, :1100] = scale * rng.standard_normal((members + 1, 1100))
    seen[:members] -= seen[:members].mean(axis=0)
    y, innovation = seen[:members], seen[members]
    out = aligned(members, padded(members + 1))
    assert symmetric_root(seen, aligned(4, members + 1, staggered(members + 4)), True, out)
    values, vectors = np.linalg.eigh(np.eye(members) + y @ y.T)
    centring = np.eye(members) - 1 / members
    close(out[:, :members] @ centring, vectors / np.sqrt(values) @ vectors.T @ centring, 1e-12)
    left, sizes, right = np.linalg.svd(y, full_matrices=False)
    weights = left * (sizes / (1 + sizes**2)) @ right @ innovation
    close(centring @ out[:, members] * np.sqrt(members - 1), centring @ weights, 1e-12)


@pytest.mark.parametrize("members", [2, 3, 9, 20])
def test_rotations_keep_the_ones_and_favour_no_direction(rng, members):
    out, total, draws = aligned(members, padded(members + 1)), 0, 2000
    for _ in range(draws):
        random_rotation(rng.standard_normal(members * (members - 1) // 2), np.empty(members), out)
        total = total + out[:, :members]
    rotation = out[:, :members]
    close(rotation @ rotation.T, np.eye(members), 1e-12)
    close(rotation.sum(axis=0), 1, 1e-12)
    close(total / draws, 1 / members, 0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_all_finite_sees_every_place(dtype, bad):
    values = np.full((3, 47), np.finfo(dtype).max, dtype)
    assert all_finite(values)
    for place in np.ndindex(values.shape):
        spoilt = values.copy()
        spoilt[place] = bad
        assert not all_finite(spoilt)


def test_a_badly_conditioned_root_is_left_to_the_fallback(rng):
    seen = aligned(9 + EXTRA_ROWS, padded(3))
    seen[:9, :3] = 1e4 * rng.standard_normal((9, 3))
    seen[:9] -= seen[:9].mean(axis=0)
    assert not symmetric_root(seen, aligned(4, 10, staggered(13)), False, aligned(9, padded(10)))
