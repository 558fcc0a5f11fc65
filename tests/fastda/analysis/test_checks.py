"""What an analysis says of its input, and what it leaves alone."""

import warnings

import numpy as np
import pytest
import xarray

import fastda
import reference
from fastda import Observations
from fastda_kernels import ensemble as kernels
from helpers import FILTERS, close, problem, random_ensemble, same

TWO = fastda.Grid(20, variables=2)


def test_the_report_judges_each_variable_in_its_own_units(rng):
    ensemble = random_ensemble(rng, 30, *TWO.shape) * [[1], [1e-6]]
    mean, spread = ensemble.mean(axis=0).ravel(), ensemble.var(axis=0, ddof=1).ravel()
    indices, std = np.r_[:20, 20:24], np.r_[[1] * 20, [1e-6] * 4]
    misfit = np.r_[1e3, np.nan, [1] * 18, [6e-6] * 4]
    observations, report = Observations(mean[indices] + misfit, indices=indices, std=std), {}
    fastda.LETKF(outlier_threshold=9).analyze(
        ensemble, observations, grid=TWO, out=ensemble, report=report
    )
    assert [report[key] for key in ("used", "rejected", "missing", "diverged")] == [22, 1, 1, True]
    first, second = report["variables"]
    assert (first["used"], first["diverged"], second["used"], second["diverged"]) == (
        18,
        False,
        4,
        True,
    )
    close(first["innovation_ratio"], (1 + spread[2:20].mean()) ** -0.5)
    close(second["prior_spread"] / spread[20:].mean() ** 0.5, 1)
    close(second["spread"] / ensemble[:, 1].var(axis=0, ddof=1).mean() ** 0.5, 1)


@pytest.mark.parametrize("code", [-999, 9.97e36, 0])
@pytest.mark.parametrize("where", [(3, 1, 7), (3, 1)])
def test_a_member_with_a_fill_value_is_named(rng, code, where):
    ensemble = 290 + random_ensemble(rng, 9, *TWO.shape) * [[1e3], [1]]
    one = Observations([290], indices=[0], std=1e4)
    with warnings.catch_warnings(action="error"):
        fastda.EAKF().analyze(ensemble, one, grid=TWO)
    spoilt = ensemble.copy()
    spoilt[where] = code
    with pytest.warns(fastda.SuspectInputWarning, match="ensemble has implausible .* member 3 "):
        fastda.EAKF().analyze(spoilt, one, grid=TWO)
    with pytest.warns(fastda.SuspectInputWarning, match="forecast has implausible .* member 3 "):
        fastda.assimilate(
            lambda e, steps: spoilt, fastda.EAKF(), ensemble, [one], steps=1, grid=TWO
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("points", [1, 5, 37])
def test_the_screen_sees_every_place(rng, dtype, points):
    values = rng.random((3, 2 * points)).astype(dtype)
    for place in np.ndindex(values.shape):
        for code in (np.nan, -np.inf, 1e3, -1e3):
            spoilt = values.copy()
            spoilt[place] = code
            assert kernels.screen(spoilt, 2, np.empty((2, len(values)))) == (
                kernels.UNEVEN if np.isfinite(code) else kernels.NOT_FINITE
            )
    assert points < 37 or kernels.screen(values, 2, np.empty((2, len(values)))) == kernels.FINE


def test_a_gross_error_warns_once_in_a_run(rng):
    ensemble, good = problem(rng)
    gross = Observations([-999, *good.values[1:]], indices=good.indices, std=0.5)
    with pytest.warns(fastda.SuspectInputWarning, match=r"1 of them.*\(-999\)"):
        fastda.LETKF().analyze(ensemble, gross)
    for method in (fastda.EAKF(), fastda.IterativeEAKF()):
        with pytest.warns(fastda.SuspectInputWarning) as caught:
            fastda.assimilate(lambda e, steps: e, method, ensemble, [good, gross, gross], steps=1)
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        fastda.LETKF(outlier_threshold=9).analyze(ensemble, gross)


@pytest.mark.parametrize("method", [fastda.LETKF(), fastda.IterativeEAKF()])
def test_a_failed_member_is_named(rng, method):
    ensemble, observations = problem(rng)
    failing = np.where(np.arange(10)[:, None] == 7, np.nan, 1)
    with pytest.raises(fastda.DivergenceError, match="member 7 "):
        fastda.assimilate(lambda e, steps: e * failing, method, ensemble, [observations], steps=1)
    with pytest.raises(ValueError, match="member 7 "):
        fastda.assimilate(lambda e, steps: e, method, ensemble * failing, [observations], steps=1)
    ensemble[4] *= 1e200
    with pytest.raises(fastda.DivergenceError, match="member 4 "):
        fastda.Lorenz96(37).advance(ensemble, 3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("observed", "lost"), [(40, False), (20, True)])
def test_a_run_is_judged_by_its_worst_variable(tmp_path, rng, scale, observed, lost):
    ring, unit = fastda.Lorenz96(20, dt=0.05), np.array([[1], [scale]])

    def model(ensemble, steps):
        return ring.advance((ensemble / unit).reshape(-1, 20), steps).reshape(ensemble.shape) * unit

    state = np.array([ring.initial_state(seed) for seed in (1, 2)]) * unit
    first, std = state + rng.standard_normal((25, 2, 20)) * unit, np.repeat(unit, 20)[:observed]
    truth = [state := model(state, 1) for _ in range(150)]
    cycles = [
        Observations(
            x.ravel()[:observed] + std * rng.standard_normal(observed),
            indices=range(observed),
            std=std,
        )
        for x in truth
    ]
    method = fastda.LETKF(halfwidth=5, inflation=1.05)
    result = fastda.assimilate(
        model, method, first, cycles, steps=1, grid=TWO, truth=truth, window=60, out=tmp_path
    )
    assert result.diverged == lost
    assert fastda.resume(tmp_path, model=model, observations=cycles, truth=truth).diverged == lost


def test_the_truth_decides_when_it_is_given(rng):
    """A biased instrument, which the filter follows without a doubt."""
    truth, options = [np.sin(np.arange(20))] * 30, {"steps": 1, "window": 10}
    run = (
        lambda e, steps: e,
        fastda.ETKF(),
        3 * rng.standard_normal((40, 20)),
        [Observations(truth[0] + 1, std=0.2)] * 30,
    )
    assert not fastda.assimilate(*run, **options).diverged
    assert fastda.assimilate(*run, **options, truth=truth).diverged


@pytest.mark.parametrize("kind", FILTERS[1:])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options", [{}, {"relaxation": 0.5}, {"inflation": fastda.AdaptiveInflation()}]
)
def test_a_value_out_of_reach_comes_back_bit_for_bit(rng, kind, dtype, options):
    grid = fastda.Grid((9, 13), periodic=(False, True), variables=2)
    ensemble = np.exp(rng.uniform(-60, 0, (6, *grid.shape))).astype(dtype)
    places, method = np.array([[1, 0], [7.5, 6], [4, 9]]), kind(halfwidth=1.5, **options)
    for values in ([0.1, 0.2, 0.1], [0.1, np.nan, 0.1]):
        observations = Observations(values, positions=places, variable=0, std=0.01)
        taper = reference.taper(
            reference.grid_points(grid.points),
            places[~np.isnan(values)],
            1.5,
            grid.points,
            grid.periodic,
        )
        far, out = (taper.max(axis=1) < 1e-15).reshape(grid.points), ensemble.copy()
        with warnings.catch_warnings(action="ignore", category=fastda.SuspectInputWarning):
            method.analyze(out, observations, grid=grid, memory={}, out=out)
        same(out[..., far], ensemble[..., far])
        assert (out != ensemble).any(axis=(0, 1))[~far].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds(tmp_path, rng, dtype):
    ensemble = rng.uniform(0.1, 1, (9, *TWO.shape)).astype(dtype)
    observations, report = Observations(np.zeros(40), std=0.3), {}
    free = fastda.EAKF(halfwidth=2).analyze(ensemble, observations, grid=TWO)
    method = fastda.EAKF(halfwidth=2, bounds=[(0.35, None), None])
    bounded = method.analyze(ensemble, observations, grid=TWO, report=report)
    assert float(bounded[:, 0].min()) >= 0.35
    close(bounded, np.maximum(free, [[0.35], [-9]]), 1e-7)
    assert report["clipped"] == (free[:, 0] < 0.35).sum() > 0
    run = {"model": lambda e, steps: e, "observations": [observations] * 4}
    whole = fastda.assimilate(
        method=method, ensemble=ensemble, steps=1, grid=TWO, save="mean", **run
    )
    close(whole.saved["mean"][0], bounded.mean(axis=0), 1e-6)
    fastda.assimilate(
        method=method, ensemble=ensemble, steps=1, grid=TWO, cycles=2, out=tmp_path, **run
    )
    assert fastda.resume(tmp_path, cycles=4, **run).clipped == whole.clipped > report["clipped"]
    for bad in (3, (2, 1), (0, np.nan), [(0, 1)] * 3):
        with pytest.raises((ValueError, TypeError), match="bounds"):
            fastda.EAKF(bounds=bad).analyze(ensemble, observations, grid=TWO)


def test_a_dataarrays_members_are_found_by_name(rng):
    ensemble, observations = problem(rng, members=12, size=12)
    turned = xarray.DataArray(ensemble.T, dims=("x", "member"))
    method = fastda.LETKF(halfwidth=2)
    model = fastda.Lorenz96(12)
    same(method.analyze(turned, observations), method.analyze(ensemble, observations).T)
    same(fastda.smooth_spectrum(turned, 0.5), fastda.smooth_spectrum(ensemble, 0.5).T)
    same(model.advance(turned, 2), model.advance(ensemble, 2).T)
    same(fastda.mean_power_spectrum(turned), fastda.mean_power_spectrum(ensemble))
    runs = [
        fastda.assimilate(model, method, first, [observations], steps=1)
        for first in (turned, ensemble)
    ]
    same(runs[0].ensemble, runs[1].ensemble)
