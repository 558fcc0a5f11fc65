"""Learning the observations' errors and biases, the buddy check, and stations' heights."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from pandas.testing import assert_frame_equal

import drifting
import fastda
from helpers import close, same

ALL = {"obs_errors": "auto", "obs_bias": "auto", "buddy_check": True}
ADAPTIVE = {"halfwidth": "auto", "inflation": fastda.AdaptiveInflation()}
RING = fastda.Lorenz96(40)
AXES = {"lat": np.arange(30.0, 50.1, 0.5), "lon": np.arange(0.0, 25.1, 0.5)}


def ring(method, cycles=400, stated=1.0, bias=0.0, gross=0.0, model=RING, **options):
    rng, truths = np.random.default_rng(3), [RING.initial_state(seed=3)]
    first = truths[0] + rng.standard_normal((20, 40))
    for _ in range(cycles):
        truths.append(RING.advance(truths[-1], 5))
    values = rng.normal(truths[1:]) + bias * (np.arange(40) % 4 == 0)
    values += (rng.random(values.shape) < gross) * rng.choice([-8, 8], values.shape)
    given = [fastda.Observations(own, std=stated) for own in values]
    options |= {"steps": 5, "truth": truths[1:], "window": cycles // 2}
    return fastda.assimilate(model, method, first, given, **options)


@pytest.mark.slow
@pytest.mark.parametrize("forcing", [8, 7])
def test_all_the_faults_at_once_are_learnt_with_a_right_or_a_wrong_model(forcing):
    model = fastda.Lorenz96(40, forcing)
    told = ring(fastda.LETKF(**ADAPTIVE), model=model)
    with warnings.catch_warnings(action="error"):
        result = ring(fastda.LETKF(**ADAPTIVE, **ALL), 400, 0.5, 1.5, 0.03, model)
    assert result.mean_rmse < 1.2 * told.mean_rmse
    stations = result.stations
    assert set(stations.x[:10]) == set(range(0, 40, 4))
    assert (stations.bias - 1.5 * (stations.x % 4 == 0)).std() < 0.15
    close(stations.used_std, 1, 0.06)
    assert 0.027 < result.rejected[200:].mean() / 40 < 0.035


@pytest.mark.parametrize(
    "method",
    [
        fastda.EAKF(**ADAPTIVE, **ALL),
        fastda.ETKF(halfwidth=7, inflation=1.1, **ALL),
        fastda.IterativeEAKF(**ALL),
        fastda.RankHistogramFilter(halfwidth=7, inflation=1.05, **ALL),
    ],
    ids=lambda own: type(own).__name__,
)
def test_every_filter_learns(method):
    result = ring(method, 150, stated=3.0, bias=2, gross=0.03)
    assert result.mean_rmse < 0.5
    assert set(result.stations.x[:10]) == set(range(0, 40, 4))
    close(result.stations.used_std, 1, 0.15)


@pytest.mark.parametrize(
    ("fault", "option"),
    [
        ({}, None),
        ({"model": fastda.Lorenz96(40, 7)}, None),
        ({"bias": 1.5}, "obs_bias"),
        ({"stated": 0.5}, "obs_errors"),
        ({"stated": 2.0}, "obs_errors"),
        ({"gross": 0.03}, "buddy_check"),
    ],
)
def test_a_run_without_the_options_names_the_one_that_it_needs_once(fault, option):
    with warnings.catch_warnings(record=True, action="always") as heard:
        ring(fastda.LETKF(**ADAPTIVE), **fault)
    told = [str(own.message) for own in heard if own.category is fastda.SuspectInputWarning]
    assert [option in own for own in told] == [True] * bool(option)


def field(seed, members=40):
    state = xarray.DataArray(np.full((41, 51), 10.0), AXES).to_dataset(name="t2m")
    return fastda.perturb(state, members, std=2, length="300 km", seed=seed)


def survey(seed, count=500, std=0.5):
    """Members, and stations of which none reports again."""
    rng, truth = np.random.default_rng(seed), field(seed + 1000).isel(member=0)
    places = pandas.DataFrame({"lat": rng.uniform(30, 50, count), "lon": rng.uniform(0, 25, count)})
    return field(seed), fastda.observe(truth, places.assign(std=std), seed=seed)


def analysed(ensemble, table, learnt=None, layout=None, **options):
    report, method = {}, fastda.LETKF(halfwidth="500 km", **options)
    analysis = method.analyze(ensemble, table, learnt=learnt, report=report, layout=layout)
    return analysis, report


@pytest.mark.parametrize("unit", [1, 1e-4, 300])
def test_a_table_with_no_errors_is_enough_for_a_first_analysis(unit):
    ensemble, table = survey(0)
    table = table.drop(columns="std").assign(value=unit * table.value)
    _, report = analysed(unit * ensemble, table, {}, obs_errors="auto")
    close(report["feedback"].used_std / unit, 0.5, 0.08)


def test_types_that_never_report_again_get_their_own_errors_and_biases():
    learnt = {}
    for seed in range(8):
        ensemble, table = survey(seed)
        is_afloat, rng = table.index % 3 > 0, np.random.default_rng(seed + 50)
        table["obs_type"] = np.where(is_afloat, "satellite", "buoy")
        table["value"] += is_afloat * rng.normal(0.8, np.sqrt(0.75), len(table))
        _, report = analysed(ensemble, table, learnt, **ALL, trusted="buoy")
    found = report["feedback"].groupby("obs_type")[["bias", "used_std"]].mean()
    close(found.values, [[0, 0.5], [0.8, 1]], 0.08)


def test_a_models_bias_that_varies_from_place_to_place_is_no_stations():
    rng, learnt, (ensemble, table) = np.random.default_rng(0), {}, survey(0, 200)
    members = 10 + 0.1 * (ensemble - 10)
    own = 1.5 * (table.index % 5 == 0)
    for _ in range(30):
        values = 10 + table.lat / 5 - 8 + own + rng.normal(0, 0.5, len(table))
        _, report = analysed(members, table.assign(value=values), learnt, obs_bias="auto")
    assert (report["feedback"].bias - own).std() < 0.25


def test_the_buddy_check_rejects_gross_errors_and_keeps_a_storm():
    ensemble, table = survey(1)
    distance = np.hypot(table.lat - 40, 0.77 * (table.lon - 12))
    storm, wild = -12 * np.exp(-0.5 * (distance / 0.8) ** 2), table.index[distance > 4][:12]
    table["value"] += storm
    table.loc[wild, "value"] += [5, -5, 4, -4, 8, -8, 15, -999, 1e20, 6, -6, 5]
    analysis, report = analysed(ensemble, table, buddy_check=True)
    status = report["feedback"].status
    assert (storm < -5).sum() >= 3
    assert set(table.index[status == "rejected by the buddy check"]) == set(wild)
    assert (report["rejected"], report["used"]) == (12, 488)
    close(analysis.t2m, analysed(ensemble, table.drop(wild))[0].t2m)


def test_an_arrays_report_has_what_was_rejected(rng):
    ensemble, values, report = rng.normal(size=(30, 60)), rng.normal(0, 1.2, 60), {}
    values[[7, 30]] = 20, np.nan
    analysis = fastda.EAKF(halfwidth=2, buddy_check=True).analyze(
        ensemble, fastda.Observations(values, std=0.7), report=report
    )
    assert np.flatnonzero(report["rejected_by_buddy_check"]).tolist() == [7]
    assert (report["used"], report["rejected"], report["missing"]) == (58, 1, 1)
    values[7] = np.nan
    same(analysis, fastda.EAKF(halfwidth=2).analyze(ensemble, fastda.Observations(values, std=0.7)))


@pytest.fixture(scope="module")
def rows():
    table = drifting.table(steps=range(1, 7), stations=20)
    table.loc[table.id == "s3", "value"] += 5 * table["std"]
    table.loc[200, "value"] += 30
    return table.rename(columns={"id": "station"})


@pytest.mark.parametrize(
    "method",
    [fastda.LETKF(**ADAPTIVE, **ALL), fastda.IterativeEAKF(**ALL)],
    ids=["blocks", "iterative"],
)
def test_a_run_resumes_to_the_bit_and_learns_nothing_of_withheld_rows(method, rows, tmp_path):
    given, reports = (drifting.model, method, drifting.members()), ({}, {})
    layout = fastda.Layout(obs_type="platform")
    whole = fastda.assimilate(
        *given, rows[rows.platform == "float"], layout=layout, report=reports[0]
    )
    layout = fastda.Layout(obs_type="platform", withhold="buoy")
    fastda.assimilate(*given, rows, layout=layout, cycles=3, out=tmp_path, report={})
    result = fastda.resume(
        tmp_path, model=drifting.model, observations=rows, cycles=6, report=reports[1]
    )
    assert result.ensemble.identical(whole.ensemble)
    assert_frame_equal(fastda.learnt_stations(tmp_path), whole.stations)
    feedback = reports[1]["feedback"]
    assert_frame_equal(feedback[feedback.platform == "float"], reports[0]["feedback"])


@pytest.mark.slow
def test_commands_carry_it_on_in_blocks_as_a_run_does(cli, rows, tmp_path):
    method, ensemble, report = fastda.LETKF(halfwidth="5000 km", **ALL), drifting.members(), {}
    result = fastda.assimilate(drifting.model, method, ensemble, rows, report=report)
    assert result.stations.station[0] == "s3"
    assert report["feedback"].status[200] == "rejected by the buddy check"
    flags = "--halfwidth 5000km --obs-errors auto --obs-bias auto --buddy-check --overwrite"
    for _, own in rows.groupby("step"):
        drifting.model(ensemble, 1).to_netcdf("members.nc")
        own.to_csv("obs.csv", index=False)
        files = "--ensemble members.nc --observations obs.csv --analysis new.nc --feedback f.csv"
        cli(f"assimilate {files} {flags} --inflation-state learnt.npz")
        ensemble = xarray.load_dataset("new.nc")
    close(ensemble.temp, result.ensemble.temp)
    close(
        pandas.read_csv("f.csv")[["bias", "used_std"]],
        report["feedback"][-60:][["bias", "used_std"]],
    )
    assert "s3" in cli("stations learnt.npz --out s.csv --plots plots").splitlines()[1]
    close(pandas.read_csv("s.csv").bias, result.stations.bias)
    assert (tmp_path / "plots" / "learnt.png").exists()
    lazy = fastda.assimilate(
        drifting.model, method, drifting.members().chunk(lon=5), rows, scheduler="threads"
    )
    close(lazy.ensemble.temp, result.ensemble.temp)


def hills():
    ground = (
        1000
        + 100.0 * (xarray.DataArray(AXES["lon"], {"lon": AXES["lon"]}) - 10)
        + 0 * field(0, 2).lat
    )
    ensemble = field(0, 6).assign(HGT=ground.assign_attrs(units="m"))
    ensemble.t2m.attrs["units"] = "degC"
    ensemble["ps"] = (90_000 + 10 * ensemble.t2m).assign_attrs(units="Pa")
    ensemble["u10"] = ensemble.t2m.assign_attrs(units="m/s")
    columns = {
        "variable": ["t2m", "t2m", "ps", "u10", "t2m"],
        "elevation": [1200, 500, 1100, 1400, np.nan],
    }
    return ensemble, pandas.DataFrame(columns).assign(lat=40.0, lon=10.0, value=10.0, std=1.0)


def test_temperature_and_pressure_are_moved_to_the_models_ground():
    ensemble, table = hills()
    table.loc[2, "value"] = 89_000
    with warnings.catch_warnings(action="error"):
        analysis, report = analysed(ensemble, table)
    # The standard atmosphere has 89,874.6 Pa at 1000 m, and 88,789.8 Pa at 1100 m.
    ratio = 88_789.8 / 89_874.6
    expected = [10 - 1.3, 10 + 3.25, 90_100 * ratio, 10, 10]
    np.testing.assert_allclose(report["feedback"].forecast_mean, expected, rtol=3e-6)
    exact = fastda.observe(ensemble.mean("member", keep_attrs=True), table.assign(std=0))
    close(exact.value, report["feedback"].forecast_mean)
    moved = table.assign(value=[11.3, 6.75, 89_000 / ratio, 10, 10], std=[1, 1, 1 / ratio, 1, 1])
    close(analysis.t2m, analysed(ensemble, moved.drop(columns="elevation"))[0].t2m, 0.02)


def test_a_station_too_far_from_the_ground_is_rejected():
    ensemble, table = hills()
    table = table[table.variable != "ps"].rename(columns={"elevation": "elevation (ft)"})
    table["elevation (ft)"] /= 0.3048
    layout = fastda.Layout(max_height_difference="300 m", lapse_rate=10, ground="z")
    ensemble = ensemble.assign(z=(ensemble.HGT * 9.80665).assign_attrs(units="m**2 s**-2"), HGT=0)
    feedback = analysed(ensemble, table, layout=layout)[1]["feedback"]
    assert (feedback.status == "too far from the model's ground").tolist() == [0, 1, 1, 0]
    close(feedback.forecast_mean[0], 8)


@pytest.mark.parametrize(
    ("change", "layout", "message"),
    [
        ({}, {"ground": "hills"}, "the state has no hills"),
        ({"elevation": -9999}, {}, "no station is at an elevation of -9999 m"),
        ({}, {"lapse_rate": 0.0065}, "must be in K/km"),
    ],
)
def test_what_heights_refuse(change, layout, message):
    ensemble, table = hills()
    with pytest.raises(ValueError, match=message):
        analysed(ensemble, table.assign(**change), layout=fastda.Layout(**layout))


def test_what_the_options_refuse(rng):
    ensemble, values = rng.normal(size=(5, 3)), np.zeros(3)
    with pytest.raises(ValueError, match="obs_bias learns from cycle to cycle"):
        fastda.ETKF(obs_bias="auto").analyze(ensemble, fastda.Observations(values, std=1))
    with pytest.raises(ValueError, match="cannot learn errors that are correlated"):
        given = fastda.Observations(values, covariance=np.eye(3) + 0.1)
        fastda.ETKF(obs_errors="auto").analyze(ensemble, given, learnt={})
    with pytest.raises(ValueError, match="trusted needs obs_bias"):
        fastda.LETKF(trusted="buoy")
    with pytest.raises(ValueError, match="obs_errors must be"):
        fastda.LETKF(obs_errors=2)


@pytest.mark.parametrize(("members", "size", "sigma"), [(100, 3, 1.5), (20, 40, 1.0)])
def test_a_skewed_ensemble_is_seldom_taken_for_a_sick_one(members, size, sigma, rng):
    alarms = 0
    for _ in range(200):
        (truth, *forecast), report = rng.lognormal(0, sigma, (members + 1, size)), {}
        with warnings.catch_warnings(record=True, action="always") as heard:
            given = fastda.Observations(rng.normal(truth, 0.5), std=0.5)
            fastda.ETKF().analyze(forecast, given, report=report)
        alarms += bool(heard) or report["diverged"]
    assert alarms < 10
