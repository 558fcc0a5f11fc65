"""What a file says is honoured or refused."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._system import netcdf_lock
from helpers import close, random_ensemble, same

ONCE = "assimilate --ensemble e.nc --observations o.csv --analysis a.nc --overwrite --halfwidth 1.5"


def read(text, grid=8, **options):
    Path("o.csv").write_text(text)
    return fastda.read_observations("o.csv", grid, **{"std": 1} | options)


@pytest.fixture
def field(cli, rng):
    values = 15 + rng.standard_normal((10, 1, 1)) + 0.3 * rng.standard_normal((10, 6, 8))
    Path("o.csv").write_text("y,x,value,std\n1,4,16,0.2\n")
    return xarray.Dataset({"t": (("member", "y", "x"), values, {"units": "degC"})})


def wanted(field, positions, values, periodic=False):
    observations = fastda.Observations(values, positions=positions, std=0.2)
    return fastda.LETKF(halfwidth=1.5).analyze(
        field.t.values, observations, grid=fastda.Grid((6, 8), periodic=periodic)
    )


def analysis():
    return xarray.load_dataset("a.nc").t.values


def test_positions_are_in_the_ensembles_coordinates(cli, field):
    y = ("y", np.arange(6.0)[::-1], {"units": "km"})
    x = ("x", np.float32([0, 0.1, 0.2, 0.4, 0.7, 1, 2, 3]), {"units": "km"})
    field.assign_coords(y=y, x=x).to_netcdf("e.nc")
    Path("o.csv").write_text("y,x (m),value,std\n4,700,16,0.2\n0.5,1500,14,0.2\n")
    cli(f"{ONCE} --bounded y --bounded x")
    close(analysis(), wanted(field, [[1, 4], [4.5, 5.5]], [16, 14]))
    Path("o.csv").write_text("y,x,value,std\n4,3.5,16,0.2\n")
    assert "x 3.5 is outside the ensemble's x, 0 to 3 km" in cli(f"{ONCE} --bounded y,x", 2)
    field.to_netcdf("e.nc")
    Path("o.csv").write_text("y,x,value,std\nkm,km,degC,K\n4,3,16,0.2\n")
    assert "y is in km, but the state has no coordinate" in cli(ONCE, 2)


def test_a_run_on_coordinates_resumes_without_its_ensemble(cli, rng):
    xarray.Dataset(
        {"u": (("member", "x"), random_ensemble(rng, 6, 8))}, {"x": 1 + np.arange(8)}
    ).to_netcdf("e.nc")
    Path("o.csv").write_text("time (h),x,value,std\n1,1,2,1\n2,8,3,1\n3,1,2,1\n")
    line = "assimilate --ensemble e.nc --observations o.csv --model lorenz96 --json"
    assert "--time-unit" in cli(line, 2)
    whole = cli(f"{line} --time-unit days --dt 0.0104166667")
    cli(f"{line} --time-unit days --dt 0.0104166667 --cycles 1 --out run")
    os.remove("e.nc")
    assert cli("resume run --cycles 3 --json")["spread"] == whole["spread"]


def test_axes_keep_their_names(cli, field):
    field.rename(y="z", x="y").to_netcdf("e.nc")
    assert "either 'index' or z, y" in cli(ONCE, 2)
    Path("o.csv").write_text("y,z,value,std\n4,1,16,0.2\n")
    cli(f"{ONCE} --bounded z")
    close(analysis(), wanted(field, [[1, 4]], [16], (False, True)))
    field.isel(y=0).rename(x="time").to_netcdf("e.nc")
    assert "--dimensions" in cli(ONCE, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x,value (m),std\n1,1,289,1\n", "value is in m, but t in degC"),
        ("y,x,value,std\n,,degree_C,%\n1,1,15,1\n", "but std in %"),
        ("date,y,x,value,std\n1,1,1,15,1\n2,1,1,15,1\n", "'date' gives the values different times"),
        ("when,y,x,value,std\n2020-01-01,1,1,15,1\n2020-01-02,1,1,15,1\n", "has 2 times"),
        ("y,x,value,std\n5.00001,1,15,1\n", "y 5.00001 is outside"),
    ],
)
def test_tables_that_do_not_fit(cli, field, text, message):
    field.to_netcdf("e.nc")
    Path("o.csv").write_text(text)
    assert message in cli(f"{ONCE} --bounded y", 2)


@pytest.mark.parametrize(
    "text",
    [
        "index,value,std\n,degree_C,degree_C\n2,14.5,1\n",
        "index value std\n(-) [K] [K]\n2 14.5 1\n",
        "index,value,std\ncount,1,1\n2,14.5,1\n",
        "# missing_value = -999\nindex,value\n2,14.5\n3,-999.0\n",
        "NODATA_value 1e20\nindex,value\n2,14.5\n3,1e+20\n",
        "date,index,value\n2020-01-01,2,14.5\n2020-01-01,3,\n",
    ],
)
def test_what_stands_around_the_header(cli, text):
    [one] = read(text)
    assert (one.indices.tolist(), one.values.tolist()) == ([2], [14.5])


def test_a_bad_first_row_is_not_taken_for_units(cli):
    for row in ("2,warm", "two,14.5", "#REF!,#REF!"):
        with pytest.raises(ValueError, match="line 2"):
            read(f"index,value\n{row}\n3,1\n")


def test_round_off_past_an_edge_is_the_edge(cli):
    [one] = read("x,value\n7.0000000001,1\n-1e-12,2\n", fastda.Grid(8, periodic=False))
    assert one.indices.tolist() == [0, 7]


@pytest.mark.parametrize("hours", [[12, 24], [24, 48]])
def test_units_of_time(cli, hours):
    data = {"value": (("time", "obs"), np.ones((2, 1)), {"units": 1}), "index": ("obs", [1])}
    xarray.Dataset(data, {"time": pandas.to_timedelta(hours, "h")}).to_netcdf(
        "o.nc", encoding={"time": {"units": "days" if hours[0] == 24 else "hours"}}
    )
    assert (
        fastda.read_observations("o.nc", 8, std=1, dt=30, time_unit="min")[1].steps == 2 * hours[0]
    )
    with pytest.raises(ValueError, match="time_unit"):
        fastda.read_observations("o.nc", 8, std=1, dt=1)


@pytest.mark.parametrize(
    "data",
    [
        {"value": (("time", "obs"), np.ones((2, 1))), "index": ("obs", [1])},
        {"value": (("depth", "x"), np.ones((2, 8))), "depth": ("depth", [0, 9])},
        {"value": ("obs", [1, 2]), "index": ("obs", [1, 1]), "at": ("obs", [0, 1], {"axis": "T"})},
    ],
)
def test_netcdf_values_that_something_unread_tells_apart(cli, data):
    xarray.Dataset(data).to_netcdf("o.nc")
    with pytest.raises(ValueError, match=r"nothing says where or when|different times"):
        fastda.read_observations("o.nc", 8, std=1)


@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
@pytest.mark.parametrize(
    ("own", "shared"),
    [
        ({"missing_value": "-999.9"}, {}),
        ({"missing_value": -999.9}, {}),
        ({"FillValue": -999.9}, {}),
        ({"valid_min": -0.1}, {}),
        ({}, {"missing_value": -999.9}),
    ],
)
def test_missing_values_however_they_are_declared(cli, own, shared):
    with netCDF4.Dataset("o.nc", "w") as file:
        file.createDimension("x", 8)
        file.createVariable("value", "f4", ("x",))[:] = [-999.9, *range(7)]
        file["value"].setncatts(own)
        file.setncatts(shared)
    same(fastda.read_observations("o.nc", 8, std=1)[0].values, np.arange(7.0))


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_truncated_file_is_refused_and_a_sound_one_is_not(cli, form, records):
    with netCDF4.Dataset("o.nc", "w", format=form) as file:
        file.setncatts({"mode": "forecast", "variables": "odd", "dimensions": [1, 2, 3]})
        file.createDimension("x", None if records else 3)
        if records == 2:
            file.createVariable("flag", "i1", ("x",))[:] = 1, 2, 3
        file.createVariable("value", "i2", ("x",))[:] = 1, 2, 3
    assert fastda.read_observations("o.nc", 3, std=1)[0].values.tolist() == [1, 2, 3]
    for size in (Path("o.nc").stat().st_size - 4, 60):
        os.truncate("o.nc", size)
        with pytest.raises(ValueError, match="cannot be read as netCDF"):
            fastda.read_observations("o.nc", 3, std=1)


def test_npy_files_as_people_save_them(cli, field):
    line = ONCE.replace("e.nc", "e.npy").replace("a.nc", "a.npy")
    for values in (np.asfortranarray(field.t.values), field.t.values.astype(">f8")):
        np.save("e.npy", values)
        cli(line)
        close(np.load("a.npy"), wanted(field, [[1, 4]], [16], True))
    assert "has no names" in cli(f"{line} --variables t", 2)
    with open("e.npy", "ab") as stream:
        np.save(stream, field.t.values)
    assert "more follows" in cli(line, 2)
    os.truncate("e.npy", 900)
    assert "cannot be read as a .npy" in cli(line, 2)


def test_a_repeated_flag(cli, field, capsys):
    field.to_netcdf("e.nc")
    Path("p.csv").write_text("index,value,std\n20,14,0.2\n21,-9,0.2\n22,-99,0.2\n")
    assert cli(f"{ONCE} --observations p.csv --missing -9 --missing -99 --json")["used"] == 2
    close(analysis(), wanted(field, [[1, 4], [2, 4]], [16, 14], True))
    assert "twice" in cli(f"{ONCE} --observations ./o.csv", 2)
    assert "twice" in cli(f"{ONCE} --analysis b.nc", 2)
    assert "2.0 overrides 1.5" in cli(f"{ONCE} --halfwidth 2 --missing x", 2)


def test_an_analysis_is_the_next_input(cli, field):
    np.save("e.npy", field.t.values)
    cli(ONCE.replace("e.nc", "e.npy"))
    once = field.copy(data={"t": wanted(field, [[1, 4]], [16], True)})
    with netcdf_lock.writing(Path("old.nc")) as file:  # as the first release wrote them
        for name, length in field.sizes.items():
            file.createDimension(name, length)
        file.createVariable("ensemble", "f8", field.t.dims)[...] = once.t.values
    for name in ("a.nc", "old.nc"):
        cli(ONCE.replace("e.nc", name))
        close(xarray.load_dataset("a.nc").ensemble, wanted(once, [[1, 4]], [16], True))


@pytest.mark.parametrize("model", ["", "--model still:step --steps 1"])
def test_values_stay_in_their_valid_range_and_bounds(cli, field, model):
    Path("still.py").write_text("def step(ensemble, steps):\n    return ensemble\n")
    field["t"] = field.t.astype(np.float32).clip(14.41).assign_attrs(valid_min=14.4)
    field.to_netcdf("e.nc")
    Path("o.csv").write_text("y,x,value,std\n1,4,13,0.2\n")
    assert cli(f"{ONCE} {model} --bounds t=:16 --json")["clipped"] > 10
    assert 14.4 <= float(analysis().min()) < 14.4001
    assert analysis().max() == 16
    cli(ONCE.replace("e.nc", "a.nc"))


def test_a_single_analysis_says_what_it_did(cli, field):
    field.to_netcdf("e.nc")
    Path("o.csv").write_text("y,x,value,std\n1,4,289,0.2\n2,2,288,0.2\n")
    assert cli(f"{ONCE} --outlier-threshold 5").startswith("2 observations, 0 used, 2 rejected")
    same(analysis(), field.t.values)
    report = cli(f"{ONCE} --json")
    assert (report["diverged"], report["used"], report["variables"]["t"]["diverged"]) == (
        True,
        2,
        True,
    )
    assert report["innovation_ratio"] > 100
