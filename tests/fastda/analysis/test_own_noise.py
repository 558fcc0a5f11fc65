"""Adaptive inflation under a model that draws its own noise."""

import numpy as np
import pytest

import fastda

DAYS = 400
WEATHER = np.random.default_rng(0)
RAIN = WEATHER.exponential(6, DAYS) * (WEATHER.random(DAYS) < 0.35)


def day(state, rain, outflow=0.25):
    """Rows of (discharge, soil, channel): a slow store whose wetness sets the runoff."""
    _, soil, channel = np.maximum(state, 0).T
    runoff = rain * np.minimum(soil / 300, 1) ** 2 + 0.002 * soil
    flow = outflow * (channel + runoff)
    return np.column_stack([flow, 0.996 * soil + rain - runoff, channel + runoff - flow])


def model(ensemble, steps, time, rng):
    return day(ensemble, RAIN[int(time)] * rng.lognormal(-0.125, 0.5, len(ensemble)))


def soil_error(method, seed):
    """The true river is quicker than the model's, so the innovations are too large."""
    rng, truth = np.random.default_rng(seed), [np.array([[1.0, 150, 3]])]
    for rain in RAIN:
        truth.append(day(truth[-1], rain, outflow=0.35))
    flow, soil, _ = np.vstack(truth[1:]).T
    observations = [fastda.Observations([q], indices=[0], std=0.1 * q) for q in flow]
    first, grid = truth[0] * rng.normal(1, 0.05, (20, 3)), fastda.Grid(3, periodic=False)
    result = fastda.assimilate(
        model, method, first, observations, grid=grid, steps=1, seed=seed, save="mean"
    )
    return np.sqrt(np.mean((result.saved["mean"][:, 1] - soil) ** 2))


@pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_perturbed_rain_is_no_reason_to_inflate_a_slow_store(seed):
    adaptive = fastda.ETKF(inflation=fastda.AdaptiveInflation())
    assert soil_error(adaptive, seed) < 1.05 * soil_error(fastda.ETKF(), seed)


def test_a_chaotic_model_with_noise_of_its_own_still_amplifies():
    rng, lorenz, learnt = np.random.default_rng(0), fastda.Lorenz96(8, dt=0.05), {}
    truth = lorenz.advance(rng.normal(2, 3, (1, 8)), 200)
    ensemble, errors = truth + rng.normal(0, 1, (14, 8)), []
    wrong = fastda.Lorenz96(8, dt=0.05, forcing=7)
    method = fastda.ETKF(inflation=fastda.AdaptiveInflation())
    for _ in range(300):
        truth, ensemble = lorenz.advance(truth, 2), wrong.advance(ensemble, 2)
        ensemble += rng.normal(0, 0.02, ensemble.shape)
        observations = fastda.Observations(rng.normal(truth[0], 1), indices=range(8), std=1)
        ensemble = method.analyze(ensemble, observations, learnt=learnt)
        errors.append(np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)))
    assert np.mean(errors[100:]) < 0.7
