"""Masks, grids, levels and vectors as real models have them."""

import re
import shlex

import numpy as np
import pandas
import pytest
import xarray

import fastda
import models
from fastda._ensemble.stores import partition
from helpers import ROOT, close, same
from oceans import rows, sloping

LOCAL = fastda.LETKF(halfwidth="300 km")


def at(row, column, **columns):
    lat, lon = models.turned(np.array([row]), np.array([column]))
    return rows(lat=lat.item(), lon=lon.item(), **columns)


def feedback(forecast, table, method=LOCAL, **layout):
    analysis = method.analyze(
        forecast, table, layout=fastda.Layout(**layout), report=(report := {})
    )
    return report["feedback"], analysis


CASES = {
    "roms": (
        models.roms,
        at(3.3, 4.2, variable=["temp", "u", "v"], **{"depth (m)": 40}),
        [16, 1, 0],
        {},
    ),
    "wrf": (
        models.wrf,
        at(2.2, 2.6, variable=["T", "U", "V"], **{"pressure (hPa)": 600}),
        [600, 0, 1],
        {},
    ),
    "wrf heights": (models.wrf, at(2.2, 2.6, variable="W", **{"height (km)": 3.1}), [3100], {}),
    "cam": (models.cam, rows(lat=1.5, lon=2.2, variable="T", **{"pressure (Pa)": 5e4}), [500], {}),
    "older cam": (
        lambda: models.cam(True),
        rows(lat=1.5, lon=2.2, variable="T", **{"z (hPa)": 500}),
        [500],
        {},
    ),
    "fesom": (
        lambda: models.fesom()[0],
        rows(lat=0.03, lon=0.12, depth=9, variable=["temp", "w"]),
        [0.12] * 2,
        {"grid": models.fesom()[1]},
    ),
    "nemo": (
        lambda: models.nemo()[0],
        at(2.5, 4.7, depth=9, variable=["tn", "un", "vn"]),
        [15, 1, 0],
        {"grid": models.nemo()[1]},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_observation_operator_is_right_in_memory_on_dask_in_files_and_in_a_run(
    name, cli, monkeypatch
):
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 600)
    make, table, wanted, layout = CASES[name]
    forecast, table = make(), table.assign(value=np.add(wanted, 0.3), std=1.0)
    found, analysis = feedback(forecast, table, **layout)
    close(found.forecast_mean, wanted, 5e-3)
    if name in ("cam", "wrf heights"):  # all members agree there, though their levels do not
        close(found.forecast_spread, 0)
    close(found.analysis_mean, feedback(analysis, table, **layout)[0].forecast_mean)
    lazy = feedback(
        forecast.chunk({d: 4 for d in forecast.sizes if d != "member"}), table, **layout
    )
    forecast.to_netcdf("e.nc")
    report = fastda.analyze_files(
        LOCAL, "e.nc", table, "a.nc", layout=fastda.Layout(**layout), memory="1GB"
    )
    run = fastda.assimilate(
        lambda d, steps: d,
        LOCAL,
        forecast,
        [table],
        steps=1,
        layout=fastda.Layout(**layout),
        report=(cycled := {}),
    )
    for rows_found, result in (
        lazy,
        (report["feedback"], xarray.load_dataset("a.nc")),
        (cycled["feedback"], run.ensemble),
    ):
        close(rows_found.analysis_mean, found.analysis_mean, 1e-7)
        xarray.testing.assert_allclose(result, analysis, atol=1e-7)


def test_the_manuals_recipes(cli):
    names = {"rst": "roms", "wrfinput": "wrf", "cam": "cam", "fesom": "fesom", "restart": "nemo"}
    lines = re.findall(
        r"^fastda (.*)",
        (ROOT / "docs/models.md").read_text("utf-8").replace("\\\n", " "),
        re.MULTILINE,
    )
    for stem, name in names.items():
        make, table, wanted, layout = CASES[name]
        [words] = [
            shlex.split(line) for line in lines if f" {stem}_*.nc" in line and "o.csv" in line
        ]
        for k in range(models.MEMBERS):
            make().isel(member=k).to_netcdf(f"{stem}_{k}.nc")
        if layout:
            layout["grid"].to_netcdf(words[words.index("--grid-file") + 1])
        table.assign(value=wanted, std=1).to_csv("o.csv", index=False)
        line = " ".join(words).replace(
            f"{stem}_*.nc", " ".join(f"{stem}_{k}.nc" for k in range(models.MEMBERS))
        )
        report = cli(f"{line} --overwrite --json")
        assert (report["used"], round(report["innovation_ratio"], 2)) == (len(table), 0)


def test_each_member_is_read_at_its_own_depths():
    forecast = sloping([0, 1, 2], "layer")
    depths = 100 * forecast.layer + 9 * xarray.DataArray(models.noise(), dims="member")
    forecast = forecast.drop_vars("layer").assign_coords(
        depth=depths.drop_vars("layer").assign_attrs(units="m")
    )
    wanted = [np.interp(140, z, f) for z, f in zip(forecast.depth.T, forecast.f[:, :, 2, 2])]
    found = feedback(forecast, rows(depth=140))[0]
    close(
        [found.forecast_mean[0], found.forecast_spread[0]],
        [np.mean(wanted), np.std(wanted, ddof=1)],
    )


@pytest.mark.parametrize(
    ("name", "stated", "wet", "layout"),
    [
        ("wet_c", {}, 1, {}),
        ("mine", {}, 7, {"mask": "mine"}),
        ("kind", {"flag_values": [0, 1], "flag_meanings": "open_sea land"}, 0, {}),
        ("unused", {}, 1, {"land": 0}),
    ],
)
def test_land_has_no_weight_and_keeps_its_bits(name, stated, wet, layout):
    sea = sloping().lon + 0 * sloping().lat > 11
    forecast = (
        sloping()
        .where(sea, 0)
        .assign({name: xarray.where(sea, wet, int(not wet)).assign_attrs(stated)})
    )
    method = fastda.LETKF(halfwidth="300 km", bounds=(5, None), additive_inflation=0.1)
    found, analysis = feedback(forecast, rows(lon=[11.6, 10.2]), method, **layout)
    assert (found.forecast_mean[0], found.status[1]) == (pytest.approx(12), "on land")
    assert not analysis.f.where(~sea, 0).any()
    with pytest.warns(UserWarning, match="1 observations of f are interpolated from values"):
        feedback(forecast, rows(lon=[11.6, 13]), mask=())


@pytest.mark.parametrize("zeros", [False, True])
def test_a_dry_point_hides_no_wet_one(rng, zeros):
    lat, lon = np.meshgrid(np.arange(-4.5, 5), [5.5, *np.arange(-5.5, 6), -5.5], indexing="ij")
    values = lon + models.noise(1, 1)
    values[..., [0, -1]] = np.nan
    if zeros:
        lat[:, [0, -1]] = lon[:, [0, -1]] = 0
    forecast = xarray.Dataset(
        {"f": (("member", "j", "i"), values)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    )
    table = rows(lat=rng.uniform(-4, 4, 300), lon=rng.uniform(-5.5, 5.5, 300))
    close(feedback(forecast, table)[0].forecast_mean, table.lon, 1e-6)


def test_a_current_across_a_fold():
    """The last row is the one before it, backwards, with its components negated."""
    lat, lon = models.turned(np.arange(5.0), np.arange(8.0))
    lat[-1], lon[-1] = lat[-1, ::-1], lon[-1, ::-1]
    sign, forecast = np.where(np.arange(5) == 4, -1, 1)[:, None] * np.ones(8), xarray.Dataset()
    for name, mean in (("x", np.cos(0.5)), ("y", -np.sin(0.5))):
        forecast[name * 2] = (
            ("member", "j", "i"),
            sign * (mean + models.noise(1, 1)),
            {"standard_name": f"sea_water_{name}_velocity"},
        )
    forecast = forecast.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    close(feedback(forecast, at(3.6, 3.4, variable=["xx", "yy"]))[0].forecast_mean, [1, 0], 1e-4)
    with pytest.raises(ValueError, match="its other component is not known"):
        feedback(forecast[["xx"]], at(2, 3))
    with pytest.raises(ValueError, match="angle cannot be known"):
        feedback(forecast.stack(n=["j", "i"], create_index=False), at(2, 3, variable="xx"))
    close(feedback(forecast, at(2, 3, variable="xx"), vectors=())[0].forecast_mean, np.cos(0.5))


def test_sgrid():
    lat, lon = models.turned(np.arange(5.0), np.arange(6.0))
    stated = {"cf_role": "grid_topology", "node_coordinates": "lon lat"}
    stated["face_dimensions"] = "i: I (padding: low) j: J (padding: none)"
    forecast = xarray.Dataset(
        {"grid": ((), 0, stated), "lat": (("J", "I"), lat), "lon": (("J", "I"), lon)}
    )
    forecast["f"] = ("member", "j", "i"), np.arange(6) - 0.5 + models.noise(1, 1) * np.ones((4, 1))
    forecast["g"] = (
        ("member", "j", "I"),
        np.arange(4)[:, None] + 0.5 + models.noise(1, 1) * np.ones(6),
    )
    forecast.lat.attrs, forecast.lon.attrs = models.NORTH, models.EAST
    close(feedback(forecast, at(1.7, 3.2, variable=["f", "g"]))[0].forecast_mean, [3.2, 1.7], 1e-4)


def test_joined_files_run_and_a_field_named_wet_is_no_mask():
    one = models.cam().assign(wet=lambda d: d.PS / 1e3)
    joined = xarray.concat([one.isel(member=k) for k in range(8)], "member", data_vars="all")
    table = rows(lat=1, lon=1, variable="PS", value=705, std=1)
    new = fastda.assimilate(lambda d, steps: d, LOCAL, joined, [table], steps=1).ensemble
    close(new.wet, LOCAL.analyze(one, table).PS / 1e3)


def test_a_projection():
    crs = {"grid_mapping_name": "polar_stereographic", "straight_vertical_longitude_from_pole": 0}
    crs |= {
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1,
        "earth_radius": 6371e3,
    }
    km = np.linspace(-1500, 1500, 61)
    forecast = xarray.Dataset(
        {
            "f": (
                ("member", "y", "x"),
                km + 0 * km[:, None] + models.noise(1, 1),
                {"grid_mapping": "crs"},
            ),
            "crs": ((), 0, crs),
        },
        {name: (name, km, {"units": "km"}) for name in "yx"},
    )
    wanted = 2 * 6371 * np.tan(np.radians(4)) * np.sin(np.radians(40))
    close(feedback(forecast, rows(lat=82, lon=40))[0].forecast_mean, wanted, 1)


def test_categories_and_a_scalar_along_time():
    forecast = sloping().expand_dims("Time")
    forecast["ice"] = forecast.f * xarray.DataArray([1, 2, 3], dims="ncat")
    forecast["DTBT"] = forecast.f.isel(lat=0, lon=0, drop=True)
    found, analysis = feedback(
        forecast, rows(variable=["f", "ice"], ncat=[np.nan, 1], std=1, value=[13, 26])
    )
    close(found.forecast_mean, [12, 24])
    close(analysis.ice.isel(ncat=2), 3 * analysis.f)
    same(analysis.DTBT.values, forecast.DTBT.values)
    with pytest.raises(ValueError, match="needs a column 'ncat'"):
        feedback(forecast, rows(variable="ice"))


@pytest.mark.parametrize(
    ("make", "table", "layout", "message"),
    [
        (lambda: models.fesom()[0][["w"]], rows(), {}, "grid="),
        (
            lambda: models.fesom()[0],
            rows(),
            {"grid": models.fesom()[1].isel(nod2=slice(9))},
            "the grid has 9 along nod2",
        ),
        (sloping, rows(), {"mask": "none"}, r"mask=\.\.\.\) names 'none'"),
        (lambda: models.cam().drop_vars("hybm"), CASES["cam"][1], {}, "need hybm"),
        (sloping, rows(), {"vectors": "f:g"}, "pairs of variables"),
    ],
)
def test_what_is_not_understood(make, table, layout, message):
    with pytest.raises(ValueError, match=message):
        feedback(make(), table, **layout)


@pytest.mark.parametrize("out", ["a.nc", "a.zarr"])
def test_a_stale_checksum_is_dropped(cli, out):
    forecast = sloping().assign(g=lambda d: d.lat * 1.0)
    forecast.f.attrs["checksum"] = forecast.g.attrs["checksum"] = "A1"
    forecast.to_netcdf("e.nc")
    fastda.analyze_files(LOCAL, "e.nc", rows(), out)
    for new in (xarray.load_dataset(out), LOCAL.analyze(forecast, rows())):
        assert (new.f.attrs, new.g.attrs, forecast.f.attrs) == ({}, *[{"checksum": "A1"}] * 2)


def test_rows_around_a_forecast():
    forecast = sloping().assign_coords(time=pandas.Timestamp("2024-03-01 12:00"))
    table = rows(time=["2024-03-01 11:50", "2024-03-01 13:10", "2024-02-29 12:00"])
    assert set(feedback(forecast, table[:2])[0].status) == {"used"}
    with pytest.raises(ValueError, match="time_window="):
        feedback(forecast, table)
    assert list(feedback(forecast, table, time_window="1h")[0].status) == [
        "used",
        "after the end",
        "before the start",
    ]
    assert set(feedback(sloping(), table, time_window="all")[0].status) == {"used"}


def test_grib(cli):
    eccodes = pytest.importorskip("eccodes")
    with open("e.grib", "wb") as stream:
        for k in range(3):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, value in {
                "productDefinitionTemplateNumber": 1,
                "number": k,
                "typeOfProcessedData": 4 if k else 3,  # the first is a control
                "shortName": "2t",
                "bitsPerValue": 16,
            }.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(
                message, np.full(eccodes.codes_get(message, "numberOfPoints"), 280.0 + k)
            )
            eccodes.codes_write(message, stream)
    rows(lat=30, lon=10, value=283, std=1).to_csv("o.csv", index=False)
    cli("assimilate --ensemble e.grib --observations o.csv --analysis new")
    close(xarray.load_dataset("new/e.nc").t2m.mean(), 282, 1e-3)


def test_maps(cli, monkeypatch):
    from fastda._plots import canvas

    figures = []
    monkeypatch.setattr(canvas, "save", lambda figure, path: figures.append(figure) or path)
    forecast = (
        sloping([5, 50, 90], units="m")
        .interp(lat=np.linspace(40, 44, 40))
        .assign_coords(time=pandas.Timestamp("2024-03-01"))
    )
    forecast.f[:, 1, 9, 3] = 1e4
    fastda.plot_analysis(
        forecast.where(forecast.lon > 10, 0),
        forecast.where(forecast.lon > 10, 0),
        "m",
        level="0.06 km",
        layout=fastda.Layout(land=0),
    )
    assert figures[0].get_suptitle() == "f at depth 50 m, 2024-03-01 00:00:00"
    image, coast = figures[0].axes[0].collections
    assert image.norm.vmax < 60 and image.get_array().mask[:, 0].all()
    close(coast.get_paths()[0].vertices[:, 0], 10.5)
