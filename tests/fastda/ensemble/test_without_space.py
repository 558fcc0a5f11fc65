"""Lumped models: scalars, dimensions of names or identifiers, and their parameters."""

import numpy as np
import pandas
import pytest
import xarray

import fastda

NAMES = ["Fulda", "Eder", "Werra"]
DIMS = "member", "catchment"
PLACES = {"lat": ("catchment", [50.5, 51.0, 51.0]), "lon": ("catchment", [9.6, 9.0, 10.2])}


def catchments(names=NAMES, members=12, **coordinates):
    rng = np.random.default_rng(0)
    soil = rng.normal(100, 10, (members, 3))
    variables = {"soil": (DIMS, soil), "flow": (DIMS, 0.05 * soil + rng.normal(0, 0.3, soil.shape))}
    return xarray.Dataset(variables, ({} if names is None else {"catchment": names}) | coordinates)


def rows(**columns):
    return pandas.DataFrame({"variable": "flow", "value": 6.0, "std": 0.1} | columns)


def flat(dataset):
    each = (own.transpose("member", ...).values for own in dataset.data_vars.values())
    return np.hstack([own.reshape(len(own), -1) for own in each])


def on_arrays(dataset, index, method=None):
    observations = fastda.Observations([6.0], indices=[index], std=0.1)
    return (method or fastda.ETKF()).analyze(flat(dataset), observations)


@pytest.mark.parametrize(
    ("names", "cell", "unknown"),
    [
        (NAMES, "Eder", "eder"),
        (np.array(NAMES, object), " Eder", "Elbe"),
        (np.array([b"Fulda", "Möhne".encode(), b"Werra"]), "Möhne", "Mohne"),
        (["7", "007", "NA"], "007", "07"),
        (["7", "NA", "null"], "NA", "nan"),
        (["01013500", "01022500", "01030500"], 1022500, 1022501),
        ([4100, 17, 2300], 17, 3000),
        ([10, 20, 30], 20, 15),
        ([2**60, 2**60 + 1, 2**60 + 2], 2**60 + 1, 2**60 + 3),
        (None, 1, 1.5),
    ],
)
def test_names_are_matched_and_never_interpolated(names, cell, unknown, tmp_path):
    forecast, table = catchments(names), rows(catchment=[cell, unknown])
    table.to_csv(tmp_path / "rows.csv", index=False)
    is_the_same_as_text = isinstance(cell, str) or names is None or not isinstance(names[0], str)
    for given in [table, tmp_path / "rows.csv"][: 1 + is_the_same_as_text]:
        report = {}
        analysis = fastda.ETKF().analyze(forecast, given, report=report)
        np.testing.assert_allclose(flat(analysis), on_arrays(forecast, 4))
        assert list(report["feedback"].status) == ["used", "outside the domain"]


def test_identifiers_in_a_variable_of_their_own():
    letters = np.array(NAMES, "S5").view("S1").reshape(3, 5)
    ids = xarray.Variable("n", [30, 10, 20], {"cf_role": "timeseries_id"})
    forecast = catchments(None).rename(catchment="n")
    described = forecast.assign_coords(code=ids, title=(("n", "letter"), letters))
    for columns in ({"code": [10]}, {"title": ["Eder"]}, {"n": [10]}):
        analysis = fastda.ETKF().analyze(described, rows(**columns))
        np.testing.assert_allclose(flat(analysis), on_arrays(forecast, 4))


def test_names_that_joining_gave_the_members_and_observations_as_a_dataset():
    forecast = catchments(None)
    joined = forecast.assign(title=(DIMS, [NAMES] * 12))
    analysis = fastda.ETKF().analyze(joined, rows(title=["Eder"])).drop_vars("title")
    np.testing.assert_allclose(flat(analysis), on_arrays(forecast, 4))
    for names in (["a", "NA", "b"], [30, 10, 20]):
        gauges = xarray.Dataset(
            {"flow": ("catchment", [6.0]), "std": 0.1}, {"catchment": names[1:2]}
        )
        analysis = fastda.ETKF().analyze(catchments(names), gauges)
        np.testing.assert_allclose(flat(analysis), on_arrays(forecast, 4))


@pytest.mark.parametrize(
    ("forecast", "method", "columns", "message"),
    [
        (catchments(), fastda.ETKF(), {"catchment": ["Elbe"]}, "'Elbe' is none of the state's"),
        (catchments(), fastda.ETKF(), {"river": ["Eder"]}, "needs a column 'catchment'"),
        (catchments().isel(catchment=0), fastda.ETKF(), {}, "'Eder' is none of the state's"),
        (catchments().isel(catchment=[0]), fastda.ETKF(), {}, "'Eder' is none of the state's"),
        (catchments(["Eder", "Eder", "Werra"]), fastda.ETKF(), {}, "'Eder' more than once"),
        (catchments(), fastda.LETKF(halfwidth="50 km"), {}, "no distances"),
        (catchments(), fastda.LETKF(halfwidth=4, stride=2), {}, "stride needs a grid"),
    ],
)
def test_refusals(forecast, method, columns, message):
    with pytest.raises(ValueError, match=message):
        method.analyze(forecast, rows(**columns or {"catchment": ["Eder"]}))


@pytest.mark.parametrize(
    "method",
    [
        fastda.LETKF(halfwidth=5),
        fastda.LETKF(halfwidth="auto"),
        fastda.LETKF(halfwidth={"flow": 2}),
        fastda.EAKF(halfwidth=5),
        fastda.EnKF(halfwidth=5),
        fastda.RankHistogramFilter(halfwidth=5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_halfwidth_keeps_each_name_to_its_own_observations(method):
    forecast = catchments(members=6)
    analysis = method.analyze(forecast, rows(catchment=["Eder"]), seed=0, learnt={})
    xarray.testing.assert_allclose(analysis.isel(catchment=[0, 2]), forecast.isel(catchment=[0, 2]))
    wanted = on_arrays(forecast.sel(catchment="Eder"), 1).mean(axis=0)
    np.testing.assert_allclose(flat(analysis.sel(catchment="Eder")).mean(axis=0), wanted, rtol=0.03)


def test_auto_does_not_localize_an_ensemble_that_spans_the_state():
    analysis = fastda.LETKF(halfwidth="auto").analyze(
        catchments(), rows(catchment=["Eder"]), learnt={}
    )
    np.testing.assert_allclose(flat(analysis), on_arrays(catchments(), 4))


@pytest.mark.parametrize(
    ("dimension", "labels", "cell"),
    [("depth", [5, 20], 20), ("zone", ["forest", "field"], "field"), ("layer", ["A", "B"], "B")],
)
def test_names_with_levels_or_further_names(dimension, labels, cell):
    forecast = catchments(altitude=("catchment", [300.0, 200.0, 400.0]))
    wet = np.random.default_rng(1).normal(5, 1, (12, 2, 3))
    forecast["wet"] = xarray.DataArray(wet, {dimension: labels}, ("member", dimension, "catchment"))
    table = rows(variable="wet", catchment=["Werra"], **{dimension: cell})
    np.testing.assert_allclose(
        flat(fastda.ETKF().analyze(forecast, table)), on_arrays(forecast, 11)
    )


def test_names_with_latitudes_have_distances_but_are_still_matched():
    forecast, method = catchments(**PLACES), fastda.LETKF(halfwidth="40 km")
    by_name, report = method.analyze(forecast, rows(catchment=["Eder"])), {}
    by_place = method.analyze(forecast, rows(lat=[51, 50.8], lon=[9, 9.6]), report=report)
    xarray.testing.assert_allclose(by_name, by_place)
    assert list(report["feedback"].status) == ["used", "outside the domain"]
    assert list((by_name.soil != forecast.soil).any("member")) == [True, True, False]
    nested = catchments(lat=("catchment", [51.0] * 3), lon=("catchment", [9.0] * 3))
    analysis = fastda.ETKF().analyze(nested, rows(catchment=["Eder"]))
    np.testing.assert_allclose(flat(analysis), on_arrays(nested, 4))


def test_scalars_are_observed_alone_and_beside_other_variables():
    whole = catchments()
    alone = whole.sel(catchment="Eder", drop=True)
    others = whole.soil, xarray.DataArray(whole.soil.values, dims=("member", "lag"))
    for forecast in (alone, *(alone.assign(more=own) for own in others)):
        for method in (fastda.ETKF(), fastda.LETKF(halfwidth="auto"), fastda.EAKF()):
            analysis = method.analyze(forecast, rows(variable=["flow"]), learnt={})
            np.testing.assert_allclose(flat(analysis), on_arrays(forecast, 1))
    with pytest.raises(ValueError, match="not all along one dimension of names"):
        fastda.LETKF(halfwidth=1).analyze(alone.assign(more=whole.soil), rows(variable=["flow"]))


def test_an_operator_of_ones_own_needs_no_places_and_gives_the_exact_posterior():
    whole = catchments()
    for more in (whole.flow[:, 0], whole.flow, whole.flow.rename(catchment="zone")):
        prior = xarray.Dataset({"a": ("member", whole.soil.values[:, 0])})
        prior["b"] = more.reset_coords(drop=True).drop_vars("zone", errors="ignore")
        table = pandas.DataFrame({"value": [6.0], "std": 0.1})
        analysis = fastda.ETKF().analyze(prior, table, observed=flat(prior)[:, 1:2])
        np.testing.assert_allclose(flat(analysis), on_arrays(prior, 1))


def test_perturb_observe_verify_and_inspect():
    truth = catchments().isel(member=0)
    ensemble = fastda.perturb(truth, members=200, std={"soil": 1, "flow": 1}, seed=0)
    assert abs(np.corrcoef(ensemble.soil.values.T)[0, 1]) < 0.25
    with pytest.raises(ValueError, match="length needs distances"):
        fastda.perturb(truth, members=5, std=1, length=2)
    table = fastda.observe(truth, rows(catchment=["Werra", "Fulda"], std=1e-9), seed=0)
    np.testing.assert_allclose(table.value, truth.flow[[2, 0]], rtol=1e-6)
    assert fastda.verify(ensemble, table).rmse.max() < 1e-6
    found = fastda.inspect(ensemble, table)
    assert found["coordinates"]["catchment"]["role"] == "names"
    assert found["columns"]["catchment"]["role"] == "place" and not found["errors"]


def test_each_name_is_a_station_of_its_own():
    names = ["NA", *(f"{n:03}" for n in range(19))]
    flow = np.random.default_rng(0).normal(6, 1, (5, 20))
    forecast, report = xarray.Dataset({"flow": (DIMS, flow)}, {"catchment": names}), {}
    table, layout = rows(catchment=names * 2), fastda.Layout(withhold=0.5)
    fastda.LETKF(halfwidth=1).analyze(forecast, table, layout=layout, report=report)
    withheld = (report["feedback"].status == "withheld").to_numpy().reshape(2, -1)
    assert 3 < withheld[0].sum() < 17 and (withheld[0] == withheld[1]).all()


RAIN = np.random.default_rng(1).exponential(2, 40)


def bucket(state, steps, time, rng):
    k = state.k.values.clip(0.2, 0.9)
    soil = state.soil.values * (1 - k) + RAIN[int(time)] + rng.normal(0, 0.2, k.shape)
    return state.assign(soil=(DIMS, soil))


def gauged(days):
    """The last catchment has no gauge."""
    rng, soil, tables = np.random.default_rng(2), np.full(2, 10.0), []
    for day in range(days):
        soil = soil * 0.75 + RAIN[day] + rng.normal(0, 0.2, 2)
        tables.append(rows(variable="soil", catchment=NAMES[:2], value=rng.normal(soil, 0.1)))
    soil, k = rng.normal(10, 1, (20, 3)), rng.normal(0.3, 0.05, (20, 3))
    return xarray.Dataset({"soil": (DIMS, soil), "k": (DIMS, k)}, {"catchment": NAMES}), tables


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "method",
    [
        fastda.LETKF(halfwidth=1, inflation=1.2),
        pytest.param(fastda.ETKF(inflation=fastda.AdaptiveInflation()), marks=pytest.mark.slow),
        pytest.param(fastda.IterativeEAKF(), marks=pytest.mark.slow),
        pytest.param(
            fastda.RankHistogramFilter(halfwidth=1, inflation=1.2), marks=pytest.mark.slow
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_parameter_neither_collapses_nor_grows(method):
    first, tables = gauged(40)
    k = fastda.assimilate(bucket, method, first, tables, steps=1, seed=0).ensemble.k
    kept = (k.std("member") / first.k.std("member")).values
    assert (kept > 0.19).all() and (kept[:2] < 0.8).all() and kept[2] < 1.02
    np.testing.assert_allclose(k.mean("member")[:2], 0.25, atol=0.02)


def test_single_analyses_that_share_what_is_learnt_find_the_parameter():
    (state, tables), rng, learnt = gauged(6), np.random.default_rng(0), {}
    first, method = state.k.std("member")[2], fastda.LETKF(halfwidth=1, inflation=1.5)
    for day, table in enumerate(tables):
        state = method.analyze(bucket(state, 1, day, rng), table, learnt=learnt)
    np.testing.assert_allclose(state.k.std("member")[2], first)


def test_a_resumed_run_goes_on_alike(tmp_path):
    first, tables = gauged(6)
    method = fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation())
    whole = fastda.assimilate(bucket, method, first, tables, steps=1, seed=0)
    fastda.assimilate(bucket, method, first, tables[:3], steps=1, seed=0, out=tmp_path / "run")
    resumed = fastda.resume(tmp_path / "run", model=bucket, observations=tables)
    xarray.testing.assert_identical(resumed.ensemble, whole.ensemble)
    assert list(fastda.open_run(tmp_path / "run").catchment) == NAMES


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_member_files_and_a_table_in_netcdf(form, tmp_path):
    forecast = catchments(members=4)
    paths = [tmp_path / f"m{k}.nc" for k in range(4)]
    for k, path in enumerate(paths):
        forecast.isel(member=k).to_netcdf(path, format=form)
    rows(catchment=["Eder"]).rename_axis("row").to_xarray().to_netcdf(
        tmp_path / "o.nc", format=form
    )
    fastda.analyze_files(fastda.ETKF(), paths, tmp_path / "o.nc", analysis=tmp_path / "new")
    each = [xarray.load_dataset(tmp_path / "new" / path.name) for path in paths]
    np.testing.assert_allclose(flat(xarray.concat(each, "member")), on_arrays(forecast, 4))
    forecast.isel(member=1, catchment=[1, 0, 2]).to_netcdf(paths[1], format=form)
    with pytest.raises(ValueError, match="catchment"):
        fastda.analyze_files(fastda.ETKF(), paths, tmp_path / "o.nc", analysis=tmp_path / "other")
