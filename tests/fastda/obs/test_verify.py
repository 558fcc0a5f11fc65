"""Synthetic observations, withheld rows in a single analysis, and scores."""

import numpy as np
import pandas
import pytest
import xarray
from pandas.testing import assert_frame_equal

import drifting
import fastda
import oceans
from drifting import FIGURES
from fastda._obs.verification import bootstrap
from helpers import close, problem, same

BUOYS = fastda.Layout(obs_type="platform", station="id", withhold=["buoy"])


@pytest.fixture(scope="module")
def rows():
    return drifting.table(steps=[0]).drop(columns="step")


def test_scores_are_those_of_plain_numpy(rows):
    ensemble = drifting.members(7)
    found = fastda.verify(ensemble, rows, layout=fastda.Layout(obs_type="platform"))
    groups = rows.groupby(["variable", "platform", "depth"], dropna=False)
    assert len(found) == len(groups) == 6
    for line, ((variable, kind, level), own) in zip(found.itertuples(), groups):
        assert (line.variable, line.obs_type) == (variable, kind)
        close(line.level, level)
        expected = drifting.scores(drifting.seen(ensemble, own), own.value.values)
        close(found.loc[line.Index, FIGURES].astype(float), expected)
        assert (len(line.ranks), sum(line.ranks)) == (8, len(own))


def test_the_crps_is_an_independent_librarys(rng):
    library = pytest.importorskip("scores.probability")
    ensemble, values = rng.lognormal(size=(9, 31)), rng.lognormal(size=31)
    found = fastda.verify(ensemble, fastda.Observations(values, std=1))
    given = xarray.DataArray(ensemble, dims=("member", "row")), xarray.DataArray(values, dims="row")
    close(found.crps.item(), library.crps_for_ensemble(*given, "member"))


@pytest.mark.parametrize(("spread", "ends"), [(1, (0.9, 1.1)), (0.3, (1.3, 9)), (3, (0, 0.5))])
def test_ranks_are_flat_only_if_the_spread_is_right(spread, ends, rng):
    values = rng.normal(rng.standard_normal(20_000), 0.7)
    ensemble = spread * rng.standard_normal((5, len(values)))
    [ranks] = fastda.verify(ensemble, fastda.Observations(values, std=0.7)).ranks
    assert ends[0] < (ranks[0] + ranks[-1]) / 2 / np.mean(ranks) < ends[1]


def test_files_a_single_state_and_other_units_are_verified_alike(rows, tmp_path):
    ensemble = drifting.members(3)
    for k in range(3):
        ensemble.isel(member=k).to_netcdf(tmp_path / f"m{k}.nc")
    expected = fastda.verify(ensemble, rows)
    assert_frame_equal(fastda.verify(sorted(tmp_path.glob("m*.nc")), rows), expected)
    kelvin = rows.assign(unit=np.where(rows.variable == "temp", "K", "m"))
    kelvin["value"] += 273.15 * (rows.variable == "temp")
    close(fastda.verify(ensemble, kelvin)[FIGURES], expected[FIGURES])
    single = fastda.verify(ensemble.isel(member=0), rows.drop(columns="std"))
    assert_frame_equal(fastda.verify(tmp_path / "m0.nc", rows.drop(columns="std")), single)
    assert not single.spread.any() and (single.crps >= abs(single.bias) - 1e-12).all()


def test_many_levels_are_rounded_and_rows_on_land_are_told_of(rng):
    table = oceans.stations(rng, 400)
    with pytest.warns(UserWarning, match="on land"):
        found = fastda.verify(oceans.ocean(rng), table).query("variable == 'temp'")
    assert set(found.level) <= {*range(5, 10), *range(10, 100, 10), 100, 200, 300, 400}


def test_synthetic_observations_are_the_truth_with_noise(rng):
    truth, table = oceans.ocean(rng, 1), oceans.stations(rng, 300).drop(columns="value")
    flat, places = oceans.flattened(truth)
    expected = oceans.interpolation(truth, places, table) @ flat[0]
    with pytest.warns(UserWarning, match="on land"):
        exact = fastda.observe(truth.squeeze("member"), table.assign(std=0))
        noisy, again = (fastda.observe(truth, table, seed=4) for _ in range(2))
    close(exact.value, expected)
    assert_frame_equal(noisy, again)
    assert_frame_equal(noisy.drop(columns="value"), table)
    assert 0.85 < ((noisy.value - expected) / table["std"]).std() < 1.15


def test_a_nature_run_is_read_at_each_rows_time_and_in_its_quantity():
    field = oceans.sloping([10, 500], members=1, units="m").squeeze("member").f / 100
    dates = pandas.date_range("2020-01-01", periods=3)
    stated = {"units": "degC", "standard_name": "sea_water_potential_temperature"}
    run = (
        (field + xarray.DataArray([0.0, 1, 2], {"time": dates}))
        .assign_attrs(stated)
        .to_dataset(name="f")
    )
    table = oceans.rows(depth=500.0, std=0, time=dates[[2, 0, 2]]).drop(columns="value")
    close(fastda.observe(run, table).value, [7, 5, 7])
    close(fastda.observe([run.isel(time=n) for n in (1, 2, 0)], table).value, [7, 5, 7])
    in_situ = table.assign(standard_name="sea_water_temperature", unit="K")
    made = fastda.observe(run, in_situ)
    assert (made.value - [280.15, 278.15, 280.15]).between(0.03, 0.07).all()
    close(fastda.verify(run, made).rmse, 0, 1e-7)


def test_what_observe_refuses(rows):
    truth = drifting.members(2)
    with pytest.raises(ValueError, match="several along member"):
        fastda.observe(truth, rows)
    with pytest.raises(ValueError, match="no std"):
        fastda.observe(truth.isel(member=0), rows.drop(columns="std"))
    with pytest.raises(ValueError, match="2 states, and the table 1 different times"):
        fastda.observe([truth.isel(member=0)] * 2, rows)


@pytest.mark.parametrize(
    "method",
    [
        fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation()),
        fastda.EAKF(halfwidth={"temp": "4000 km", "ssh": "3000 km"}, control=True),
        fastda.EnKF(),
    ],
    ids=lambda own: type(own).__name__,
)
def test_withheld_rows_change_nothing_and_are_compared(method, rows):
    ensemble, apart, report, learnt = drifting.members(), rows.platform == "buoy", {}, ({}, {})
    analysis = method.analyze(ensemble, rows, layout=BUOYS, report=report, seed=1, learnt=learnt[0])
    assert analysis.identical(method.analyze(ensemble, rows[~apart], seed=1, learnt=learnt[1]))
    for name, own in learnt[1].items():
        same(learnt[0][name], own)
    feedback, others = report["feedback"], slice(int(bool(method.control)), None)
    same(feedback.status.values == "withheld", apart.values)
    for stage, own in (("forecast", ensemble), ("analysis", analysis)):
        close(feedback[f"{stage}_mean"], drifting.seen(own, rows)[others].mean(axis=0))
    found = report["verification"].query("kind == 'analysis'")
    close(found[FIGURES], fastda.verify(analysis.isel(member=others), rows[apart])[FIGURES])
    again = fastda.verify(feedback, layout=fastda.Layout(obs_type="platform"))
    close(again.query("kind == 'analysis'")[FIGURES[:4]], found[FIGURES[:4]])


def test_a_variable_that_only_withheld_rows_see_needs_no_halfwidth_or_spread(rows, tmp_path):
    ensemble = drifting.members(4)
    for k in range(4):
        ensemble.isel(member=k).assign(ssh=ensemble.ssh[0]).to_netcdf(tmp_path / f"m{k}.nc")
    given = fastda.EAKF(halfwidth={"temp": "4000 km"}), sorted(tmp_path.glob("m*.nc")), rows
    report = fastda.analyze_files(*given, tmp_path / "new", layout=fastda.Layout(withhold="SSH"))
    assert list(report["variables"]) == ["temp"]
    assert report["status"] == {"used": 24, "withheld": 12}
    assert not report["verification"].spread.any()


def test_an_observed_ensemble_of_ones_own_is_split_too(rows):
    ensemble, apart, report = drifting.members(), (rows.platform == "buoy").values, {}
    seen, method = drifting.seen(ensemble, rows), fastda.LETKF(halfwidth="4000 km")
    analysis = method.analyze(ensemble, rows, observed=seen, layout=BUOYS, report=report)
    assert analysis.identical(method.analyze(ensemble, rows[~apart], observed=seen[:, ~apart]))
    close(report["feedback"].forecast_mean, seen.mean(axis=0))


def withheld(table, seed=0, **layout):
    report, layout = {}, fastda.Layout(withhold=0.25, **layout)
    fastda.ETKF().analyze(drifting.members(3), table, layout=layout, seed=seed, report=report)
    return report["feedback"].status == "withheld"


def test_a_share_is_of_whole_stations_and_the_same_in_any_table():
    table = drifting.table(steps=[0], stations=400).drop(columns="step")
    apart = withheld(table, station="id")
    assert set(apart.groupby(table.id).mean()) == {0, 1}
    assert 0.19 < apart.mean() < 0.31
    some = table.sample(500, random_state=0)
    assert withheld(some, station="id").equals(apart[some.index])
    assert not withheld(table, seed=1, station="id").equals(apart)
    by_place = withheld(table)
    assert set(by_place.groupby([table.id, table.variable]).mean()) == {0, 1}
    assert withheld(table.assign(lon=table.lon - 360)).equals(by_place)


@pytest.mark.parametrize("form", ["indices", "operator", "covariance"])
def test_an_array_withholds_too(form, rng):
    ensemble, given = problem(rng)
    values, at, report = given.values, given.indices, {}

    def made(rows):
        errors = (
            {"covariance": (np.eye(len(at)) + 0.3)[rows][:, rows]}
            if form == "covariance"
            else {"std": 0.5}
        )
        if form == "operator":
            return fastda.Observations(values[rows], operator=lambda x: x[:, at[rows]], **errors)
        return fastda.Observations(values[rows], indices=at[rows], **errors)

    layout = fastda.Layout(withhold=0.3)
    analysis = fastda.ETKF().analyze(ensemble, made(slice(None)), layout=layout, report=report)
    apart = report["withheld"]
    same(analysis, fastda.ETKF().analyze(ensemble, made(~apart)))
    expected = [drifting.scores(own[:, at[apart]], values[apart]) for own in (ensemble, analysis)]
    close(report["verification"][FIGURES], expected)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"withhold": ["ship"], "obs_type": "platform"}, "names 'ship', but .* buoy, float"),
        ({"station": "name"}, "names 'name', but the table's columns"),
        ({"withhold": 1}, "a share from 0 to under 1"),
    ],
)
def test_what_cannot_be_withheld(layout, message, rows):
    with pytest.raises(ValueError, match=message):
        fastda.ETKF().analyze(drifting.members(), rows, layout=fastda.Layout(**layout))


@pytest.mark.parametrize(("cycles", "memory"), [(10, 0), (40, 0.6), (200, 0.8)])
def test_the_bootstraps_interval_covers_the_true_skill(cycles, memory, rng):
    noise = rng.standard_normal((cycles + 30, 2, 200))
    for n in range(1, len(noise)):
        noise[n] = memory * noise[n - 1] + np.sqrt(1 - memory**2) * noise[n]
    own, free = np.exp(0.4 * noise[30:]).transpose(1, 2, 0)
    lows, highs = np.transpose([bootstrap.interval(*pair) for pair in zip(0.25 * own, free)])
    assert 0.85 < np.mean((lows < 0.5) & (highs > 0.5)) < 0.995


def test_the_commands(cli, rows, tmp_path):
    ensemble = drifting.members(5)
    ensemble.isel(member=0).to_netcdf("truth.nc")
    ensemble.isel(member=slice(1, None)).to_netcdf("members.nc")
    rows.drop(columns="value").to_csv("places.csv", index=False)
    cli("observe --truth truth.nc --observations places.csv --out obs.csv --seed 3")
    table = pandas.read_csv("obs.csv")
    close(table.value, fastda.observe(ensemble.isel(member=0), rows, seed=3).value)
    assert "exists" in cli("observe --truth truth.nc --observations places.csv --out obs.csv", 2)
    given = "--observations obs.csv --obs-type platform --withhold buoy"
    done = cli(
        f"assimilate --ensemble members.nc {given} --analysis new.nc --feedback f.csv --json"
    )
    scores = pandas.DataFrame(cli(f"verify --ensemble new.nc {given} --json")["scores"])
    expected = pandas.DataFrame(done["verification"]).query("kind == 'analysis'")
    close(scores[scores.withheld][FIGURES], expected[FIGURES])
    assert "8 withheld" in cli(f"inspect --ensemble members.nc {given}")
    assert "analysis" in cli("verify f.csv --by station --station id --out s.csv --plots plots")
    assert set(pandas.read_csv("s.csv").station) == set(rows.id)
    assert {path.stem for path in tmp_path.glob("plots/*")} == {"profiles", "stations"}
    assert "no feedback" in cli("verify obs.csv", 2)
    pandas.read_csv("f.csv").replace({"status": {"used": "kept"}}).to_csv("g.csv", index=False)
    assert "the status 'kept'" in cli("verify g.csv", 2)
