"""Models that depend on the time or draw random numbers."""

import functools
import warnings

import numba
import numpy as np
import pytest
import xarray

import fastda
from helpers import close, same

LINEAR = fastda.IterativeEAKF(halfwidth=None, inflation=1)


def forced(ensemble, steps, time):
    for step in range(steps):
        ensemble = 0.9 * ensemble + np.sin(0.3 * (time + step))
    return ensemble


def noisy(ensemble, steps, rng):
    return 0.5 * ensemble + rng.standard_normal(ensemble.shape)


class Clocked:
    def __init__(self, onset=0):
        self.now, self.onset = 0, onset

    def advance(self, ensemble, steps):
        self.now += steps
        return forced(ensemble, steps, max(self.now - self.onset, 0))


def unit_cycles(count, size=1):
    return [fastda.Observations(np.zeros(size), std=0.3)] * count


def test_each_pass_is_told_the_same_start_and_numbers(rng):
    calls = []

    class Model:
        dt = 0.5

        def advance(self, ensemble, steps, *, rng, time):
            calls.append((time, rng.random()))
            return ensemble

    cycles = [fastda.Observations([1.0], std=1, steps=steps) for steps in (2, 0, 3, 1)]
    fastda.assimilate(Model(), fastda.IterativeEAKF(), rng.standard_normal((5, 1)), cycles)
    distinct = list(dict.fromkeys(calls))
    assert [time for time, _ in distinct] == [0, 1, 2.5]
    assert len({number for _, number in distinct}) == 3


@pytest.mark.parametrize("method", [LINEAR, fastda.EAKF()])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_forced_twin_and_its_resumption(tmp_path, method, noise):
    options = {
        "truth": np.zeros(4),
        "obs_std": 0.5,
        "steps": 2,
        "model_noise": noise,
        "save": ("truth", "mean"),
        "save_every": 1,
        "window": 10,
    }
    result = fastda.twin_experiment(forced, method, cycles=30, **options)
    close(result.saved["truth"][-1], forced(np.zeros(4), 60, 0), 0.1 if noise else 1e-12)
    assert result.mean_rmse < 0.05
    fastda.twin_experiment(forced, method, cycles=11, out=tmp_path, **options)
    same(fastda.resume(tmp_path, model=forced, cycles=30).ensemble, result.ensemble)


@pytest.mark.parametrize(("extra", "kalman"), [(None, 0.2876), (1.0, 0.2935)])
def test_noise_from_rng_gives_the_kalman_spread(rng, extra, kalman):
    with warnings.catch_warnings(action="error"):
        result = fastda.assimilate(
            noisy,
            LINEAR,
            rng.standard_normal((200, 1)),
            unit_cycles(40),
            steps=1,
            model_noise=extra,
        )
    assert result.mean_spread == pytest.approx(kalman, abs=0.002)


def test_a_stochastic_twin_resumes_to_the_same_bits(tmp_path):
    options = {"truth": np.zeros(3), "members": 30}
    for name, cycles in (("whole", 20), ("part", 7)):
        fastda.twin_experiment(noisy, LINEAR, cycles=cycles, out=tmp_path / name, **options)
    fastda.resume(tmp_path / "part", model=noisy, cycles=20)
    xarray.testing.assert_equal(*(fastda.open_run(tmp_path / name) for name in ("part", "whole")))


def test_noise_of_its_own_gets_one_pass_and_a_warning(rng):
    with pytest.warns(RuntimeWarning, match="parameter named rng") as caught:
        result = fastda.assimilate(
            functools.partial(noisy, rng=rng),
            LINEAR,
            rng.standard_normal((200, 1)),
            unit_cycles(40),
            steps=1,
        )
    assert result.mean_spread == pytest.approx(0.2876, abs=0.002)
    assert len(caught) == 1


@pytest.mark.parametrize("onset", [0, 100])
def test_a_clock_of_its_own_is_refused_where_it_would_run_fast(rng, onset):
    first = rng.standard_normal((9, 1))
    with pytest.raises(ValueError, match="parameter named time"):
        fastda.assimilate(Clocked(onset), LINEAR, first, unit_cycles(80), steps=2)
    fastda.assimilate(model := Clocked(onset), fastda.EAKF(), first, unit_cycles(9), steps=2)
    assert model.now == 18
    with pytest.raises(ValueError, match="for the truth and again"):
        fastda.twin_experiment(Clocked(), fastda.EAKF(), truth=[0.0], obs_std=1)


@pytest.mark.parametrize(("jitter", "dtype"), [(1e-14, float), (1e-7, float), (1e-7, np.float32)])
def test_round_off_is_no_trouble(rng, jitter, dtype):
    def model(ensemble, steps):
        return (ensemble * (1 + jitter * rng.standard_normal(ensemble.shape))).astype(dtype)

    with warnings.catch_warnings(action="error"):
        result = fastda.assimilate(
            model, LINEAR, rng.standard_normal((9, 4)), unit_cycles(20, 4), steps=1
        )
    assert result.model_steps >= 60


@pytest.mark.parametrize(
    "tendency",
    [
        lambda x, time: np.full(x.shape, np.cos(time)),
        lambda x, out, time: out.fill(np.cos(time)),
        lambda x, time, slope, gain=1.0: slope.fill(gain * np.cos(time)),
    ],
)
def test_a_tendency_gets_the_time_of_each_stage(tendency):
    model = fastda.RK4Model(numba.njit(tendency), 2, dt=0.05)
    close(model.advance(np.zeros(2), 20, time=3), np.sin(4) - np.sin(3), 1e-8)
    for given in (model, model.advance, fastda.ParallelModel(model)):
        result = fastda.assimilate(given, LINEAR, np.zeros((3, 2)), unit_cycles(4, 2), steps=5)
        close(result.ensemble, np.sin(1), 1e-8)


def test_a_tendency_gets_a_generator():
    model = fastda.RK4Model(numba.njit(lambda x, rng: rng.standard_normal(x.shape)), 2, dt=0.1)
    one, again, other = (
        fastda.assimilate(model, LINEAR, np.zeros((9, 2)), unit_cycles(3, 2), steps=2, seed=seed)
        for seed in (1, 1, 2)
    )
    same(one.ensemble, again.ensemble)
    assert 0 < one.mean_spread != other.mean_spread


def test_workers_change_no_number(rng):
    def model(ensemble, steps, time, rng):
        return 0.5 * ensemble + time + rng.standard_normal(ensemble.shape)

    first, cycles = rng.standard_normal((7, 2)), [None] * 3
    alone = fastda.assimilate(fastda.ParallelModel(model), LINEAR, first, cycles, steps=1000)
    with fastda.ParallelModel(model, workers=2, batches=3) as spread:
        same(fastda.assimilate(spread, LINEAR, first, cycles, steps=1000).ensemble, alone.ensemble)
    close(alone.ensemble, 2500, 6)
    assert alone.mean_spread > 0.5
