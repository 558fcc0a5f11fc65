"""The fixed-lag smoother."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
import oceans
import reference
from fastda._analysis.context import Context
from fastda._analysis.steps.past import Past
from fastda._analysis.workspace import Workspace
from gaussian import Problem
from helpers import close, same

STANDARD = {"model": fastda.Lorenz96(40, dt=0.05), "obs_std": 1, "steps": 1}
SMOOTHED = "smoothed_mean", "smoothed_spread"
FIXTURE = Path(__file__).parent.parent / "storage" / "format_2_time"


def iterative(**options):
    return fastda.IterativeEAKF(**{"halfwidth": None} | options)


@pytest.mark.parametrize("members", [12, 70])
@pytest.mark.parametrize(("inflation", "rotate"), [(1, False), (1.3, True)])
@pytest.mark.parametrize("halfwidth", [None, 1e7])
@pytest.mark.parametrize("kind", [fastda.ETKF, fastda.LETKF, fastda.EAKF, iterative])
def test_it_equals_rauch_tung_and_striebel(rng, kind, halfwidth, inflation, rotate, members):
    problem = Problem(rng, members=members)
    method = kind(halfwidth=halfwidth, inflation=inflation, rotate=rotate)
    saved = problem.run(method, lag=5, save=SMOOTHED).saved
    for step, (mean, spread) in enumerate(zip(*saved.values(), strict=True)):
        wanted, covariance = problem.smoothed(step, step + 5, inflation)
        close(mean, wanted, 1e-8)
        close(spread**2, covariance.diagonal(), 1e-8)


def test_the_whole_covariance_of_the_past(rng, tmp_path):
    problem = Problem(rng)
    problem.run(fastda.EAKF(rotate=True), lag=12, out=tmp_path)
    past = np.load(tmp_path / "checkpoints" / "0000000012.npz")["past"]
    for step in range(12):
        close(np.cov(past[:-2, (step + 1) % 12].T), problem.smoothed(step, 11)[1], 1e-8)


def test_with_localization_the_past_is_one_more_variable(rng):
    problem = Problem(rng, size=13, members=6, steps=2)
    for kind in (fastda.ETKF, fastda.LETKF, fastda.EAKF, fastda.EnKF):
        saved = problem.run(kind(halfwidth=2), lag=1, save=("ensemble", "smoothed_mean")).saved
        both = np.stack([problem.model(saved["ensemble"][0], 1), saved["ensemble"][0]], axis=1)
        wanted = kind(halfwidth=2).analyze(
            both, problem.observations[1], grid=fastda.Grid(13, variables=2)
        )
        close(saved["smoothed_mean"][0], wanted[:, 1].mean(axis=0))


@pytest.mark.parametrize("points", [1, 13])
def test_deflation_against_numpy(rng, points):
    work = Workspace(5, fastda.Grid(points, variables=2))
    ensemble = rng.standard_normal((5, 2 * points))
    past, factor = Past(work, 3, Context()), rng.uniform(0.5, 2, (2, points))
    work.split(1.0, ensemble)
    past.replace(1)
    past.offsetting(
        work, lambda: np.multiply(work.perturbations, factor**0.5, out=work.perturbations)
    )
    wanted = reference.inflate(ensemble, 1 / np.maximum(factor.ravel(), 1))
    close((past.work.perturbations + past.work.mean)[:, 2:4].reshape(5, -1), wanted)
    close(past.measure(1).variance.ravel(), ensemble.var(axis=0, ddof=1))


@pytest.mark.parametrize(
    "method",
    [
        fastda.LETKF(halfwidth=8, inflation=1.05, rotate=True),
        fastda.EAKF(halfwidth=8, inflation=fastda.AdaptiveInflation()),
        fastda.LETKF(halfwidth=8, relaxation=0.25),
        fastda.IterativeEAKF(),
    ],
)
def test_ten_members_with_localization(method):
    plain, smoothed = (
        fastda.twin_experiment(
            **STANDARD, method=method, members=10, cycles=1500, window=1000, seed=41, lag=lag
        )
        for lag in (None, 15)
    )
    same(smoothed.rmse, plain.rmse)
    assert smoothed.mean_smoothed_rmse < 0.65 * smoothed.mean_rmse
    assert 0.7 < smoothed.mean_smoothed_spread / smoothed.mean_smoothed_rmse < 1.6
    assert (plain.smoothed_rmse, smoothed.smoothed_rmse[-1]) == (
        None,
        pytest.approx(plain.rmse[-1]),
    )


def test_the_standard_forty_variables():
    method = fastda.ETKF(inflation=1.04, rotate=True)
    result = fastda.twin_experiment(
        **STANDARD, method=method, members=24, cycles=3000, window=2500, seed=42, lag=50
    )
    assert result.mean_smoothed_rmse < 0.09


TWIN = STANDARD | {"method": fastda.IterativeEAKF(), "members": 6, "lag": 4, "analyze_every": "12h"}
TWIN |= {"dt": "6h", "start": "2001-02-27", "calendar": "noleap", "save_every": 2}
TWIN |= {"model_noise": fastda.ModelNoise(factor=np.eye(40, 3) / 10)}


@pytest.mark.parametrize("checkpoint_every", [1, 3, 7])
def test_stored_and_resumed(tmp_path, checkpoint_every):
    whole = fastda.twin_experiment(**TWIN, cycles=17)
    fastda.twin_experiment(**TWIN, cycles=3, out=tmp_path, checkpoint_every=checkpoint_every)
    fastda.resume(tmp_path, cycles=15)
    max((tmp_path / "checkpoints").iterdir()).unlink()  # as if killed after a segment
    resumed, run = fastda.resume(tmp_path, cycles=17), fastda.open_run(tmp_path)
    assert resumed.mean_smoothed_rmse == whole.mean_smoothed_rmse
    for name in ("smoothed_rmse", "smoothed_spread", "date"):
        same(getattr(resumed, name), getattr(whole, name))
        same(run[name].values, getattr(whole, name))
    for name in SMOOTHED:
        same(run[f"state_{name}"][1::3, 5].values, whole.saved[name][1::3, 5])
    sorted((tmp_path / "segments").iterdir())[1].unlink()
    with pytest.warns(RuntimeWarning, match="lacks"):
        rest = fastda.open_run(tmp_path)
    same(rest.smoothed_rmse[-5:].values, whole.smoothed_rmse[-5:])
    assert rest.state_smoothed_mean.values.shape == rest.state_mean.shape


def test_format_2_with_time_opens_whole_and_resumes(tmp_path):
    """Never regenerate the fixture."""
    directory = shutil.copytree(FIXTURE, tmp_path / "run")
    run = fastda.open_run(directory).load()
    assert (run.format_version, str(run.date.values[-1])) == (2, "2001-03-02 00:00:00")
    error = np.sqrt(np.square(run.state_smoothed_mean - run.truth).mean("x"))
    close(error, run.smoothed_rmse.sel(cycle=run.saved_cycle))
    (directory / "checkpoints" / "0000000006.npz").unlink()
    close(fastda.resume(directory).smoothed_spread, run.smoothed_spread, 0.1)


@pytest.mark.filterwarnings("ignore:observations not used")
def test_a_dataset_that_stands_still_is_smoothed_to_its_later_analyses(rng, tmp_path):
    first = oceans.ocean(rng).assign(gain=("member", rng.random(9)))
    given = (
        lambda dataset, steps: dataset,
        fastda.LETKF(halfwidth="3000 km", vertical_halfwidth="99 m"),
        first,
    )
    tables = [oceans.stations(rng, 20) for _ in range(4)]
    fastda.assimilate(*given, tables, steps=1, lag=2, out=tmp_path, cycles=3)
    fastda.resume(tmp_path, model=given[0], observations=tables, cycles=4)
    run = fastda.open_run(tmp_path)
    close(run.temp_smoothed_mean[:2], run.temp_mean[2:])
    close(run.u_smoothed_spread[:2], run.u_spread[2:])
    xarray.testing.assert_allclose(run.gain_smoothed_spread, run.gain_spread)


def test_what_cannot_be_smoothed(rng):
    problem = Problem(rng)
    with pytest.raises(ValueError, match="lag needs one of fastda's filters"):
        problem.run(lambda ensemble, observations: ensemble, lag=2)
    with pytest.raises(ValueError, match="has no lag"):
        problem.run(fastda.ETKF(), save="smoothed_mean")
    saved = problem.run(fastda.ETKF(bounds=(0, None)), lag=3, save="smoothed_mean").saved
    assert saved["smoothed_mean"].min() == 0
