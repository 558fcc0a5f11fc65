"""Observations between analyses."""

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
import reference
from gaussian import Problem
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
STANDARD = {"model": fastda.Lorenz96(40, dt=0.05), "obs_std": 1, "steps": 1}
ADAPTIVE = fastda.AdaptiveInflation()


def own_method(ensemble, observations):
    return fastda.LETKF().analyze(ensemble, observations)


@pytest.mark.parametrize("every", [1, 4, 6])
@pytest.mark.parametrize(
    "method",
    [
        fastda.ETKF(),
        fastda.LETKF(halfwidth=1e7),
        fastda.EAKF(),
        fastda.EAKF(halfwidth=1e7),
        fastda.IterativeEAKF(halfwidth=None, inflation=1),
        own_method,
    ],
)
def test_it_equals_analysing_each_time_in_turn(rng, method, every):
    problem = Problem(rng)
    result = problem.run(method, analyze_every=every, save="ensemble")
    wanted = problem.filtered()[every - 1 :: every]
    for ensemble, (_, (mean, covariance)) in zip(result.saved["ensemble"], wanted, strict=True):
        close(ensemble.mean(axis=0), mean, 1e-8)
        close(np.cov(ensemble.T), covariance, 1e-8)


def test_every_kind_of_observation_in_one_window(rng):
    problem, covariance = Problem(rng), [[2, 0.5], [0.5, 1]]
    kinds = [
        {"indices": [1, 2], "std": 1},
        {"positions": [0.5, 6.25], "std": 2},
        {"operator": rng.standard_normal((2, 7)), "covariance": covariance},
        {"operator": lambda members: members[:, 2:4] - members[:, :2], "std": 1},
    ]
    for count in (2, 4):
        problem.observations = [
            fastda.Observations([t, -1.0], **kinds[t], time=t + 1) for t in range(count)
        ]
        mean, wanted = problem.filtered()[-1][1]
        for kind in (fastda.EAKF, fastda.ETKF, fastda.EnKF):
            ensemble = problem.run(kind(), analyze_every=count).ensemble
            close(ensemble.mean(axis=0), mean, 1e-8)
            assert kind is fastda.EnKF or np.allclose(np.cov(ensemble.T), wanted, 0, 1e-8)


def test_with_localization_and_inflation_against_numpy(rng):
    model = fastda.Lorenz96(13, dt=0.02)
    first = 3 * rng.standard_normal(13) + rng.standard_normal((6, 13))
    indices = rng.choice(13, (3, 4))
    values, steps = rng.standard_normal((3, 4)), (0, 2, 5)
    observations = [
        fastda.Observations(v, indices=i, std=2, time=0.02 * s + 0.003)
        for v, i, s in zip(values, indices, steps)
    ]
    result = fastda.assimilate(
        model, fastda.LETKF(halfwidth=2, inflation=1.2), first, observations, analyze_every=5
    )
    states = [reference.inflate(model.advance(first, s), 1.2) for s in steps]
    points = reference.grid_points((13,))
    taper = reference.taper(points, points[indices.ravel()], 2, (13,), (True,))
    seen = np.hstack([state[:, own] for state, own in zip(states, indices)])
    close(
        result.ensemble,
        reference.letkf(states[-1], seen, values.ravel(), np.full(12, 2), taper),
        1e-8,
    )


@pytest.mark.parametrize(
    ("method", "members"),
    [
        (fastda.ETKF(inflation=1.25, rotate=True), 24),
        (fastda.ETKF(halfwidth=8, inflation=1.2, smoothing=0.3), 24),
        (fastda.EnKF(halfwidth=8, inflation=1.25), 24),
        (fastda.LETKF(halfwidth=8, inflation=ADAPTIVE), 10),
        (fastda.EAKF(halfwidth=8, inflation=1.15, additive_inflation=0.001), 10),
        (fastda.IterativeEAKF(), 10),
    ],
)
def test_every_filter_follows_the_truth_at_every_fourth_step(method, members):
    result = fastda.twin_experiment(
        **STANDARD, method=method, members=members, analyze_every=4, cycles=500, seed=31
    )
    assert result.mean_rmse < (0.233 if type(method) is fastda.ETKF and method.rotate else 0.33)
    assert (result.used == 160).all()


def test_a_twin_has_the_same_truth_however_often_it_analyses():
    each, fourth = (
        fastda.twin_experiment(
            **STANDARD,
            method=fastda.ETKF(),
            model_noise=0.01,
            save="truth",
            cycles=12 // n,
            analyze_every=n,
        )
        for n in (1, 4)
    )
    same(fourth.saved["truth"], each.saved["truth"][3::4])
    with pytest.raises(ValueError, match="multiple"):
        fastda.twin_experiment(fastda.Lorenz96(), fastda.ETKF(), analyze_every=4)


def test_each_piece_of_a_forecast_has_its_own_time_and_noise(rng):
    problem, calls = Problem(rng, steps=4), []

    def model(ensemble, steps, time, rng):
        calls.append((time, steps, rng.random()))
        return ensemble

    del problem.observations[1]
    fastda.assimilate(
        model, fastda.IterativeEAKF(), problem.first, problem.observations, analyze_every=4
    )
    assert [call[:2] for call in sorted(set(calls))] == [(0, 1), (1, 2), (3, 1)]
    assert len({call[2] for call in calls}) == 3


def test_what_is_outside_the_run_is_counted(rng):
    problem = Problem(rng)
    problem.observations.insert(
        0, fastda.Observations([1, np.nan], indices=[0, 1], std=1, time=-0.6)
    )
    with pytest.warns(UserWarning, match="1 before the start, 6 after the end"):
        result = problem.run(fastda.ETKF(), analyze_every=5, cycles=2)
    assert (result.before_start, result.used.tolist(), result.after_end) == (1, [15, 15], 6)


def forecast_and_table(rng):
    first = oceans.ocean(rng).drop_vars("floor")
    later = [
        first.roll(lat=0) * (1 + 0.1 * t) + t * first.ssh.mean(("lat", "lon")) for t in range(4)
    ]
    dates = pandas.date_range("2024-05-01", periods=4, freq="2h", name="time")
    minutes = rng.integers(-100, 460, 60)
    table = oceans.stations(rng).assign(time=dates[0] + pandas.to_timedelta(minutes, "min"))
    return xarray.concat(later, dates), table.assign(value=table.value * (1 + minutes / 110))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("metres", [None, 100])
def test_a_forecast_with_a_time_dimension(rng, metres, lazy):
    (forecast, table), report = forecast_and_table(rng), {}
    method = fastda.LETKF(halfwidth="3000 km", vertical_halfwidth=metres and f"{metres} m")
    analysis = method.analyze(
        forecast.chunk(lat=3, time=1) if lazy else forecast, table, report=report
    )
    status = report["feedback"].status
    moments = ((table.time - forecast.time.values[0]) / pandas.Timedelta("2h") + 0.5) // 1
    assert ((status == "before the start") == (moments < 0)).all()
    assert ((status == "after the end") == (moments > 3)).all()
    states = [oceans.flattened(forecast.isel(time=t, drop=True)) for t in range(4)]
    used, places = table[status == "used"], states[0][1]
    matrix = oceans.interpolation(forecast, places, used)
    taper = oceans.taper(places, used, 3000, metres)
    seen = np.transpose([states[int(t)][0] @ row for t, row in zip(moments[used.index], matrix)])
    for t, (state, _) in enumerate(states):
        wanted = reference.letkf(state, seen, used.value.to_numpy(), used["std"].to_numpy(), taper)
        close(oceans.flattened(analysis.isel(time=t, drop=True).compute())[0], wanted, 1e-8)
    with pytest.raises(ValueError, match="needs a column 'time' of dates"):
        method.analyze(forecast, table.drop(columns="time"))


@pytest.mark.parametrize("average", [False, True])
def test_a_window_of_a_dataset_equals_that_single_analysis(rng, average):
    forecast, table = forecast_and_table(rng)
    method = fastda.EAKF(halfwidth="3000 km", inflation=1.1)
    layout = fastda.Layout(average=average)
    reports = ({}, {})

    def model(dataset, steps, time):
        return forecast.sel(time=time + pandas.Timedelta(hours=2 * steps))

    table = pandas.concat([table, table[:20]], ignore_index=True)
    wanted = method.analyze(forecast, table, layout=layout, report=reports[0]).isel(time=-1)
    result = fastda.assimilate(
        model,
        method,
        forecast.isel(time=0),
        table,
        dt="2h",
        analyze_every="6h",
        cycles=1,
        layout=layout,
        report=reports[1],
    )
    xarray.testing.assert_allclose(result.ensemble, wanted, rtol=0, atol=1e-8)
    single, cycled = (report["feedback"] for report in reports)
    used = single.status == "used"
    assert ((cycled.status == "used") == used).all()
    close(cycled.forecast_mean[used], single.forecast_mean[used])
    assert result.after_end == reports[1]["status"]["after the end"] > 0
