"""A row is brought to its variable's quantity, or refused."""

import gsw
import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import close

AXES = {"depth": [5.0, 4000], "lat": [10.0, 12], "lon": [-40.0, -38]}
PLACE = {"lat": 11.0, "lon": -39.0, "depth": 3000.0}
PRESSURE = gsw.p_from_z(-3000, 11)
ABSOLUTE = gsw.SA_from_SP(34.9, PRESSURE, -39, 11)
IN_SITU, POTENTIAL = "sea_water_temperature", "sea_water_potential_temperature"
OZONE = "{}_fraction_of_ozone_in_air"


def state(mean, **stated):
    values = mean * (1 + np.array([-0.01, 0, 0.01])[:, None, None, None] * np.ones((2, 2, 2)))
    return xarray.Dataset({"f": (("member", *AXES), values, stated)}, AXES)


def table(value, unit, name="", **more):
    told = {f"value ({unit})": [value], f"std ({unit})": abs(value) / 100, "standard_name": name}
    return pandas.DataFrame(PLACE | told | {"variable": "f"} | more)


def analysed(forecast, rows, **layout):
    return fastda.ETKF().analyze(forecast, rows, layout=fastda.Layout(**layout), report={})


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            (2.0, "degC", POTENTIAL),
            (gsw.t_from_CT(35.16504, gsw.CT_from_pt(35.16504, 2), PRESSURE), "degC", IN_SITU),
        ),
        ((gsw.pt0_from_t(35.16504, 2, PRESSURE) + 273.15, "K", POTENTIAL), (35.6, "degF", IN_SITU)),
        (
            (ABSOLUTE, "g kg-1", "sea_water_absolute_salinity"),
            (34.9, "1", "sea_water_practical_salinity"),
        ),
        ((34.9, "0.001", "sea_water_salinity"), (34.9, "1", "")),
        ((34.9, "1", "sea_water_practical_salinity"), (34.9, "psu", "")),
        ((2.0, "K", "air_temperature_anomaly"), (2.0, "degC", "")),
        ((2.0, "K", ""), (3.6, "delta_degF", "")),
        ((40e-9, "mol mol-1", OZONE.format("mole")), (40, "ppb", "")),
        ((0.04 * 47.997 / 28.9647e6, "kg kg-1", OZONE.format("mass")), (0.04, "ppm", "")),
        ((0.02 / 1.02, "kg/kg", "specific_humidity"), (20, "g/kg", "humidity_mixing_ratio")),
    ],
)
def test_a_row_that_agrees_leaves_the_mean(ours, theirs):
    mean, unit, name = ours
    new = analysed(state(mean, units=unit, standard_name=name), table(*theirs))
    close(new.f.mean() / mean, 1, 1e-6)
    assert new.f.std() < 0.9 * state(mean).f.std()


def test_conservative_temperature_takes_the_salinity_beside_it():
    fresh = gsw.SA_from_SP(8, PRESSURE, -39, 11)
    mean = gsw.CT_from_t(fresh, 6, PRESSURE)
    forecast = state(mean, units="degC", standard_name="sea_water_conservative_temperature")
    forecast["s"] = state(8.0).f.assign_attrs(units="psu")
    rows = {"value": [6, 8], "std": [0.01, 1e3], "variable": ["f", "s"]}
    rows = pandas.DataFrame(PLACE | rows | {"standard_name": [IN_SITU, "sea_water_salinity"]})
    close(analysed(forecast, rows).f.mean(), mean, 1e-6)
    with pytest.warns(UserWarning, match="depends on salinity, and 1 observations"):
        assert abs(analysed(forecast, rows[:1]).f.mean() - mean) > 0.01


@pytest.mark.parametrize(
    ("ours", "theirs", "why"),
    [
        (("kg/kg", "specific_humidity"), ("1", "relative_humidity"), "cannot be converted"),
        (
            ("K", "air_potential_temperature"),
            ("K", "air_temperature"),
            "observation's pressure",
        ),
        (("K", "air_temperature"), ("K", "air_temperature_anomaly"), "is a difference"),
        (("1", OZONE.format("mole")), ("1", "mole_fraction_of_methane_in_air"), "substances"),
        (("kg/kg", ""), ("ppb", ""), "ppb"),
    ],
)
def test_what_does_not_convert(ours, theirs, why):
    with pytest.raises(ValueError, match=why):
        analysed(state(0.5, units=ours[0], standard_name=ours[1]), table(0.5, *theirs))


def test_unrelated_quantities_get_a_warning():
    with pytest.warns(UserWarning, match="wind_speed, but the state has sea_water_speed"):
        analysed(state(1.0, standard_name="sea_water_speed"), table(1, "m/s", "wind_speed"))


def test_inspect_shows_both_sides_and_the_feedback_keeps_the_rows_terms(cli):
    forecast, rows = state(2.0, units="degC"), table(2.2, "degC", IN_SITU)
    layout = fastda.Layout(standard_names={"f": POTENTIAL})
    found = fastda.inspect(forecast, rows, layout=layout)
    [compared] = found["compared"]
    assert compared["observations"] == {"quantity": IN_SITU, "unit": "degC", "datum": "surface"}
    assert compared["state"] == {"quantity": POTENTIAL, "unit": "degC", "datum": "surface"}
    assert f"from {IN_SITU} to {POTENTIAL}" in str(found)
    forecast.to_netcdf("e.nc")
    rows.to_csv("o.csv", index=False)
    given = f"--ensemble e.nc --observations o.csv --standard-names f={POTENTIAL}"
    cli(f"assimilate {given} --analysis new.nc --feedback f.csv")
    close(pandas.read_csv("f.csv").forecast_mean, gsw.pt_from_t(35.16504, 2, 0, PRESSURE), 1e-4)


def test_a_dash_in_a_row_of_units_leaves_it_to_the_column(tmp_path):
    lines = "lat,lon,depth,value,std,unit", "-,-,m,-,-,", "11,-39,10,275.15,0.01,K"
    (tmp_path / "o.csv").write_text("\n".join(lines))
    close(analysed(state(2.0, units="degC"), tmp_path / "o.csv").f.mean(), 2)


@pytest.mark.parametrize("key", ["long_name", "description"])
def test_a_description_tells_a_difference(key):
    forecast = state(2.0, units="K", **{key: "perturbation potential temperature"})
    close(analysed(forecast, table(2, "degC")).f.mean(), 2)
    with pytest.raises(ValueError, match="only one of them is a difference"):
        analysed(forecast, table(302, "K", "air_potential_temperature"))


def test_a_cf_file_gives_its_quantity_and_its_pressure():
    columns = {"lat": [11.0], "lon": [-39.0], "f": [2.0], "f_error": [1e-4], "PRES": [PRESSURE]}
    given = xarray.Dataset({name: ("obs", own) for name, own in columns.items()})
    given.attrs["featureType"] = "point"
    given.f.attrs = {"standard_name": IN_SITU, "units": "degC"}
    given.PRES.attrs = {"standard_name": "sea_water_pressure", "units": "dbar"}
    new = analysed(state(2.0, units="degC", standard_name=POTENTIAL), fastda.read_table(given))
    close(new.f.mean(), gsw.pt0_from_t(35.16504, 2, PRESSURE), 1e-3)
