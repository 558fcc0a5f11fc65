"""Roles, levels, times and identities are by the standards, or refused."""

import copy

import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._time.dates import Dates, one_date
from helpers import close, same
from oceans import rows, sloping

LOCAL = fastda.LETKF(halfwidth="200 km")


def seen(forecast, table, **layout):
    LOCAL.analyze(forecast, table, layout=fastda.Layout(**layout), report=(report := {}))
    return report["feedback"].forecast_mean.to_numpy()


@pytest.mark.parametrize(
    ("name", "levels", "stated", "columns", "wanted"),
    [
        ("isobaric", [850, 700, 500], {"units": "hPa"}, {"pressure (Pa)": 6e4}, 600),
        (
            "p",
            [850, 500],
            {"units": "mb", "positive": "down"},
            {"pres_hPa": [600, 200]},
            [600, np.nan],
        ),
        ("nav_lev", [5, 15, 40], {}, {"depth (m)": [10, 0, -30]}, [10, 5, np.nan]),
        ("Z", [-5, -15, -90], {"units": "m"}, {"depth": [20, 1]}, [-20, -5]),
        ("lev", [10, 900], {"units": "m"}, {"height (km)": 0.4}, 400),
        ("depth", [5, 9900], {"units": "m"}, {"pressure (dbar)": 1e4, "lat": 41}, 9704),
        ("depth", [5, 90], {"units": "m"}, {"depth": [9, np.nan], "height": [np.nan, -7]}, [9, 7]),
    ],
)
def test_levels(name, levels, stated, columns, wanted):
    close(
        seen(sloping(levels, name, **stated), rows(**columns)),
        wanted,
        np.nanmax(np.abs(wanted)) * 1e-4,
    )


def test_a_netcdf_tables_attributes_beat_its_names(tmp_path):
    table = xarray.Dataset(rows(z=-40.0).rename(columns={"lat": "phi", "z": "zeta"}))
    table.phi.attrs, table.zeta.attrs = {"units": "degreeN"}, {"units": "m", "positive": "up"}
    table.to_netcdf(tmp_path / "o.nc")
    close(seen(sloping([5, 100], units="m"), tmp_path / "o.nc"), 40)


def test_levels_that_cannot_be_compared():
    sigma = sloping([-0.9, -0.1], "s_rho", positive="up")
    with pytest.raises(ValueError, match="s_rho has no unit"):
        seen(sigma, rows(**{"z (m)": -0.5}))
    with pytest.raises(ValueError, match="'z' and 'depth' could each be the level"):
        seen(sloping([5, 90], "deptht", units="m"), rows(z=9, depth=50))
    mixed = sloping([900, 100], "plev", units="hPa").assign(g=sigma.f)
    with pytest.raises(ValueError, match=r"both plev \(pressure in hPa\) and s_rho"):
        fastda.LETKF(vertical_halfwidth=1).analyze(mixed, rows(variable="f", plev=900))
    method = fastda.LETKF(vertical_halfwidth="0.4 levels")
    moved = abs(method.analyze(mixed, rows(variable="f", plev=900)).g - mixed.g) > 1e-9
    same(moved.any(["member", "lat", "lon"]).values, [True, False])


def test_a_profile_of_an_own_operator_is_localized_and_not_merged():
    forecast = sloping([900, 500, 100], "plev", members=30, units="hPa")
    table = rows(**{"pressure (hPa)": [900, 500]}, value=[901, 499], std=0.01)
    analysis = fastda.LETKF(halfwidth="50 km", vertical_halfwidth=0.2).analyze(
        forecast, table, observed=forecast.f.values[:, :2, 2, 2], layout=fastda.Layout(average=True)
    )
    close(analysis.f.mean("member")[:, 2, 2], [901, 499, 100], 0.01)


@pytest.mark.parametrize(
    "heading", ["T", "elevation", "pressure (hPa)", "x", "lat_ship", "launch_time"]
)
def test_a_lookalike_is_reported(heading):
    with pytest.warns(UserWarning, match="could be a position, a level or a time") as said:
        table = rows(**{heading: [3, 4]}, time=0, station=["a", "b"]).assign(tags=[[], [1]])
        close(seen(sloping(), table), 12)
    assert repr(heading) in str(said[0].message)
    assert "station" not in str(said[0].message)


def test_the_feedback_is_in_each_rows_unit():
    forecast = sloping()
    forecast.f.attrs["units"] = "m"
    close(seen(forecast, rows(unit=["cm", "m", "km"])), [1200, 12, 0.012])


def test_a_name_does_not_beat_a_unit():
    forecast = sloping([5, 50], units="m")
    forecast = forecast.assign(long_wave=(2 * forecast.f).assign_attrs(units="W m-2"))
    forecast = forecast.assign(lat_heat=3 * forecast.f, T=("depth", [9.0, 8], {"units": "degC"}))
    analysis = LOCAL.analyze(forecast, rows(variable="f", depth=5, std=1))
    close(analysis.long_wave, 2 * analysis.f)
    close(analysis.lat_heat, 3 * analysis.f)


def test_radians(rng):
    lat, lon = np.arcsin(np.linspace(-0.99, 0.99, 400)), np.arange(400) * 2.39996 % (2 * np.pi)
    values = np.degrees(lat) + np.array([[-1], [1]])
    mesh = xarray.Dataset({"f": (("member", "n"), values), "lat": ("n", lat), "lon": ("n", lon)})
    with pytest.raises(ValueError, match="may be radians"):
        seen(mesh, rows())
    close(seen(mesh, rows(), units={"lat": "rad", "lon": "rad"}), 42)
    close(seen(mesh.rename(lat="latCell", lon="lonCell"), rows()), 42)


@pytest.mark.parametrize(
    "origin",
    [
        "2024-03-01 12",
        "2024-3-1T12Z",
        "2024-03-01  12:0:0.0",
        "2024-03-01 06:00 -6:00",
        "20240301T120000",
        "2024-03-01_14:30:00 02:30",
    ],
)
def test_no_part_of_an_origin_is_dropped(origin):
    dates = Dates.from_cf(np.array([1]), f"Hours Since {origin}", None)
    assert str(one_date(dates.seconds[0], dates.calendar)) == "2024-03-01 13:00:00"
    with pytest.raises(ValueError, match="cannot be read"):
        Dates.from_cf(np.array([1]), f"hours since {origin} CST", None)


@pytest.mark.parametrize(
    ("heading", "hour"),
    [
        ("time (UTC+2)", 10),
        ("time GMT-5:30", 17),
        ("time [US/Eastern]", 17),
        ("time (AEDT)", None),
        ("local_time", None),
        ("time (YYYY-MM-DD HH:MM)", 12),
    ],
)
def test_the_zone_of_a_heading(tmp_path, heading, hour):
    path = tmp_path / "o.csv"
    path.write_text(f"{heading},x,value,std\n2024-03-01 12:00,0,1,1\n2024-03-02 12:00,0,1,1\n")
    if hour is None:
        with pytest.raises(ValueError, match="timezone"):
            fastda.read_observations(path, 4)
    zone = {"timezone": "+11:00"} if hour is None else {}
    assert fastda.read_observations(path, 4, **zone)[0].time.hour == (hour or 1)


@pytest.mark.parametrize("year", [1000, 1900])
def test_a_row_meets_its_own_day(year):
    days = xarray.DataArray(np.arange(1.0, 21), dims="Time")
    stated = {"units": f"days since {year}-01-01", "calendar": "standard"}
    forecast = (sloping() + days).assign(XTIME=("Time", days.values - 1, stated))
    close(seen(forecast, rows(time=f"{year}-01-10")), 22)
    texts = [f"{year}-01-{day:02}_00:00:00".encode() for day in range(1, 21)]
    close(
        seen(forecast.drop_vars("XTIME").assign(Times=("Time", texts)), rows(time=f"{year}-01-10")),
        22,
    )


def test_members_agree_on_their_time(cli):
    def ensemble(hours):
        stated = {"units": "hours since 2024-03-01"}
        forecast = sloping(members=4).assign(time=("member", np.array(hours, float), stated))
        for k in range(4):
            forecast.isel(member=k).to_netcdf(f"m{k}.nc")
        return forecast

    rows(std=1).to_csv("o.csv", index=False)
    line = "assimilate --ensemble m0.nc m1.nc m2.nc m3.nc --observations o.csv --analysis new"
    with pytest.raises(ValueError, match=r"00:00:00 in member 2 .* 06:00:00 in member 0"):
        LOCAL.analyze(ensemble([6, 6, 0, 6]), rows())
    assert "in m2.nc" in cli(line, 2)
    cli(f"{line} --member time")
    assert xarray.load_dataset("new/m2.nc", decode_times=False).time == 0
    with pytest.warns(UserWarning, match="different times"):
        same(LOCAL.analyze(ensemble([1, 2, 3, 4]), rows(std=1)).time.values, [1.0, 2, 3, 4])


@pytest.mark.parametrize("decoded", [False, True])
def test_bounds_move_with_the_time(decoded):
    time = "time", [0.0], {"units": "hours since 2024-03-01", "bounds": "edges"}
    forecast = sloping().expand_dims("time").assign_coords(time=time)
    forecast["edges"] = ("time", "nv"), [[-3.0, 3]]
    given = xarray.decode_cf(forecast) if decoded else forecast
    result = fastda.assimilate(lambda d, steps: d, LOCAL, given, rows(time="2024-03-03"), dt="1h")
    edges = xarray.decode_cf(result.ensemble).edges.values[0]
    same(edges.astype("M8[h]"), np.array(["2024-03-02T21", "2024-03-03T03"], "M8[h]"))


def test_observed_values_go_by_their_labels():
    forecast = sloping(members=12).assign_coords(member=[f"m{k}" for k in range(12)])
    table = rows(lon=[12, 14], value=[11, 16], std=0.5).set_axis(["a", "b"])
    observed = forecast.f.sel(lat=42, lon=[12, 14]).assign_coords(lon=["a", "b"])
    wanted, mixed = LOCAL.analyze(forecast, table).f, observed.sortby("member")[:, ::-1]
    for given in (mixed, mixed.T, mixed.to_pandas()):
        close(LOCAL.analyze(forecast, table, observed=given).f, wanted)
    with pytest.raises(ValueError, match="the members of observed are"):
        LOCAL.analyze(forecast, table, observed=observed.assign_coords(member=list("abcdefghijkl")))


@pytest.mark.parametrize("halfwidth", ["60 km", "auto"])
def test_what_was_learnt_stays_at_its_place(halfwidth):
    forecast = sloping([0, 0.1], units="m")
    forecast["g"] = forecast.f.isel(depth=0, drop=True)
    method, memory = fastda.LETKF(halfwidth=halfwidth, inflation=fastda.AdaptiveInflation()), {}
    table = rows(variable="f", depth=0, lon=[11, 12], lat=41, value=[6, -6], std=1)
    for _ in range(20):
        method.analyze(forecast, table, memory=memory)

    def factors(given):
        weak = table.assign(value=0, std=1e4)
        analysis = method.analyze(given, weak, memory=copy.deepcopy(memory))
        return (analysis.var("member") / given.var("member")).sortby(["lat", "depth"]).f[:, :4]

    wanted = factors(forecast)
    assert wanted.max() > 1.5 > 1.1 > wanted.min()
    close(factors(forecast[["g", "f"]].isel(lat=slice(None, None, -1), depth=[1, 0])), wanted, 1e-6)
    close(factors(forecast.where(forecast.lat < 44)), wanted, 0.15)  # the ceiling is an average
    with pytest.raises(ValueError, match="another grid"):
        factors(forecast.assign_coords(lon=forecast.lon + 0.5))


def test_what_is_the_same_in_all_members(cli):
    forecast = sloping(members=3)
    forecast = forecast.assign(
        snow=0 * forecast.f, hill=0 * forecast.f + 700, a=("member", [1.0] * 3)
    )
    method = fastda.LETKF(halfwidth="200 km", additive_inflation=0.1, bounds=(0, 100))
    for k in range(3):
        forecast.isel(member=k).to_netcdf(f"m{k}.nc")
    for table, state in ((rows(), ["f"]), (rows(variable=["f", "snow"]), ["f", "snow"])):
        analysis = method.analyze(forecast, table, seed=0, report=(report := {}))
        files = fastda.analyze_files(
            method, ["m0.nc", "m1.nc", "m2.nc"], table, "new", seed=0, overwrite=True
        )
        assert list(report["variables"]) == list(files["variables"]) == state
        xarray.testing.assert_allclose(xarray.load_dataset("new/m1.nc"), analysis.isel(member=1))
        xarray.testing.assert_equal(analysis.drop_vars("f"), forecast.drop_vars("f"))
    noisy = fastda.LETKF(additive_inflation=0.1)
    run = fastda.assimilate(lambda d, steps: d, noisy, forecast, [rows(variable="f")] * 2, steps=1)
    xarray.testing.assert_equal(run.ensemble.hill, forecast.hill)


def test_two_times_are_an_error():
    dates = {name: pandas.Timestamp(day) for name, day in (("date", "2020"), ("time", "2021"))}
    with pytest.raises(ValueError, match="date and time could each be the time"):
        seen(sloping().assign_coords(dates), rows())
