"""Observations in other people's formats."""

import re
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import ROOT, close
from oceans import rows, sloping

SINCE = {"units": "days since 2024-03-01"}


def letters(*lines):
    return np.array([list(line) for line in lines], "S1")


def argo():
    both, none = ("N_PROF", "N_LEVELS"), np.nan
    own = {
        "LATITUDE": ("N_PROF", [42.0, 43, 41]),
        "LONGITUDE": ("N_PROF", [12.0, 13, 11]),
        "JULD": ("N_PROF", [0.0, 0.5, 1], SINCE),
        "POSITION_QC": ("N_PROF", letters("114")[0]),
        "DATA_MODE": ("N_PROF", letters("RDR")[0]),
        "PRES": (both, [[10.0, 100]] * 3),
        "TEMP": (both, [[1.0, 2], [3, 4], [5, none]], {"units": "degree_Celsius"}),
        "TEMP_QC": (both, letters("14", "41", "1 ")),
        "TEMP_ADJUSTED": (both, [[none, none], [3.5, 4.5], [none, none]]),
        "TEMP_ADJUSTED_QC": (both, letters("  ", "13", "  ")),
        "TEMP_ADJUSTED_ERROR": (both, [[none, none], [0.002, 0.002], [none, none]]),
        "PSAL": (both, np.full((3, 2), 35.0)),
    }
    with netCDF4.Dataset("5900865_prof.nc", "w") as file:
        file.createDimension("N_PROF", 3)
        file.createDimension("N_LEVELS", 2)
        for name, (dimensions, values, *stated) in own.items():
            values = np.array(values)
            made = file.createVariable(
                name,
                values.dtype,
                dimensions,
                fill_value=b" " if values.dtype.kind == "S" else 99999.0,
            )
            made[:] = values if values.dtype.kind == "S" else np.ma.masked_invalid(values)
            made.setncatts(*stated or [{}])
    return "5900865_prof.nc"


def ioda():
    columns = {"MetaData/latitude": 42, "MetaData/longitude": [12, 13, 14], "MetaData/depth": 10}
    columns |= {
        "ObsValue/waterTemperature": np.ma.masked_invalid([7, 8, np.nan]),
        "ObsError/waterTemperature": 0.5,
    }
    with netCDF4.Dataset("ioda.nc", "w") as file:
        file.createDimension("Location", 3)
        for name, values in columns.items():
            file.createVariable(name, "f4", "Location", fill_value=-3.3687953e38)[:] = values
        file.createVariable("PreQC/waterTemperature", "i4", "Location")[:] = [0, 2, 0]
        file.createVariable("MetaData/dateTime", "i8", "Location")[:] = 60
        file["MetaData/dateTime"].units = "seconds since 2024-03-01T00:00:00Z"
    return "ioda.nc"


def dart():
    head = "obs_sequence|obs_type_definitions|2|4 GPSRO_REFRACTIVITY|16 FLOAT_TEMPERATURE"
    head += "|num_copies: 2 num_qc: 1|num_obs: 2 max_num_obs: 2"
    head += "|truth|observations|Data QC|first: 1 last: 2"
    one = f"OBS 1|0|1.25D+01|1.0|-1 2 -1|obdef|loc3d|{np.radians(12)} {np.radians(42)} 10.0 3"
    one += "|kind|16|60 154557|0.25"
    two = (
        "OBS 2|0|300|5.0|1 -1 -1|obdef|loc3d|0.2 0.7 900.0 3|kind|4|gpsroref 1|0 0 0 0|0 154557|4.0"
    )
    Path("obs_seq.out").write_text(" " + f"{head}|{one}|{two}\n".replace("|", "\n  "))
    return "obs_seq.out"


def satellite():
    across, meanings = (
        ("time", "lat", "lon"),
        "no_data bad_data worst_quality low_quality acceptable_quality best_quality",
    )
    product = xarray.Dataset(
        {
            "sea_surface_temperature": (across, [[[290, 291], [np.nan, 293]]], {"units": "kelvin"}),
            "sses_bias": (across, np.full((1, 2, 2), 0.5)),
            "sses_standard_deviation": (across, np.full((1, 2, 2), 0.4)),
            "sst_dtime": (across, [[[0, 60.0], [0, 120]]], {"units": "second"}),
            "quality_level": (
                across,
                [[[5, 3], [0, 4]]],
                {"flag_values": np.arange(6), "flag_meanings": meanings},
            ),
        },
        {"time": ("time", [0], SINCE), "lat": [41.0, 42], "lon": [11.0, 12]},
    )
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.0, "_FillValue": -32768}
    product.to_netcdf("l3.nc", encoding={"sea_surface_temperature": packing})
    return "l3.nc"


def ragged(indexed=False):
    """Profiles of stations."""
    own = {
        "la": ("station", [41.0, 43], {"standard_name": "latitude"}),
        "lo": ("station", [11.0, 13], {"units": "degrees_east"}),
        "name": ("station", ["a", "b"], {"cf_role": "timeseries_id"}),
        "of": ("profile", [1, 0], {"instance_dimension": "station"}),
        "time": ("profile", [0.0, 0.01], SINCE),
        "z": ("obs", [0.01, 0.02, 0.03], {"units": "km", "positive": "down"}),
        "T": ("obs", [1.0, 2, 3], {"ancillary_variables": "e q"}),
        "e": ("obs", [0.1, 0.2, 0.3], {"standard_name": "sea_water_temperature standard_error"}),
        "q": (
            "obs",
            [1, 4, 2],
            {"flag_values": [1, 2, 4], "flag_meanings": "pass not_evaluated fail"},
        ),
    }
    own["link"] = (
        ("obs", [0, 0, 1], {"instance_dimension": "profile"})
        if indexed
        else ("profile", [2, 1], {"sample_dimension": "obs"})
    )
    xarray.Dataset(own).to_netcdf("moorings.nc")
    return "moorings.nc"


def test_argo(cli):
    table = fastda.read_table(argo(), rename={"TEMP": "f"}, std={"TEMP": 0.3}, std_factor={"f": 2})
    own = table[table.variable == "f"]
    assert own.value.tolist() == [1, 2, 3.5, 4.5, 5]
    assert own.flagged_as_bad.tolist() == [False, True, False, True, True]
    close(own["depth (m)"][:2], [9.92, 99.19], 0.01)
    assert (str(own.time[2]), set(own["std"])) == ("2024-03-01 12:00:00", {0.6})
    layout, forecast = fastda.Layout(time_window="all"), sloping([5, 200], units="m")
    wanted = {"used": 2, "flagged as bad": 5, "not in the state": 4}
    assert fastda.inspect(forecast, table, layout=layout)["status"] == wanted
    assert fastda.read_table(argo(), good_flags=[0, 1, 3, 4]).flagged_as_bad.sum() == 0
    with (
        pytest.raises(ValueError, match=r"obs_std=\{'f': 0"),
        pytest.warns(match="only the instrument's"),
    ):
        fastda.LETKF().analyze(
            forecast, fastda.read_table(argo(), rename={"TEMP": "f"}), layout=layout
        )


def test_errors_that_the_user_has_set_get_no_warning(cli):
    table = fastda.read_table(argo(), rename={"TEMP": "f"}).assign(std=50)
    layout = fastda.Layout(time_window="all")
    assert not fastda.inspect(sloping([5, 200], units="m"), table, layout=layout)["warnings"]


def test_ioda(cli):
    table = fastda.read_table(ioda())
    columns = ["variable", "lon", "depth (m)", "value", "std", "flagged_as_bad"]
    assert table[columns].values.tolist() == [
        ["waterTemperature", 12, 10, 7, 0.5, False],
        ["waterTemperature", 13, 10, 8, 0.5, True],
    ]
    assert str(table.time[0]) == "2024-03-01 00:01:00"


def test_dart(cli):
    table = fastda.read_table(dart())
    assert (table.variable.tolist(), table.flagged_as_bad.tolist()) == (
        ["FLOAT_TEMPERATURE", "GPSRO_REFRACTIVITY"],
        [False, True],
    )
    close(
        table.loc[0, ["value", "std", "lat", "lon", "depth (m)"]].astype(float),
        [12.5, 0.5, 42, 12, 10],
    )
    assert (str(table.time[0]), table["height (m)"][1]) == ("2024-03-01 00:01:00", 900)
    Path("cut").write_text(Path(dart()).read_text().partition("OBS 2")[0])
    with pytest.raises(ValueError, match="promises 2 observations"):
        fastda.read_table("cut")


def test_a_satellites_grid(cli):
    for given in (satellite(), xarray.load_dataset("l3.nc", decode_timedelta=True)):
        table = fastda.read_table(given)
        close(
            table[["lat", "lon", "value", "std"]],
            [[41, 11, 289.5, 0.4], [41, 12, 290.5, 0.4], [42, 12, 292.5, 0.4]],
            1e-4,
        )
        assert (table.flagged_as_bad.tolist(), table.time.dt.minute.tolist()) == (
            [False, True, False],
            [0, 1, 2],
        )


@pytest.mark.parametrize("indexed", [False, True])
def test_ragged_arrays(cli, indexed):
    table = fastda.read_table(ragged(indexed))
    columns = ["name", "lat", "depth (km)", "value", "std", "flagged_as_bad"]
    assert table[columns].values.tolist() == [
        ["b", 43, 0.01, 1, 0.1, False],
        ["b", 43, 0.02, 2, 0.2, True],
        ["a", 41, 0.03, 3, 0.3, False],
    ]
    unclear = xarray.load_dataset("moorings.nc").rename(q="T_flag")
    unclear["T_flag"].attrs = {}
    with pytest.raises(ValueError, match="which values of T_flag are good"):
        fastda.read_table(unclear)


def test_a_plain_table_keeps_its_units(cli):
    Path("o.csv").write_text("lat;lon;Tiefe;sst\ndeg;deg;ft;degC\n42;12;100,0;-250,5\n")
    table, forecast = (
        fastda.read_table("o.csv", rename={"sst": "value", "Tiefe": "depth"}, std=2),
        sloping([5, 90], units="m"),
    )
    forecast.f.attrs["units"] = "K"
    close(
        fastda.inspect(forecast, pandas.concat([table, table]))["observations"]["f"][
            "forecast_bias"
        ],
        30.48 - 22.65,
    )
    with pytest.warns(match="rename names 'x'"):
        fastda.read_table(rows(), rename={"x": "y"})


@pytest.mark.parametrize(
    ("make", "used"), [(argo, 1), (ioda, 1), (dart, 1), (satellite, 2), (ragged, 2)]
)
def test_the_manuals_recipes(cli, make, used):
    name, page = make(), (ROOT / "docs/models.md").read_text("utf-8").replace("\\\n", " ")
    [line] = re.findall(rf"^fastda (.* {name} .*)", page, re.MULTILINE)
    deep = sloping([5, 200], units="m").f
    state = xarray.Dataset({"thetao": deep, "so": deep * 2, "sst": deep.isel(depth=0, drop=True)})
    state.assign_coords(time=pandas.Timestamp("2024-03-01")).to_netcdf("e.nc")
    assert (
        cli(" ".join(shlex.split(line)) + " --json")["observations"][
            "sst" if make is satellite else "thetao"
        ]["used"]
        == used
    )
