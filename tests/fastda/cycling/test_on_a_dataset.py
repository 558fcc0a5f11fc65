"""Runs on a Dataset."""

import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
FORMAT_2 = Path(__file__).parent.parent / "storage" / "format_2"


def lorenz(dataset, steps):
    """With a forcing of each member's own."""
    x, forcing = dataset.x_state.values, dataset.forcing.values[:, None]

    def slope(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

    for _ in range(steps):
        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        x = x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))
    return dataset.assign(x_state=dataset.x_state.copy(data=x))


def forcing_problem(size, cycles, seed):
    rng, model = np.random.default_rng(seed), fastda.Lorenz96(size, dt=0.05)
    state, places = model.initial_state(seed), np.arange(3 * size // 4)
    first = xarray.Dataset(
        {
            "x_state": (("member", "i"), state + rng.standard_normal((20, size))),
            "forcing": ("member", 6 + rng.standard_normal(20)),
        }
    )
    truth = np.array([state := model.advance(state, 1) for _ in range(cycles)])
    values = truth[:, places] + 0.5 * rng.standard_normal((cycles, len(places)))
    return first, pandas.DataFrame(
        {
            "cycle": np.arange(1, cycles + 1).repeat(len(places)),
            "i": np.tile(places, cycles),
            "value": values.ravel(),
            "std": 0.5,
        }
    )


@pytest.mark.parametrize(
    ("size", "method"),
    [
        (80, fastda.LETKF(halfwidth=5, inflation=1.05)),
        (4000, fastda.EAKF(halfwidth=5, inflation=fastda.AdaptiveInflation())),
        (80, fastda.IterativeEAKF()),
    ],
)
@pytest.mark.slow
def test_the_forcing_is_estimated_with_the_state(size, method):
    result = fastda.assimilate(lorenz, method, *forcing_problem(size, 300, seed=77), steps=1)
    assert abs(result.ensemble.forcing.mean() - 8) < 0.15
    assert 0.1 < result.ensemble.forcing.std() < 1


def drift(dataset, steps, time):
    return dataset.roll(lon=steps, lon_u=steps).fillna(10 + time).where(dataset.notnull())


def problem(rng):
    tables = [oceans.stations(rng, 25).assign(time=t) for t in (1, 2, 4, 5, 6, 9)]
    return oceans.ocean(rng, 6, np.float32).drop_vars("floor").assign(
        gain=("member", rng.random(6).astype("f4"))
    ), pandas.concat(tables)


def test_a_run_is_a_forecast_and_an_analysis(rng):
    (ensemble, table), seen, report = problem(rng), [], {}
    ensemble = ensemble.drop_vars("gain").astype(float)
    method = fastda.LETKF(halfwidth="3000 km", vertical_halfwidth="90 m", inflation=1.1)
    truth = [ensemble.isel(member=0)] * 6
    result = fastda.assimilate(
        drift,
        method,
        ensemble,
        table[::-1],
        callback=lambda cycle, own: seen.append(own),
        report=report,
        save="mean",
        truth=truth,
        scores=True,
    )
    own = fastda.assimilate(
        drift, lambda members, rows: method.analyze(members, rows), ensemble, table
    )
    now, feedbacks = 0, []
    for (time, rows), shown in zip(table.groupby("time"), seen, strict=True):
        single = {}
        ensemble, now = method.analyze(drift(ensemble, time - now, now), rows, report=single), time
        xarray.testing.assert_allclose(shown, ensemble, rtol=0, atol=1e-8)
        feedbacks.append(single["feedback"])
    xarray.testing.assert_allclose(own.ensemble, ensemble, rtol=0, atol=1e-8)
    pandas.testing.assert_frame_equal(report["feedback"][::-1], pandas.concat(feedbacks))
    close(result.saved["mean"].temp[-1], ensemble.temp.mean("member"), 1e-8)
    flat = oceans.flattened(ensemble)[0]
    close(result.spread[-1] ** 2, flat.var(axis=0, ddof=1).mean())
    assert result.rank_histogram.sum() == 6 * flat.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        fastda.IterativeEAKF(vertical_halfwidth="200 m", updates={"u": "u"}),
        fastda.EnKF(
            halfwidth="3000 km", inflation=fastda.AdaptiveInflation(), bounds={"ssh": (9, None)}
        ),
    ],
)
def test_a_stored_run_has_its_names_and_resumes_to_the_same_bits(tmp_path, rng, method):
    first, table = problem(rng)
    options = {"save": ("mean", "spread", "ensemble"), "model_noise": {"ssh": 0.1}}
    whole = fastda.assimilate(drift, method, first, table, out=tmp_path / "whole", **options)
    fastda.assimilate(drift, method, first, table, out=tmp_path / "part", cycles=2, **options)
    resumed = fastda.resume(tmp_path / "part", model=drift, observations=table, cycles=6)
    xarray.testing.assert_identical(resumed.ensemble, whole.ensemble)
    run = fastda.open_run(tmp_path / "whole")
    xarray.testing.assert_equal(fastda.open_run(tmp_path / "part"), run)
    same(run.u[-1].transpose(*first.u.dims).values, whole.ensemble.u.values)
    close(
        run.temp_mean.sel(saved_cycle=6, depth=30),
        whole.ensemble.temp.mean("member").sel(depth=30),
        1e-5,
    )
    close(run.gain_spread[-1], whole.ensemble.gain.std(ddof=1), 1e-6)
    assert (run.temp_mean.units, run.lat.units, run.format_version) == ("degC", "degrees_north", 3)
    assert len(fastda.plot_run(tmp_path / "whole")) == 4


def test_format_2_opens_whole_and_resumes(tmp_path):
    """Never regenerate the fixture."""
    directory = shutil.copytree(FORMAT_2, tmp_path / "run")
    run = fastda.open_run(directory).load()
    close(run.temp.mean("member"), run.temp_mean, 1e-5)
    assert (run.sizes["cycle"], run.temp.isnull().any().item()) == (2, True)
    (directory / "checkpoints" / "0000000002.npz").unlink()
    fastda.resume(directory, model=drift, observations=directory / "table.csv", cycles=3)
    close(fastda.open_run(directory).temp_mean[:2], run.temp_mean, 1e-4)


def test_a_model_that_does_not_return_the_state(rng):
    first, table = problem(rng)
    for model, message in (
        (lambda d, steps: d.temp.values, "must be an xarray Dataset"),
        (lambda d, steps: d.drop_vars("ssh"), "must have ssh"),
        (lambda d, steps: d.sortby("lat"), "its lat differs"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            fastda.assimilate(model, fastda.LETKF(), first, table)
    with pytest.raises(fastda.DivergenceError, match="member 2 ") as caught:
        fastda.assimilate(
            lambda d, steps, time: d.where((d.member != 2) | (time < 2)),
            fastda.LETKF(),
            first,
            table,
        )
    assert (caught.value.cycle, type(caught.value.result.ensemble)) == (3, xarray.Dataset)
