"""One analysis of a Dataset, against plain NumPy."""

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
import reference
from fastda._analysis.config import FilterConfig
from fastda._filters import arrays
from helpers import close, random_ensemble, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
METHOD = fastda.LETKF(halfwidth="3000 km", vertical_halfwidth="100 m")
REACHES = [
    ({"halfwidth": "3000 km"}, (3000,)),
    ({"halfwidth": "3e6m", "vertical_halfwidth": "0.1 km"}, (3000, 100)),
    (
        {
            "halfwidth": {"temp": "2000km", "ssh": "4000km", "u": "900km"},
            "updates": {"u": "u", "ssh": ["ssh", "temp"]},
            "vertical_halfwidth": "60 m",
        },
        ({"temp": 2000, "ssh": 4000, "u": 900}, 60, {"u": ["u"], "ssh": ["ssh", "temp"]}),
    ),
    ({"vertical_halfwidth": "100 m"}, (1e30, 100)),
]


@pytest.fixture
def problem(rng):
    return oceans.ocean(rng), oceans.stations(rng)


@pytest.mark.parametrize("streams", [True, False])
@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF, fastda.ETKF])
@pytest.mark.parametrize(("options", "reach"), REACHES)
def test_on_the_sphere_with_masks_levels_and_mixed_variables(
    problem, monkeypatch, kind, options, reach, streams
):
    (dataset, table), report = problem, {}
    if not streams:
        monkeypatch.setattr(FilterConfig, "needs_the_whole_state", "this test")
    if kind is fastda.ETKF and "updates" in options:
        with pytest.raises(ValueError, match="use LETKF or EAKF"):
            kind(**options).analyze(dataset, table)
        return
    analysis = kind(**options, inflation=1.1).analyze(dataset, table, report=report)
    ensemble, places = oceans.flattened(dataset)
    matrix = oceans.interpolation(dataset, places, table)
    used = ~np.isnan(matrix[:, 0])
    feedback, matrix, table = report["feedback"], matrix[used], table[used]
    assert feedback.status.tolist() == np.where(used, "used", "on land").tolist()
    prior, std = reference.inflate(ensemble, 1.1), table["std"].to_numpy()
    given = prior, prior @ matrix.T, table.value.to_numpy()
    tapers = [oceans.taper(targets, table, *reach) for targets in (places, table)]
    if kind is fastda.ETKF:
        wanted = reference.etkf(*given, np.diag(std**2), *tapers)
    else:
        wanted = (
            reference.eakf(*given, std, *tapers)
            if kind is fastda.EAKF
            else reference.letkf(*given, std, tapers[0])
        )
    close(oceans.flattened(analysis)[0], wanted, 1e-8)
    close(feedback.forecast_spread[used], (ensemble @ matrix.T).std(axis=0, ddof=1))
    close(feedback.analysis_mean[used], (wanted @ matrix.T).mean(axis=0), 1e-8)
    assert report["summary"].used.sum() == report["used"] == used.sum()


@pytest.mark.parametrize(
    "method",
    [METHOD, fastda.EnKF(halfwidth="1000 km"), fastda.EAKF(halfwidth="1000 km", relaxation=0.5)],
)
def test_it_returns_what_it_was_given(rng, method):
    dataset = oceans.ocean(rng, dtype=np.float32).expand_dims(time=[3])
    table = oceans.stations(rng, 8)
    dataset = dataset.copy(deep=True)
    dataset.temp.encoding = {"zlib": True, "_FillValue": -999}
    before = dataset.copy(deep=True), table.copy()
    analysis = method.analyze(dataset, table)
    xarray.testing.assert_identical(dataset, before[0])
    pandas.testing.assert_frame_equal(table, before[1])
    xarray.testing.assert_identical(analysis.isnull(), dataset.isnull())
    xarray.testing.assert_identical(analysis.floor, dataset.floor)
    assert (list(analysis), analysis.attrs) == (list(dataset), dataset.attrs)
    for name, own in dataset.variables.items():
        assert [getattr(analysis[name], a) for a in ("dims", "dtype", "attrs", "encoding")] == [
            own.dims,
            own.dtype,
            own.attrs,
            own.encoding,
        ]
    assert 0 < (analysis.ssh == dataset.ssh).sum() < dataset.ssh.count()
    single = method.analyze(dataset.temp, table[table.variable == "temp"])
    assert (type(single), single.name, single.dims) == (xarray.DataArray, "temp", dataset.temp.dims)


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF])
def test_the_order_of_the_axes_changes_only_the_order(problem, kind):
    dataset, table = problem
    method = kind(halfwidth="3000 km", vertical_halfwidth="100 m")
    wanted = method.analyze(dataset, table)
    for change in (
        lambda d: d.roll(lon=5, lon_u=2, roll_coords=True),
        lambda d: d.isel(
            lat=slice(None, None, -1), depth=slice(None, None, -1), lon=slice(None, None, -1)
        ),
        lambda d: d.assign_coords(lon=d.lon.copy(data=d.lon % 360)).transpose("lat", ..., "member"),
        lambda d: d.assign_coords(lat=("lat", np.radians(d.lat.values), {"units": "radians"})),
    ):
        xarray.testing.assert_allclose(
            method.analyze(change(dataset), table), change(wanted), rtol=0, atol=1e-9
        )


def forecast_means(dataset, table, **options):
    report = {}
    fastda.LETKF().analyze(dataset, table.assign(value=0, std=1e9), report=report, **options)
    return report["feedback"]


def with_members(field, dimensions, coordinates):
    return xarray.Dataset({"f": (("member", *dimensions), [field - 1, field + 1])}, coordinates)


@pytest.mark.parametrize(
    "form", ["rectilinear", "curvilinear", "long cells", "mesh", "planar mesh"]
)
def test_interpolation_is_exact_at_the_points_and_for_a_linear_field(rng, form):
    def place(i, j):
        turn, tall = {"rectilinear": (0, 1), "long cells": (0.02, 25)}.get(form, (0.4, 1))
        return 20 + i + turn * j / tall, 170 + (j - turn * i) / tall + 0.01 * j * j / tall

    lat, lon = place(*np.mgrid[:12, :17].astype(float))
    names = ("y", "x") if form == "planar mesh" else ("lat", "lon")
    wrapped = lon if form == "planar mesh" else (lon + 180) % 360 - 180  # across the date line
    if form == "rectilinear":
        dimensions, coordinates = names, dict(zip(names, (lat[:, 0], wrapped[0])))
    elif "mesh" in form:
        order = rng.permutation(lat.size)
        lat, lon, wrapped = (array.ravel()[order] for array in (lat, lon, wrapped))
        dimensions = ("cell",)
        coordinates = {name: ("cell", v) for name, v in zip(names, (lat, wrapped))}
    else:
        dimensions = ("j", "i")
        coordinates = {name: (("j", "i"), v) for name, v in zip(names, (lat, wrapped))}
    between = place(rng.uniform(0, 11, 300), rng.uniform(0, 16, 300))
    outside = place(np.array([-1, 5]), np.array([5, 18]))
    table = pandas.DataFrame(dict(zip(names, np.hstack([between, outside]))))
    feedback = forecast_means(with_members(2 * lat - 3 * lon, dimensions, coordinates), table)
    assert feedback.status.tolist() == ["used"] * 300 + ["outside the domain"] * 2
    close(feedback.forecast_mean[:300], 2 * between[0] - 3 * between[1], 1e-8)
    noise = rng.standard_normal(lat.shape)
    table = pandas.DataFrame(dict(zip(names, (lat.ravel(), lon.ravel()))))
    close(
        forecast_means(with_members(noise, dimensions, coordinates), table).forecast_mean,
        noise.ravel(),
    )


def test_an_icosahedral_mesh(rng):
    lat, lon = oceans.icosahedron(12)
    smooth = oceans.unit_vectors(pandas.DataFrame({"lat": lat, "lon": lon}))
    shapes = rng.standard_normal((13, 3))
    radians = {
        "clat": ("cell", np.radians(lat), {"standard_name": "latitude", "units": "radian"}),
        "clon": ("cell", np.radians(lon), {"units": "radian"}),
    }
    dataset = xarray.Dataset({"t": (("member", "cell"), shapes[1:] @ smooth.T)}, radians)
    table = pandas.DataFrame(
        {
            "lat": [89.9, -90, *np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))],
            "lon": rng.uniform(-180, 360, 502),
            "std": 0.05,
        }
    )
    table["value"] = oceans.unit_vectors(table) @ shapes[0]
    report = {}
    method = fastda.LETKF(halfwidth="2500 km")
    analysis = method.analyze(dataset, table, report=report)
    assert report["status"] == {"used": 502}
    close(
        report["feedback"].forecast_mean, oceans.unit_vectors(table) @ shapes[1:].mean(axis=0), 0.01
    )
    close(analysis.t.mean("member"), smooth @ shapes[0], 0.1)
    order = rng.permutation(len(lat))
    close(method.analyze(dataset.isel(cell=order), table).t, analysis.t.isel(cell=order))


def test_levels_that_vary_from_column_to_column_and_pressure(rng):
    x = np.arange(6.0) * 10
    pressure = np.array([1000.0, 850, 500, 200])[:, None] * rng.uniform(0.9, 1, 6)
    coordinates = {"x": ("x", x, {"units": "km"}), "p": (("k", "x"), pressure, {"units": "hPa"})}
    table = pandas.DataFrame(
        {"x (m)": [12e3, 50e3, 3e3], "p": [640, 300, 5], "value": 1.0, "std": 0.5}
    )
    feedback = forecast_means(with_members(x + 0.1 * pressure, ("k", "x"), coordinates), table)
    close(feedback.forecast_mean[:2], [76, 80])
    assert feedback.status[2] == "outside the domain"
    dataset = xarray.Dataset(
        {"t": (("member", "k", "x"), random_ensemble(rng, 7, 4, 6))}, coordinates
    )
    one = pandas.DataFrame({"x": [20], "z": pressure[1, 2], "value": 1.0, "std": 0.5})
    analysis = fastda.LETKF(halfwidth="15 km", vertical_halfwidth=0.4).analyze(dataset, one)
    weights = reference.gaspari_cohn(x - 20, 15) * reference.gaspari_cohn(
        np.log(pressure / pressure[1, 2]), 0.4
    )
    flat = dataset.t.values.reshape(7, -1)
    close(
        analysis.t.values.reshape(7, -1),
        reference.letkf(flat, flat[:, [8]], np.ones(1), np.full(1, 0.5), weights.reshape(-1, 1)),
    )


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": 0.4, "inflation": 1.1}, {"inflation": fastda.AdaptiveInflation()}]
)
@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF, fastda.ETKF])
def test_a_bare_number_counts_grid_points_as_on_a_grid(rng, kind, options):
    grid = fastda.Grid((7, 12), periodic=(False, True), variables=2)
    method = kind(halfwidth=1.7, **options)
    ensemble = random_ensemble(rng, 8, *grid.shape)
    places = rng.random((20, 2)) * [6, 12]
    layer = rng.integers(2, size=20)
    table = pandas.DataFrame(
        {
            "lat": 30 - 5 * places[:, 0],
            "lon": 30 * places[:, 1],
            "variable": np.array(["a", "b"])[layer],
            "value": 2.0,
            "std": 0.7,
        }
    )
    data = {name: (("member", "lat", "lon"), ensemble[:, v]) for v, name in enumerate("ab")}
    dataset = xarray.Dataset(data, {"lat": 30 - 5 * np.arange(7), "lon": 30 * np.arange(12)})
    observations = fastda.Observations(table.value, positions=places, variable=layer, std=0.7)
    wanted = method.analyze(ensemble, observations, grid=grid, memory={})
    close(method.analyze(dataset, table, memory={}).to_dataarray().transpose("member", ...), wanted)


def test_values_and_members_that_are_missing(problem):
    (dataset, table), report = problem, {}
    spoilt = dataset.copy(deep=True)
    place = np.unravel_index(np.nanargmax(dataset.ssh.values[0]), (8, 12))
    spoilt.ssh.values[(3, *place)] = np.nan
    analysis = METHOD.analyze(spoilt, table, report=report)
    same(analysis.ssh.values[:, *place], spoilt.ssh.values[:, *place])
    assert report["partly_missing"] == 1
    spoilt = dataset.copy(deep=True)
    spoilt.temp[4] = np.nan
    with pytest.raises(
        ValueError, match=r"temp is missing altogether in member 4 .*drop_missing_members"
    ):
        METHOD.analyze(spoilt, table)
    analysis = METHOD.analyze(
        spoilt, table, layout=fastda.Layout(drop_missing_members=True), report=report
    )
    xarray.testing.assert_identical(
        analysis.drop_isel(member=4), METHOD.analyze(dataset.drop_isel(member=4), table)
    )
    xarray.testing.assert_identical(analysis.isel(member=4), spoilt.isel(member=4))
    assert report["dropped_members"] == [4]


def test_each_observation_has_a_status(problem):
    dataset, report = problem[0].isel(lat=slice(1, 5)).fillna(10), {}
    dataset.temp[..., 0] = np.nan
    table = pandas.DataFrame(
        {
            "lat": [30, 30, 95, np.nan, -5, 30, 30, 30],
            "lon": [0, 0, 0, 0, 0, 0, -179, 0],
            "z": [0, 9, 9, 9, 9, 900, 9, 9],
            "value": [10, np.nan, 10, 10, 10, 10, 10, 40],
            "std": 1,
        },
        index=list("abcdefgh"),
    )
    method = fastda.EAKF(halfwidth="2000 km", outlier_threshold=6)
    method.analyze(dataset[["temp"]], table, report=report)
    assert report["feedback"].status.to_dict() == dict(
        zip(
            "abcdefgh",
            [
                "used",
                "missing value",
                *["impossible position"] * 2,
                *["outside the domain"] * 2,
                "on land",
                "rejected as an outlier",
            ],
        )
    )
    with pytest.warns(UserWarning, match="2 outside the domain, 1 on land"):
        method.analyze(dataset[["temp"]], table)
    with pytest.raises(ValueError, match="no observation can be used: 2 impossible position"):
        method.analyze(dataset[["temp"]], table[2:7])
    xarray.testing.assert_identical(
        method.analyze(dataset[["temp"]], table[1:2]), dataset[["temp"]]
    )


def test_averaging(problem):
    dataset, table = problem
    table = table[forecast_means(dataset, table).status == "used"][:9]
    twice = pandas.concat(
        [table.assign(value=table.value + d, std=table["std"] * 2**0.5) for d in (-1, 1)]
    )
    method, report = fastda.EAKF(halfwidth="3000 km"), {}
    averaged = method.analyze(dataset, twice, layout=fastda.Layout(average=True), report=report)
    xarray.testing.assert_allclose(averaged, method.analyze(dataset, table), rtol=0, atol=1e-9)
    assert (report["used"], report["status"]) == (9, {"used": 18})


@pytest.mark.parametrize("inflation", [1, 1.2])
def test_ones_own_operator_or_observed_ensemble(problem, inflation):
    dataset, method = problem[0].fillna(10), fastda.LETKF(halfwidth="3000 km", inflation=inflation)
    table = pandas.DataFrame(
        {"variable": "ssh", "lat": [25, -50], "lon": [0, 60], "value": 9.0, "std": 0.4}
    )

    def operator(members, rows):
        return members.ssh.sel(lat=rows.lat.to_xarray(), lon=rows.lon.to_xarray()).T

    for observed in (operator, operator(dataset, table).T.values):
        own = method.analyze(dataset, table.assign(variable="altimeter"), observed=observed)
        xarray.testing.assert_allclose(own, method.analyze(dataset, table), rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", [fastda.LETKF, fastda.ETKF])
def test_bounds_valid_ranges_and_packing(problem, method):
    (dataset, table), report = problem, {}
    dataset["ssh"] = dataset.ssh.clip(9).assign_attrs(valid_min=9.0)
    dataset["u"] = dataset.u.clip(7.5, 12.5)
    dataset.u.encoding = {
        "dtype": "int8",
        "scale_factor": 0.02,
        "add_offset": 10.0,
        "_FillValue": -128,
    }
    analysis = method(halfwidth="3000 km", bounds={"temp": (None, 11)}).analyze(
        dataset, table.assign(value=5), report=report
    )
    close([analysis.temp.max(), analysis.ssh.min(), analysis.u.min()], [11, 9, 10 - 127 * 0.02])
    assert report["clipped"] > 100


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d, t: (d, t.replace("ssh", "sla")),
            {},
            "'sla' is none of the state's fields, temp, ssh, u",
        ),
        (lambda d, t: (d, t.drop(columns="variable")), {}, "needs a column 'variable'"),
        (lambda d, t: (d, t.drop(columns="lon")), {}, "needs a column 'lon'"),
        (lambda d, t: (d, t.drop(columns="depth")), {}, "needs a column 'depth' or 'z'"),
        (lambda d, t: (d, t.assign(lat="north")), {}, "row 0: lat 'north' is not a number"),
        (lambda d, t: (d, t.assign(time=range(60))), {}, "60 different times"),
        (
            lambda d, t: (d, t.assign(time=pandas.date_range("2020", periods=60))),
            {},
            "different times",
        ),
        (lambda d, t: (d, t.rename(columns={"value": "value (m)"})), {}, "in m, but temp in degC"),
        (
            lambda d, t: (d, t.rename(columns={"depth": "depth (hPa)"})),
            {},
            "in hPa, which does not fit m",
        ),
        (lambda d, t: (d, fastda.Observations([])), {}, "must be a pandas DataFrame"),
        (lambda d, t: (d.rename(member="run"), t), {}, r"Layout\(member=...\)"),
        (lambda d, t: (d.drop_vars("lon"), t), {}, "longitude="),
        (
            lambda d, t: (d.assign_coords(lat2=d.lat.copy(data=d.lat.values + 1)), t),
            {},
            "could each be the latitude",
        ),
        (lambda d, t: (d.expand_dims(band=2), t), {}, "needs a column 'band' for its temp"),
        (
            lambda d, t: (
                d.assign_coords(nav_lat=d.lat + xarray.DataArray(range(9), dims="member") / 1e3)
                .drop_vars("lat")
                .isel(lat=slice(1, None)),
                t,
            ),
            {},
            "different grids",
        ),
        (lambda d, t: (d, t), {"halfwidth": 3}, "there is no regular grid"),
        (lambda d, t: (d, t), {"halfwidth": "3 hPa"}, "a length such as"),
        (lambda d, t: (d, t), {"vertical_halfwidth": 3}, "are uneven"),
        (
            lambda d, t: (d, t),
            {"halfwidth": {"temp": "9 km"}},
            "none for the observations of 'ssh'",
        ),
        (lambda d, t: (d, t), {"updates": {"u": ["v"]}}, "updates names 'v'"),
        (lambda d, t: (d, t), {"smoothing": 0.3}, "needs a regular grid with no mask"),
        (
            lambda d, t: (d.ssh.values[:, 0], fastda.Observations([])),
            {"halfwidth": "9 km"},
            "finite|needs an xarray Dataset",
        ),
    ],
)
def test_bad_input_names_its_cause(problem, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastda.LETKF(**options).analyze(*change(*problem))


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF])
@pytest.mark.parametrize(
    "options", [{}, {"inflation": 1.1, "relaxation": 0.4, "bounds": (0, None)}]
)
def test_a_large_grid_goes_a_block_at_a_time_to_the_same_answer(rng, monkeypatch, kind, options):
    grid = fastda.Grid((9, 23), periodic=False, variables=5)
    ensemble = random_ensemble(rng, 7, *grid.shape).astype(np.float32)
    observations = fastda.Observations(np.ones(30), indices=rng.integers(100, size=30), std=0.5)
    method, reports = kind(halfwidth=1.5, **options), ({}, {})
    whole = method.analyze(ensemble, observations, grid=grid, report=reports[0])
    monkeypatch.setattr(arrays, "_STREAMED_VALUES", 0)
    close(
        method.analyze(ensemble, observations, grid=grid, out=ensemble, report=reports[1]),
        whole,
        1e-6,
    )
    assert [reports[0][key] for key in ("used", "clipped")] == [
        reports[1][key] for key in ("used", "clipped")
    ]
    same(ensemble[..., -1, :], whole[..., -1, :])
