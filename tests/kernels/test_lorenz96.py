"""The model kernels, reached through the classes that choose their layout."""

import numba
import numpy as np
import pytest

import fastda
import reference
from fastda_kernels import lorenz96 as kernels
from fastda_kernels.simd import LANES, lines_from
from helpers import close, same

# Every way of cutting a ring, and both sides of the change to strips.
SIZES = [4, 5, 7, 8, 15, 16, 17, 40, 127, 128, 130, 1000, 4096, 4097, 10007]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("members", [1, 3, 8, 20, 33])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_rk4_and_tendency(rng, size, members, dtype, tolerance):
    model = fastda.Lorenz96(size, forcing=7.5, dt=0.02)
    states = (3 * rng.standard_normal((members, size))).astype(dtype)
    forecast, slopes = model.advance(states, 3), model.tendency(states)
    assert forecast.dtype == slopes.dtype == dtype
    close(forecast, reference.lorenz96(states.astype(float), 3, 7.5, 0.02), tolerance)
    close(slopes, reference.lorenz96_tendency(states.astype(float), 7.5), 2 * tolerance)


@pytest.mark.parametrize("size", [40, 128, 5003])
@pytest.mark.parametrize("steps", [0, 49, 100])
def test_bits_do_not_depend_on_how_the_work_is_cut(rng, size, steps):
    model, states = fastda.Lorenz96(size), 3 * rng.standard_normal((11, size))
    alone = states[7]
    for _ in range(steps):
        alone = model.advance(alone)
    same(model.advance(states, steps)[7], alone)


@pytest.mark.parametrize("size", [37, 128, 5003])
def test_one_member_that_blows_up_is_noticed(rng, size):
    states = rng.standard_normal((9, size))
    states[-1, -3:] = 1e200
    with pytest.raises(fastda.DivergenceError, match="not finite"):
        fastda.Lorenz96(size).advance(states, 2)


@numba.njit(_nrt=False)  # as the kernels are: `lines_from` counts no references
def step_both_ways(one, other, spare, count):
    constants = kernels._constants(one, 7.5, 0.02)
    kernels.step_at_once(lines_from(one, kernels.SLACK), spare, count, constants)
    kernels.step_in_halves(lines_from(other, kernels.SLACK), spare, count, constants)


@pytest.mark.parametrize("count", [4, 5, 6, 7, 33])
def test_the_step_for_wide_vectors_and_that_for_narrow_ones_agree(rng, count):
    first = 3 * rng.standard_normal((count + 2 * kernels.SLACK, LANES))
    one, other, own = first.copy(), first.copy(), slice(kernels.SLACK, -kernels.SLACK)
    spare = np.full((2 * (count + kernels.SLACK) + 8, LANES), np.nan)
    step_both_ways(one, other, spare, count)
    close(one[own], reference.lorenz96(first.T, 1, 7.5, 0.02).T[own], 1e-12)
    same(other[own], one[own])
    assert np.isnan(spare[-8:]).all()
