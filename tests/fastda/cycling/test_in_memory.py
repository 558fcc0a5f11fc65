import json
import pickle
import warnings

import numpy as np
import pytest

import fastda
import reference
from fastda import Observations
from helpers import PAPER_FILTER, close, python, same

MODEL = fastda.Lorenz96(24)
METHOD = fastda.LETKF(halfwidth=3, inflation=1.05)


@pytest.fixture
def data(rng):
    """A first ensemble, 12 true states 5 steps apart, and observations on a changing network."""
    truth = [MODEL.initial_state()]
    for _ in range(12):
        truth.append(MODEL.advance(truth[-1], 5))
    observations = []
    for state in truth[1:]:
        indices = rng.choice(24, rng.integers(5, 24))
        values = state[indices] + 0.5 * rng.standard_normal(len(indices))
        observations.append(Observations(values, indices=indices, std=0.5))
    return truth[0] + rng.standard_normal((8, 24)), truth[1:], observations


def test_the_loop_is_a_forecast_and_an_analysis_with_their_statistics(data):
    ensemble, truth, observations = data
    first = ensemble.copy()
    fields = "mean", "spread", "ensemble"
    options = {"steps": 5, "truth": truth, "scores": True, "window": 4, "save": fields}
    result = fastda.assimilate(MODEL, METHOD, ensemble, iter(observations), **options)
    same(ensemble, first)
    ranks = np.zeros(9, int)
    for cycle, (state, observed) in enumerate(zip(truth, observations)):
        forecast = MODEL.advance(ensemble, 5)
        ensemble, seen = METHOD.analyze(forecast, observed), forecast[:, observed.indices]
        same(result.saved["ensemble"][cycle], ensemble)
        close(result.saved["mean"][cycle], ensemble.mean(axis=0))
        close(result.saved["spread"][cycle], ensemble.std(axis=0, ddof=1))
        close(result.rmse[cycle] ** 2, ((ensemble.mean(axis=0) - state) ** 2).mean())
        close(result.spread[cycle] ** 2, ensemble.var(axis=0, ddof=1).mean())
        close(
            result.innovation[cycle] ** 2, 4 * ((observed.values - seen.mean(axis=0)) ** 2).mean()
        )
        close(result.expected_innovation[cycle] ** 2, 1 + 4.2 * seen.var(axis=0, ddof=1).mean())
        close(result.crps[cycle], reference.crps(ensemble, state))
        ranks += np.bincount((ensemble < state).sum(axis=0), minlength=9)
    same(result.ensemble, ensemble)
    same(result.rank_histogram, ranks)
    assert result.used.tolist() == [len(one) for one in observations]
    assert result.mean_rmse == result.rmse[-4:].mean()
    assert (result.cycles, result.model_steps, result.diverged) == (12, 60, False)
    same(pickle.loads(pickle.dumps(result)).rmse, result.rmse)


def test_functions_and_objects_are_models(data):
    def in_place(ensemble, steps):
        return MODEL.advance(ensemble, steps, out=ensemble)

    class Own:
        advance = staticmethod(in_place)

    class Derived(fastda.Lorenz96):
        def advance(self, ensemble, steps):
            return in_place(ensemble, steps)

    first, _, observations = data
    for method in (METHOD, fastda.IterativeEAKF()):
        wanted = fastda.assimilate(MODEL, method, first, observations, steps=5)
        assert wanted.rmse is wanted.mean_rmse is wanted.crps is None
        for model in (in_place, Own(), Derived(24, forcing=0)):
            result = fastda.assimilate(model, method, first, observations, steps=5)
            same(result.ensemble, wanted.ensemble)


@pytest.mark.parametrize("method", [METHOD, fastda.IterativeEAKF(smoothing=0.3)])
def test_uneven_times_and_empty_cycles(data, method):
    one = {"values": [1.0], "indices": [3], "std": 1}
    nothing = one | {"values": [np.nan]}
    cycles = [Observations(**one, time=0.03), None, Observations(**nothing, steps=4)]
    cycles += [Observations([], time=0.2), Observations(**one, time=0.2)]
    result = fastda.assimilate(MODEL, method, data[0], cycles, steps=2, save="ensemble")
    close(result.time, [0.03, 0.05, 0.09, 0.2, 0.2])
    assert result.used.tolist() == [1, 0, 0, 0, 1]
    same(result.saved["ensemble"][3], MODEL.advance(result.saved["ensemble"][0], 17))
    assert np.isfinite(result.spread).all()


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.IterativeEAKF])
def test_outliers_are_counted(data, kind):
    first, truth, _ = data
    values = np.array(truth)
    values[4, :2] = values[7] = 500
    observations = [Observations(row, std=0.5) for row in values]
    method = kind(halfwidth=3, inflation=1.1, outlier_threshold=10)
    result = fastda.assimilate(MODEL, method, first, observations, steps=5, truth=truth)
    assert result.rejected.tolist() == [0, 0, 0, 0, 2, 0, 0, 24, 0, 0, 0, 0]
    same(result.used, 24 - result.rejected)
    assert result.rmse[-1] < 0.3


def test_model_noise_grows_with_the_steps():
    still = lambda ensemble, steps: ensemble  # noqa: E731
    options = {"steps": 9, "model_noise": [0, 0.5]}
    result = fastda.assimilate(still, METHOD, np.zeros((20_000, 2)), [None], **options)
    close(result.ensemble.std(axis=0), [0, 1.5], 0.03)


@pytest.mark.parametrize("method", [PAPER_FILTER, METHOD, fastda.IterativeEAKF()])
def test_float32_stays_float32(method):
    result = fastda.twin_experiment(
        fastda.Lorenz96(), method, cycles=100, window=50, dtype="float32"
    )
    assert result.ensemble.dtype == np.float32
    assert result.mean_rmse < 0.2


def test_a_twin_on_a_grid_with_a_model_of_ones_own(rng):
    grid = fastda.Grid((6, 24), periodic=(False, True), variables=2)
    rows = lambda states, steps: MODEL.advance(states.reshape(-1, 24), steps).reshape(states.shape)  # noqa: E731
    truth = rows(8 + rng.standard_normal(grid.shape), 2000)
    options = {"truth": truth, "grid": grid, "cycles": 60, "window": 20, "members": 15}
    result = fastda.twin_experiment(rows, fastda.IterativeEAKF(), **options)
    assert result.ensemble.shape == (15, 2, 6, 24)
    assert result.obs_std == pytest.approx(0.364, rel=0.03)
    assert result.mean_rmse < result.obs_std


@pytest.mark.slow
def test_a_seed_fixes_the_bits_in_any_process_and_the_truth_for_any_filter():
    code = "fastda.twin_experiment(fastda.Lorenz96(), fastda.EnKF(halfwidth=4, smoothing=0.3), cycles=300, seed=4, save='truth')"  # noqa: E501
    here = eval(code)
    assert (
        json.loads(python("-c", f"import fastda; print({code}.rmse.tolist())").stdout)
        == here.rmse.tolist()
    )
    for seed, equal in ((4, True), (5, False), (None, False)):
        other = fastda.twin_experiment(
            fastda.Lorenz96(), METHOD, cycles=300, seed=seed, save="truth"
        )
        assert np.array_equal(other.saved["truth"], here.saved["truth"]) == equal


def test_only_a_filter_that_diverges_warns(data):
    with warnings.catch_warnings(action="error"):
        healthy = fastda.twin_experiment(fastda.Lorenz96(), METHOD, cycles=600)
    assert healthy.innovation_ratio[100:].mean() == pytest.approx(1, abs=0.05)
    with pytest.warns(fastda.LostTrackWarning, match="had diverged by cycle") as caught:
        lost = fastda.assimilate(MODEL, METHOD, data[0], data[2] * 20, steps=5)
    assert lost.diverged
    assert [own.filename for own in caught] == [__file__]


@pytest.mark.parametrize("method", [METHOD, fastda.IterativeEAKF(passes=1)])
def test_a_blow_up_carries_the_cycles_before_it(data, method):
    first, _, observations = data
    calls = iter(range(100))

    def failing(ensemble, steps):
        return MODEL.advance(ensemble, steps) * (np.nan if next(calls) == 6 else 1)

    with pytest.raises(fastda.DivergenceError, match=r"cycle 7.*try a shorter time step") as caught:
        fastda.assimilate(failing, method, first, observations, steps=5)
    error = pickle.loads(pickle.dumps(caught.value))
    before = fastda.assimilate(MODEL, method, first, observations, steps=5, cycles=6)
    assert (error.cycle, error.result.diverged) == (7, True)
    same(error.result.ensemble, before.ensemble)
    same(error.result.spread, before.spread)


def test_a_truth_that_blows_up():
    with pytest.raises(fastda.DivergenceError, match="shorter time step"):
        fastda.twin_experiment(fastda.Lorenz96(dt=1), METHOD)


def test_what_cannot_fit_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        fastda.twin_experiment(fastda.Lorenz96(10**10), METHOD, members=1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 1}, "members must be at least 2"),
        ({"obs_every": 0}, "obs_every must be at least 1"),
        ({"obs_indices": [24]}, "below the size"),
        ({"obs_std": 0}, "obs_std must be positive"),
        ({"cycles": 0}, "cycles must be at least 1"),
        ({"steps": 1.5}, "steps must be an integer"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"dtype": "int8"}, "dtype must be float32 or float64"),
        ({"truth": np.ones(3)}, "truth must have shape"),
        ({"save": "median"}, "save must be one of"),
        ({"model_noise": -1}, "model_noise must not be negative"),
        ({"method": fastda.ETKF}, "method must be a filter"),
        ({"model": 3}, "model must be a function"),
        ({"model": lambda e, n: e}, "needs truth"),
        ({"model": lambda e, n: e[:, 1:], "truth": np.ones(5)}, "model must return shape"),
        ({"model": lambda e, n: None, "truth": np.ones(5)}, "must return the new ensemble"),
        ({"model": fastda.Lorenz96(24, forcing=0.5)}, "steady state"),
    ],
)
def test_bad_twins(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastda.twin_experiment(**{"model": MODEL, "method": METHOD} | options)


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (Observations([]), "an iterable of fastda.Observations"),
        ([], "at least one cycle"),
        ([np.ones(24)], "cycle 1 must be fastda.Observations"),
        ([Observations([])], "give steps"),
        ([Observations([], time=0.015)], "not a whole number of steps"),
        ([Observations([], time=0.2), Observations([], time=0.1)], "cycle 2: time 0.1 is before"),
        ([Observations([1], observed=np.ones((8, 1)), std=1)], "give an operator"),
    ],
)
def test_bad_observations(data, observations, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastda.assimilate(MODEL, METHOD, data[0], observations)
