"""The iterative filter where its forecasts are far from linear, and where they are not."""

import numpy as np
import pytest

import fastda
from fastda._analysis.iterative import nonlinearity
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
VIOLENT = fastda.Lorenz96(61, forcing=16)


@pytest.fixture
def levels(monkeypatch):
    """The level after each cycle."""
    found, learn = [], nonlinearity.Nonlinearity.learn

    def watched(self, *found_now):
        learn(self, *found_now)
        found.append(self.level)

    monkeypatch.setattr(nonlinearity.Nonlinearity, "learn", watched)
    return found


def twin(model=VIOLENT, method=None, **options):
    options = {"obs_every": 4, "cycles": 80, "seed": 7001} | options
    return fastda.twin_experiment(model, method or fastda.IterativeEAKF(), **options)


def test_the_level_follows_the_problem(levels):
    twin(fastda.Lorenz96(61), obs_every=1)
    assert max(levels[40:]) == 0
    twin(cycles=200)
    assert np.mean(levels[-180:]) > 0.25


def test_short_forecasts_keep_it_low_while_a_sparse_network_locks_on(levels):
    twin(fastda.Lorenz96(80, dt=0.05), steps=1, obs_every=8, obs_std=0.1, cycles=200)
    assert np.mean(levels) < 0.05


@pytest.mark.slow
def test_it_keeps_a_sparsely_observed_violent_flow():
    model, options = fastda.Lorenz96(forcing=16), {"members": 40, "cycles": 1333, "window": 1000}
    errors = [twin(model, **options, seed=seed).mean_rmse for seed in range(7001, 7006)]
    assert np.median(errors) < 1.05


@pytest.mark.parametrize("options", [{}, {"analyze_every": 30}, {"model_noise": 0.1}])
def test_a_run_resumes_exactly(tmp_path, levels, options):
    whole = twin(**options)
    twin(**options, cycles=50, out=tmp_path)
    assert levels[-1] > 0
    same(fastda.resume(tmp_path, cycles=80).ensemble, whole.ensemble)


def test_the_rules_do_not_depend_on_units(levels):
    options = {"truth": VIOLENT.initial_state(), "obs_std": 0.6, "initial_spread": 1, "cycles": 20}
    plain = twin(**options)
    options |= {"truth": 1e-4 * options["truth"], "obs_std": 0.6e-4, "initial_spread": 1e-4}
    scaled = twin(lambda states, steps: 1e-4 * VIOLENT.advance(1e4 * states, steps), **options)
    assert max(levels) > 0.2
    close(1e4 * scaled.rmse, plain.rmse, 1e-4)


def test_the_smoother_still_gains(levels):
    result = twin(cycles=300, lag=2)
    assert np.mean(levels) > 0.25
    assert np.nanmean(result.smoothed_rmse[50:]) < 0.95 * result.rmse[50:].mean()


def test_the_model_only_gets_states_within_the_bounds(rng):
    lowest = []

    def rain(states, steps):
        lowest.append(states.min())
        return 0.7 * states + 0.2 * np.roll(states, 1, axis=-1) + 0.1 * np.sqrt(states)

    dry = fastda.Observations(np.zeros(15), indices=np.arange(0, 30, 2), std=0.1)
    method = fastda.IterativeEAKF(bounds=(0, None))
    fastda.assimilate(rain, method, rng.gamma(0.3, 1, (10, 30)), [dry] * 5, steps=1)
    assert min(lowest) == 0
