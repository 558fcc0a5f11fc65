"""Inflation, relaxation, rotation and the rejection of outliers, with every filter."""

import numpy as np
import pytest

import fastda
from helpers import FILTERS, close, problem, random_ensemble, same

each_filter = pytest.mark.parametrize("kind", FILTERS)
ADAPTIVE = fastda.AdaptiveInflation()


@each_filter
def test_additive_inflation_adds_its_variance(rng, kind):
    ensemble = random_ensemble(rng, 50, 400)
    useless = fastda.Observations([0], indices=[0], std=1e12)
    noise = kind(additive_inflation=0.3).analyze(ensemble, useless, seed=0) - ensemble
    close(noise.mean(axis=0), 0)
    assert noise.var(axis=0, ddof=1).mean() == pytest.approx(0.3, rel=0.03)


@each_filter
def test_relaxation_moves_the_spread_back(rng, kind):
    ensemble, observations = problem(rng)
    plain = kind(halfwidth=3).analyze(ensemble, observations, seed=0)
    relaxed = kind(halfwidth=3, relaxation=0.7).analyze(ensemble, observations, seed=0)
    close(relaxed.std(axis=0), 0.3 * plain.std(axis=0) + 0.7 * ensemble.std(axis=0))
    close(relaxed.mean(axis=0), plain.mean(axis=0))


@each_filter
def test_rotation_changes_only_the_members(rng, kind):
    ensemble, observations = problem(rng)
    plain = kind(halfwidth=3).analyze(ensemble, observations, seed=0)
    rotated = kind(halfwidth=3, rotate=True).analyze(ensemble, observations, seed=0)
    close(rotated.mean(axis=0), plain.mean(axis=0))
    close(np.cov(rotated.T), np.cov(plain.T))
    assert abs(rotated - plain).max() > 0.5


@each_filter
def test_an_outlier_counts_as_missing(rng, kind):
    ensemble, good = problem(rng)
    gross, holed = (
        fastda.Observations([value, *good.values[1:]], indices=good.indices, std=0.5)
        for value in (1e3, np.nan)
    )
    posterior = kind(halfwidth=3, outlier_threshold=8).analyze(ensemble, gross, seed=0)
    same(posterior, kind(halfwidth=3).analyze(ensemble, holed, seed=0))


@pytest.mark.parametrize("kind", FILTERS[1:])
def test_adaptive_inflation_makes_up_for_a_wrong_model(kind):
    right, rng = fastda.Lorenz96(40), np.random.default_rng(3)
    states = [right.initial_state()]
    for _ in range(500):
        states.append(right.advance(states[-1], 10))
    observations = [fastda.Observations(x + 0.5 * rng.standard_normal(40), std=0.5) for x in states]
    run = fastda.Lorenz96(40, forcing=6.5), states[0] + rng.standard_normal((12, 40))

    def error(**options):
        method = kind(halfwidth=4, **options)
        result = fastda.assimilate(
            run[0], method, run[1], observations[1:], steps=10, truth=states[1:]
        )
        return result.mean_rmse

    with pytest.warns(fastda.LostTrackWarning):
        assert error() > 1
    assert error(inflation=ADAPTIVE) < 0.45


def test_the_guard_takes_a_few_large_errors_for_chance(rng):
    ensemble = 5 * rng.standard_normal(200) + 0.01 * rng.standard_normal((20, 200))
    observations = fastda.Observations(rng.normal(ensemble.mean(axis=0)), std=1)
    method = fastda.LETKF(halfwidth=3, inflation=fastda.AdaptiveInflation())
    posterior = method.analyze(ensemble, observations, memory={})
    assert (posterior.var(axis=0) < 1.01 * ensemble.var(axis=0)).all()


def test_the_guard_acts_only_where_the_truth_is_lost(rng):
    ensemble = 5 * rng.standard_normal(200) + 0.1 * rng.standard_normal((20, 200))
    values = ensemble.mean(axis=0) + 4 * (abs(np.arange(200) - 50) < 5)
    observations = fastda.Observations(values, std=1)
    guarded, unguarded = (
        fastda.LETKF(halfwidth=3, inflation=fastda.AdaptiveInflation(guard=guard))
        .analyze(ensemble, observations, memory={})
        .var(axis=0)
        for guard in (2, None)
    )
    assert (guarded[47:54] > 2 * unguarded[47:54]).all()
    close(guarded[80:], unguarded[80:])


@each_filter
def test_inflation_is_bounded_where_nothing_is_observed(rng, kind):
    grid = fastda.Grid(100, variables=2)  # the second variable is never observed at all
    ensemble = first = rng.standard_normal((10, *grid.shape))
    method, memory = kind(halfwidth=3, inflation=ADAPTIVE), {}
    for _ in range(2000):  # a state that stands still, and errors far larger than they claim
        observations = fastda.Observations(rng.standard_normal(20), indices=range(20), std=0.1)
        ensemble = method.analyze(ensemble, observations, grid=grid, memory=memory, seed=rng)
    assert ensemble[..., 30:90].var(axis=0).max() <= 1.0001 * first[..., 30:90].var(axis=0).max()
    assert ensemble.std(axis=0).max() < 5


def test_adaptive_inflation_needs_a_memory_of_the_same_grid(rng):
    method, memory = fastda.EAKF(halfwidth=3, inflation=ADAPTIVE), {}
    with pytest.raises(ValueError, match="pass memory="):
        method.analyze(*problem(rng))
    method.analyze(*problem(rng), memory=memory)
    with pytest.raises(ValueError, match="another grid"):
        method.analyze(*problem(rng, size=90), memory=memory)
