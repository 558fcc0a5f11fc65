"""The hybrid and EnOI, for arrays, Datasets and files."""

import numpy as np
import pandas
import pytest
import xarray

import fastda
import layered
import models
import oceans
import reference
from fastda._ensemble.stores import partition
from fastda._filters import arrays
from helpers import close, problem, random_ensemble, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
RING = fastda.Lorenz96(40, dt=0.05)


def climatology(count=30):
    return RING.advance(8 + np.random.default_rng(1).standard_normal((count, 40)), 200)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("members", [1, 2, 7])
@pytest.mark.parametrize("halfwidth", [None, 2.5])
def test_the_mean_is_that_of_the_summed_covariance(rng, monkeypatch, streamed, members, halfwidth):
    monkeypatch.setattr(arrays, "_STREAMED_VALUES", 0 if streamed else 1e9)
    grid, indices = fastda.Grid(19, variables=5), rng.choice(95, 23, replace=False)
    ensemble, static = random_ensemble(rng, members, 95), random_ensemble(rng, 11, 95)
    values, std = rng.normal(2, 3, 23), rng.uniform(0.5, 1, 23)
    places = np.arange(95)[:, None] % 19
    taper = reference.taper(places, places[indices], halfwidth or 1e9, (19,))
    found = fastda.LETKF(halfwidth=halfwidth, static_weight=0.3).analyze(
        ensemble, fastda.Observations(values, indices=indices, std=std), grid=grid, static=static
    )
    wanted = reference.hybrid_mean(ensemble, static, 0.3, np.eye(95)[indices], values, std, taper)
    close(found.mean(axis=0), wanted, 1e-10)
    both = reference.joined(ensemble, static, 0.3)
    spread = (reference.letkf(both, both[:, indices], values, std, taper) - wanted)[:members]
    close(found - wanted, spread * np.sqrt((members - 1) / (len(both) - 1)))


def test_a_single_state_needs_no_axis_and_a_function_sees_it_perturbed(rng):
    ensemble, observations = problem(rng)
    static, method = 100 + random_ensemble(rng, 12, 37), fastda.LETKF(halfwidth=3)
    wanted = method.analyze(ensemble[:1], observations, static=static, report=(report := {}))
    same(method.analyze(ensemble[0], observations, static=static), wanted[0])
    assert 0.2 < report["innovation_ratio"] < 1.5
    clipped = fastda.Observations(
        observations.values,
        operator=lambda members: members[:, ::2].clip(max=50),
        positions=np.arange(0, 37, 2),
        std=0.5,
    )
    close(method.analyze(ensemble[:1], clipped, static=static), wanted)


def test_no_weight_gives_the_plain_filters_bits(rng):
    ensemble, observations = problem(rng)
    found = fastda.LETKF(halfwidth=3, static_weight=0).analyze(
        ensemble, observations, static=random_ensemble(rng, 5, 37)
    )
    same(found, fastda.LETKF(halfwidth=3).analyze(ensemble, observations))


def test_an_outlier_is_judged_by_both_variances(rng):
    ensemble, static = 0.01 * rng.standard_normal((5, 8)), 3 * rng.standard_normal((40, 8))
    observations = fastda.Observations([4.0, 40.0], indices=[1, 5], std=0.1)
    fastda.LETKF(outlier_threshold=3).analyze(
        ensemble, observations, static=static, report=(report := {})
    )
    assert (report["used"], report["rejected"]) == (1, 1)


def ocean_problem(rng, members):
    both = oceans.ocean(rng, members + 8)
    forecast, static = both.isel(member=slice(members)), both.isel(member=slice(members, None))
    return forecast, static, oceans.stations(rng)


@pytest.mark.parametrize("members", [1, 5])
@pytest.mark.parametrize("more", [{}, {"vertical_halfwidth": "150 m"}, {"rotate": True}])
def test_a_dataset_against_the_reference(rng, members, more):
    forecast, static, table = ocean_problem(rng, members)
    (values, places), others = oceans.flattened(forecast), oceans.flattened(static)[0]
    operator = oceans.interpolation(forecast, places, table)
    table, operator = table[kept := ~np.isnan(operator[:, 0])], operator[kept]
    taper = oceans.taper(places, table, 2500, 150 * ("vertical_halfwidth" in more))
    wanted = reference.hybrid_mean(
        values, others, 0.5, operator, table.value.values, table["std"].values, taper
    )
    method, report = fastda.LETKF(halfwidth="2500 km", static_weight=0.5, **more), {}
    # As another tool would have left them: by time, upside down, and in another order.
    static = static.assign_coords(lon=static.lon + 1e-14)
    static = static.rename(member="month").sortby("lat").transpose("lat", ...)
    if members == 1 and "rotate" in more:
        with pytest.raises(ValueError, match="rotate needs an ensemble"):
            method.analyze(forecast, table, static=static)
        return
    found = method.analyze(forecast, table, static=static, report=report)
    close(oceans.flattened(found)[0].mean(axis=0), wanted, 1e-10)
    spread = (reference.joined(values, others, 0.5) @ operator.T).std(axis=0, ddof=1)
    close(report["feedback"].forecast_spread, spread)


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 4])
@pytest.mark.parametrize("stride", [None, 2])
@pytest.mark.filterwarnings("ignore:.*stride")
def test_memory_dask_and_files_give_one_analysis(rng, cli, tmp_path, monkeypatch, members, stride):
    forecast, static, table = ocean_problem(rng, members)
    forecast = forecast.squeeze("member") if members == 1 else forecast
    method = fastda.LETKF(halfwidth="2500 km", static_weight=0.5, stride=stride)
    wanted = method.analyze(forecast, table, static=static)
    assert wanted.temp.dims == forecast.temp.dims and abs(wanted.temp - forecast.temp).max() > 0.1
    lazy = method.analyze(forecast.chunk(lat=3), table, static=static.chunk(member=3))
    xarray.testing.assert_allclose(lazy.compute(), wanted, atol=1e-9)
    forecast.to_netcdf("f.nc"), table.to_csv("t.csv", index=False)
    for k in range(8):
        static.isel(member=k).to_netcdf(f"s{k}.nc")
    stored = [path.read_bytes() for path in sorted(tmp_path.glob("s?.nc"))]
    line = "assimilate --ensemble f.nc --observations t.csv --halfwidth 2500km --overwrite "
    line += f"--static-weight 0.5 --stride {stride or 1} --static " + " ".join(
        f"s{k}.nc" for k in range(8)
    )
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 1)
    for more in ("--maps maps" * (not stride), "--memory 2GB"):
        cli(f"{line} --analysis a.nc {more}")
        xarray.testing.assert_allclose(xarray.load_dataset("a.nc"), wanted, atol=1e-9)
    assert stored == [path.read_bytes() for path in sorted(tmp_path.glob("s?.nc"))]
    assert "8 static" in cli(line.replace("assimilate", "inspect"))
    assert "is an input" in cli(f"{line} --analysis s1.nc", status=2)


def test_static_members_are_observed_at_their_own_levels():
    """T is its own pressure, so an observation at a given pressure says nothing of any member."""
    both = models.cam()
    forecast, static = both.isel(member=[0]), both.isel(member=slice(1, None))
    table = pandas.DataFrame({"variable": "T", "lat": [1.0], "lon": 2.0, "pressure (hPa)": 500.0})
    for method in (fastda.LETKF(halfwidth="900 km"), fastda.LETKF()):
        report = {}
        method.analyze(forecast, table.assign(value=501, std=1), static=static, report=report)
        assert report["feedback"].forecast_spread[0] < 0.05 * static["T"].std("member").max()


def test_what_does_not_fit_is_refused(rng):
    forecast, static, table = ocean_problem(rng, 4)
    method = fastda.LETKF(halfwidth="2500 km")
    for wrong, message in [
        (static.drop_vars("ssh"), "no members of ssh"),
        (static.assign_coords(lon=static.lon + 1), "another grid: its lon"),
        (static.isel(depth=slice(3)), "must have temp with sizes"),
        (static.assign(temp=static.temp.where(static.lat > 0)), "lack values of temp"),
        (static.assign(temp=static.temp.assign_attrs(units="mK")), "is in mK"),
        (static.isel(member=[0]), "at least 2 members"),
    ]:
        with pytest.raises(ValueError, match=message):
            method.analyze(forecast, table, static=wrong)
    ensemble, observations = problem(rng)
    for method, given, message in [
        (fastda.LETKF(static_weight=0.5), None, "static_weight needs static"),
        (fastda.EAKF(), ensemble, "for the LETKF, and not for EAKF"),
        (fastda.LETKF(halfwidth="auto"), ensemble, "auto"),
        (fastda.LETKF(), ensemble[:, :5], "static must have shape"),
        (fastda.LETKF(), ensemble * np.nan, "static"),
    ]:
        with pytest.raises(ValueError, match=message):
            method.analyze(ensemble, observations, static=given, memory={})
    with pytest.raises(ValueError, match="lag cannot"):
        fastda.twin_experiment(RING, fastda.LETKF(), static=climatology(), lag=2)


@pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
def test_static_members_save_an_ensemble_that_is_too_small():
    def error(members, method, static=None):
        options = {"steps": 1, "cycles": 500, "obs_std": 1, "static": static}
        return fastda.twin_experiment(RING, method, members=members, **options).mean_rmse

    hybrid = fastda.LETKF(halfwidth=4, inflation=1.1, static_weight=0.01)
    alone = error(1, fastda.LETKF(halfwidth=3, static_weight=0.03), climatology())
    assert error(3, hybrid, climatology()) < alone < 0.55
    assert error(3, fastda.LETKF(halfwidth=4, inflation=1.1)) > 1


def test_a_stored_run_goes_on_with_the_same_members_only(tmp_path):
    method, static = fastda.LETKF(halfwidth=3, static_weight=0.03), climatology()
    options = {"members": 1, "steps": 1, "obs_std": 1, "static": static}
    fastda.twin_experiment(RING, method, cycles=5, out=tmp_path, **options)
    for wrong in (None, static[1:]):
        with pytest.raises(ValueError, match="static members"):
            fastda.resume(tmp_path, cycles=9, static=wrong)
    whole = fastda.twin_experiment(RING, method, cycles=9, **options)
    same(fastda.resume(tmp_path, cycles=9, static=static).ensemble, whole.ensemble)


@pytest.mark.slow
@pytest.mark.parametrize("members", [0, [0, 1, 2]], ids=["alone", "hybrid"])
def test_a_run_on_a_dataset(tmp_path, members):
    both, tables, truths = layered.twin(3, 40, members=30)
    first, static = both.isel(member=members), both.isel(member=slice(3, None))
    more = {"inflation": fastda.AdaptiveInflation()} if members else {}
    method = fastda.LETKF(halfwidth="150 km", static_weight=0.1, **more)

    def model(dataset, steps):
        if members:
            return layered.model(dataset, steps)
        return layered.model(dataset.expand_dims("member"), steps).squeeze("member")

    whole = layered.run(method, first, tables, model, static=static)
    assert whole.ensemble.flow.dims == first.flow.dims
    assert float((whole.ensemble.flow - truths[-1].flow).std()) < 0.8
    layered.run(method, first, tables, model, static=static, cycles=7, out=tmp_path)
    again = fastda.resume(tmp_path, cycles=40, model=model, observations=tables, static=static)
    xarray.testing.assert_identical(again.ensemble, whole.ensemble)


@pytest.mark.parametrize("suffix", ["npy", "nc"])
def test_a_run_on_files_finds_them_again(cli, suffix):
    static = climatology()
    for name, own in {"f": static[:1], "s": static}.items():
        np.save(f"{name}.npy", own)
        xarray.Dataset({"v": (("member", "x"), own)}).squeeze().to_netcdf(f"{name}.nc")
    rows = pandas.DataFrame(
        {"step": np.arange(1, 5).repeat(10), "x": np.arange(40), "value": 2, "std": 1}
    )
    rows.to_csv("t.csv", index=False)
    line = f"assimilate --model lorenz96 --ensemble f.{suffix} --static s.{suffix} --halfwidth 3 "
    line += "--observations t.csv --json"
    whole = cli(f"{line} --analysis whole.{suffix}")
    cli(f"{line} --analysis part.{suffix} --cycles 2 --out run")
    assert cli("resume run --cycles 4 --json")["cycles"] == whole["cycles"] == 4
    load = np.load if suffix == "npy" else lambda path: xarray.load_dataset(path).v.values
    same(load(f"part.{suffix}"), load(f"whole.{suffix}"))
