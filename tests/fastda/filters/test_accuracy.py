"""Long runs, judged by the median over seeds. bench/accuracy.py has the full sets."""

import numba
import numpy as np
import pytest

import fastda
import linear
import reference
from fastda._analysis.iterative import tempering
from helpers import FILTERS, close, problem

SEEDS = 7001, 7002, 7003


def median_error(model, method, **options):
    return np.median(
        [fastda.twin_experiment(model, method, seed=s, **options).mean_rmse for s in SEEDS]
    )


@pytest.mark.parametrize(
    ("forcing", "members", "every", "halfwidth", "sigma", "limit"),
    [(8, 10, 1, 4, 0.3, 0.20), (8, 20, 2, 7, 0.3, 0.25), (16, 20, 1, 7, 0.35, 0.44)],
)
def test_smoothing_rescues_the_etkf(forcing, members, every, halfwidth, sigma, limit):
    model, options = fastda.Lorenz96(forcing=forcing), {"members": members, "obs_every": every}
    smoothed = fastda.ETKF(halfwidth=halfwidth, inflation=1.15, smoothing=sigma)
    assert median_error(model, smoothed, **options) <= limit
    with pytest.warns(fastda.LostTrackWarning):
        try:
            result = fastda.twin_experiment(
                model, fastda.ETKF(halfwidth=halfwidth, inflation=1.15), **options
            )
        except fastda.DivergenceError as error:
            result = error.result
    assert result.diverged
    assert result.mean_rmse > 2


@pytest.mark.parametrize(
    ("method", "members", "limit"),
    [
        (fastda.ETKF(inflation=1.04, rotate=True), 24, 0.19),
        (fastda.LETKF(halfwidth=7, inflation=1.08, rotate=True), 7, 0.24),
        (fastda.EAKF(halfwidth=8, inflation=1.1, rotate=True), 7, 0.24),
    ],
)
def test_the_standard_forty_variables(method, members, limit):
    options = {"members": members, "obs_std": 1, "steps": 1, "cycles": 6000, "window": 5000}
    assert median_error(fastda.Lorenz96(40, dt=0.05), method, **options) <= limit


@pytest.mark.parametrize(
    ("forcing", "every", "members", "limit"),
    [(8, 1, 40, 0.1121), (8, 4, 10, 0.45), (16, 2, 20, 0.5), (16, 3, 10, 1.0)],
)
@pytest.mark.slow
def test_the_iterative_filter_needs_no_options(forcing, every, members, limit):
    model = fastda.Lorenz96(forcing=forcing)
    assert median_error(model, fastda.IterativeEAKF(), obs_every=every, members=members) < limit


@pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_it_locks_on_from_climatology(seed):
    options = {"obs_every": 2, "initial_ensemble": "climatology", "cycles": 200, "seed": seed}
    result = fastda.twin_experiment(fastda.Lorenz96(), fastda.IterativeEAKF(), **options)
    assert result.rmse[0] > 2
    assert result.rmse[-20:].max() < 0.3
    assert result.model_steps == 3 * 15 * 200


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e5, 3e7)])
def test_its_choices_do_not_depend_on_units(scale, offset):
    model = fastda.Lorenz96(60)
    truth, options = model.initial_state(), {"obs_every": 3, "cycles": 15}
    plain = fastda.twin_experiment(
        model, fastda.IterativeEAKF(), truth=truth, obs_std=0.4, **options
    )
    scaled = fastda.twin_experiment(
        lambda states, steps: model.advance((states - offset) / scale, steps) * scale + offset,
        fastda.IterativeEAKF(),
        truth=truth * scale + offset,
        obs_std=0.4 * scale,
        initial_spread=scale,
        **options,
    )
    close(scaled.rmse / scale, plain.rmse, 1e-6)


@pytest.mark.slow
def test_it_widens_its_radius_for_a_smoother_model():
    model, options = fastda.KuramotoSivashinsky(), {"members": 10, "obs_std": 1, "steps": 4}
    options |= {"cycles": 450}
    narrow = median_error(model, fastda.IterativeEAKF(halfwidth=10), **options)
    assert median_error(model, fastda.IterativeEAKF(), **options) < 0.93 * narrow


def test_it_refuses_a_single_analysis(rng):
    with pytest.raises(TypeError, match="assimilate"):
        fastda.IterativeEAKF().analyze(*problem(rng))


@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize(
    "method",
    [
        *(kind() for kind in FILTERS),
        *(kind(halfwidth=1e4) for kind in FILTERS),
        fastda.IterativeEAKF(halfwidth=None, inflation=1, rotate=False),
    ],
    ids=repr,
)
def test_a_large_ensemble_converges_to_the_kalman_filter(rng, method, correlation):
    dynamics, operator = 0.9 * np.linalg.qr(rng.standard_normal((5, 5)))[0], rng.random((4, 5))
    errors = 0.3 * correlation ** abs(np.arange(4)[:, None] - np.arange(4))
    mean, covariance, observations = np.zeros(5), np.eye(5), []
    for cycle in range(8):
        values, kept = rng.standard_normal(4), np.arange(4) != cycle % 5
        mean, covariance = dynamics @ mean, dynamics @ covariance @ dynamics.T + 0.16 * np.eye(5)
        known = operator[kept], values[kept], errors[np.ix_(kept, kept)]
        mean, covariance = reference.kalman(mean, covariance, *known)
        how = {"operator": operator, "positions": range(4), "covariance": errors}
        observations.append(fastda.Observations(np.where(kept, values, np.nan), **how))
    first = rng.standard_normal((20_000, 5))
    result = fastda.assimilate(
        lambda states, steps: states @ dynamics.T,
        method,
        first,
        observations,
        steps=1,
        model_noise=0.4,
    )
    close(result.ensemble.mean(axis=0), mean, 0.06)
    close(np.cov(result.ensemble.T), covariance, 0.025)


@numba.njit
def lorenz63(x, out):
    out[0] = 10 * (x[1] - x[0])
    out[1] = x[0] * (28 - x[2]) - x[1]
    out[2] = x[0] * x[1] - 8 / 3 * x[2]


def test_it_needs_no_options_on_three_variables():
    options = {"truth": [1.5, -1.5, 25], "members": 10, "obs_std": 2**0.5, "steps": 25}
    model = fastda.RK4Model(lorenz63, 3, dt=0.01)
    assert median_error(model, fastda.IterativeEAKF(), **options, window=1200) < 1.15 * 0.31


def test_it_needs_no_options_on_a_calm_flow():
    model = fastda.Lorenz96(forcing=4)
    assert median_error(model, fastda.IterativeEAKF(), obs_every=4, members=10) < 0.0066


@pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
def test_passes_beyond_three_are_spent_only_where_they_can_help():
    def forecasts(forcing, every):
        model, method = fastda.Lorenz96(forcing=forcing), fastda.IterativeEAKF(passes=10)
        result = fastda.twin_experiment(model, method, obs_every=every, cycles=100)
        return result.model_steps / 1500

    assert forecasts(8, 1) > 9
    assert 3 <= forecasts(16, 4) < 5


@pytest.mark.parametrize("spans", [False, True])
@pytest.mark.parametrize("passes", [1, 2, 3, 7, 500])
def test_the_passes_use_each_observation_once(passes, spans):
    shares = tempering.shares(passes, spans)
    assert len(shares) == passes
    assert min(shares) >= 0
    close(sum(shares), 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_it_is_near_the_kalman_filter_with_enough_members(seed):
    rng = np.random.default_rng(seed)
    size, noise, std = 2 * rng.integers(3, 15) + 1, rng.choice([0.02, 0.3]), rng.choice([0.1, 1])
    matrix = linear.dynamics(rng, size) * rng.choice([1, 1.02])
    state, mean, covariance = rng.standard_normal(size), np.zeros(size), np.eye(size)
    truth, observations, errors = [], [], []
    for _ in range(150):
        truth.append(state := matrix @ state + noise * rng.standard_normal(size))
        indices = rng.choice(size, size // 3, replace=False)
        values = rng.normal(state[indices], std)
        observations.append(fastda.Observations(values, indices=indices, std=std))
        forecast = matrix @ mean, matrix @ covariance @ matrix.T + noise**2 * np.eye(size)
        known = np.eye(size)[indices], values, std**2 * np.eye(len(values))
        mean, covariance = reference.kalman(*forecast, *known)
        errors.append(np.sqrt(np.mean((mean - state) ** 2)))
    result = fastda.assimilate(
        lambda states, steps: states @ matrix.T,
        fastda.IterativeEAKF(),
        rng.standard_normal((5 * size, size)),
        observations,
        **{"steps": 1, "truth": truth, "window": 100, "model_noise": noise},
    )
    assert result.mean_rmse < 1.2 * np.mean(errors[-100:])
