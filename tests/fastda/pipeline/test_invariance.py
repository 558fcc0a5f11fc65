"""The analysis is the same however its input is written down."""

import dataclasses
from dataclasses import dataclass, field

import gsw
import numpy as np
import pandas
import pytest
import xarray

import fastda

POTENTIAL = "sea_water_potential_temperature"
METHOD = fastda.LETKF(halfwidth="1500 km", vertical_halfwidth="80 m", inflation=1.1)


@dataclass
class Case:
    forecast: xarray.Dataset
    table: pandas.DataFrame
    back: list = field(default_factory=list)  # what undoes each change, in an analysis
    encoding: dict = field(default_factory=dict)
    tolerance: float = 1e-8


def plain(rng):
    axes = {"depth": [5.0, 40, 130], "lat": np.linspace(-30, 30, 6), "lon": np.arange(0.0, 360, 30)}
    temp = 12 + rng.standard_normal((7, 3, 6, 12)) + rng.standard_normal((7, 1, 1, 1))
    temp[:, :, rng.random((6, 12)) < 0.1] = np.nan
    forecast = xarray.Dataset(
        {
            "temp": (("member", *axes), temp, {"units": "degC", "standard_name": POTENTIAL}),
            "ssh": (("member", "lat", "lon"), 0.1 * temp[:, 0] - 1, {"units": "m"}),
            "floor": (("member", "lat", "lon"), np.tile(rng.random((6, 12)), (7, 1, 1))),
        },
        axes | {"member": range(7)},
    )
    forecast.depth.attrs = {"units": "m", "positive": "down"}
    ranges = {"depth (m)": (0, 140), "lat": (-30, 30), "lon": (0, 360), "value (degC)": (10, 14)}
    table = pandas.DataFrame({name: rng.uniform(*ends, 40) for name, ends in ranges.items()})
    return Case(forecast, table.assign(**{"std (degC)": 0.5, "variable": "temp"}))


def recast(case, old, new, function):
    case.table[new] = function(case.table.pop(old))


def table_in_situ(case, rng):
    pressure = gsw.p_from_z(-case.table["depth (m)"], case.table.lat)
    values = case.table["value (degC)"]
    low, mean, high = (gsw.pt_from_t(35.16504, values + d, 0, pressure) for d in (-0.01, 0, 0.01))
    case.table["value (degC)"], case.table["std (degC)"] = mean, 0.5 * (high - low) / 0.02
    case.table["standard_name"], case.tolerance = "sea_water_temperature", 1e-6


def with_bad_rows(case, rng):
    bad = case.table[:9].assign(**{"value (degC)": 30.0}, flagged_as_bad=True)
    case.table = pandas.concat([bad, case.table.assign(flagged_as_bad=False)], ignore_index=True)


def depths_from_the_geoid(case, rng):
    stated = {"standard_name": "sea_surface_height_above_geoid", "units": "m"}
    case.forecast["tide"] = ("lat", "lon"), np.full((6, 12), 3.0), stated
    case.table["depth (m)"] -= 3
    case.table["level_datum"] = "geoid"
    if "standard_name" in case.table:
        case.tolerance = 1e-3  # a conversion takes its pressure from the depth as it is stated
    case.back.append(lambda d: d.drop_vars("tide"))


def state_in_kelvin(case, rng):
    stated = case.forecast.temp.attrs | {"units": "K"}
    case.forecast["temp"] = (case.forecast.temp + 273.15).assign_attrs(stated)
    case.back.append(lambda d: d.assign(temp=d.temp - 273.15))


def table_in_fahrenheit(case, rng):
    recast(case, "value (degC)", "value [degF]", lambda v: 1.8 * v + 32)
    recast(case, "std (degC)", "std (degF)", lambda v: 1.8 * v)


def levels_upwards_in_centimetres(case, rng):
    stated = {"units": "centimeters", "positive": "up", "standard_name": "height"}
    z = "z_t", -100 * case.forecast.depth.values, stated
    case.forecast = case.forecast.rename(depth="z_t").assign_coords(z_t=z)
    case.back.append(lambda d: d.assign_coords(z_t=d.z_t / -100).rename(z_t="depth"))


def heights_in_feet(case, rng):
    recast(case, "depth (m)", "Height (ft)", lambda v: v / -0.3048)


def positions_in_other_angles(case, rng):
    recast(case, "lon", "longitude (degrees_west)", lambda v: 360 - v)
    recast(case, "lat", "lat (rad)", np.radians)


def from_the_date_line(case, rng):
    case.forecast = case.forecast.assign_coords(lon=(case.forecast.lon + 180) % 360 - 180)
    case.forecast = case.forecast.sortby("lon")
    case.back.append(lambda d: d.assign_coords(lon=d.lon % 360))


def flipped_and_transposed(case, rng):
    names = list(case.forecast.dims)
    flips = {name: slice(None, None, -1) for name in names if rng.random() < 0.6}
    case.forecast = case.forecast.isel(flips).transpose(*rng.permutation(names))


def shuffled(case, rng):
    case.forecast = case.forecast.isel(member=rng.permutation(7))
    case.table = case.table.sample(frac=1, random_state=rng).assign(variable="TEMP")


def other_land(case, rng):
    fill = [-999.0, 1e20, 9.969209968386869e36][rng.integers(3)]
    case.encoding = {"ssh": {"_FillValue": fill}}


def packed(case, rng):
    packing = {"scale_factor": 1e-6, "add_offset": float(case.forecast.temp.mean())}
    case.encoding |= {"temp": packing | {"dtype": "i4", "_FillValue": 77}}
    case.tolerance = max(case.tolerance, 1e-4)


CHANGES = [
    *(table_in_situ, with_bad_rows, depths_from_the_geoid),
    *(state_in_kelvin, table_in_fahrenheit, levels_upwards_in_centimetres, heights_in_feet),
    *(positions_in_other_angles, from_the_date_line, flipped_and_transposed, shuffled),
    *(other_land, packed),
]


def through_files(case, rng, folder):
    form, apart = rng.choice(["NETCDF3_64BIT", "NETCDF4", "zarr"]), rng.random() < 0.5
    each = [case.forecast.isel(member=k) for k in range(7)] if apart else [case.forecast]
    paths = [folder / f"{k}.{'zarr' if form == 'zarr' else 'nc'}" for k in range(len(each))]
    for one, path in zip(each, paths):
        if form == "zarr":
            one.to_zarr(path, encoding=case.encoding, consolidated=False)
        else:
            one.to_netcdf(path, format=form, engine="netcdf4", encoding=case.encoding)
    case.table.to_csv(folder / "o.csv", index=False)
    fastda.analyze_files(METHOD, paths, folder / "o.csv", folder / "new")
    options = {"engine": "zarr", "consolidated": False} if form == "zarr" else {}
    new = [xarray.load_dataset(folder / "new" / path.name, **options) for path in paths]
    return xarray.concat(new, "member", data_vars="all") if apart else new[0]


@pytest.mark.parametrize("seed", range(24))
def test_it_is_the_same_analysis(seed, tmp_path):
    rng = np.random.default_rng(seed)
    case = plain(rng)
    wanted = METHOD.analyze(case.forecast, case.table, report={})
    assert abs(wanted.ssh - case.forecast.ssh).max() > 0.01
    xarray.testing.assert_equal(wanted.floor, case.forecast.floor)
    for number, change in enumerate(CHANGES):
        if number == seed or rng.random() < 0.5:
            change(case, rng)
    for found in (
        METHOD.analyze(case.forecast, case.table, report={}),
        through_files(case, rng, tmp_path),
    ):
        for undo in reversed(case.back):
            found = undo(found)
        found = found.sortby(list(found.dims)).transpose(*wanted.dims).drop_vars(wanted.coords)
        xarray.testing.assert_allclose(found, wanted.drop_vars(wanted.coords), 0, case.tolerance)


@pytest.mark.parametrize(
    ("headings", "attributes", "message"),
    [
        ({"value (degC)": "value (degF)", "std (degC)": "std"}, {}, "std could be in either"),
        ({"value (degC)": "value (warmth)", "std (degC)": "std"}, {}, "warmth is no known unit"),
        ({"depth (m)": "pressure (hPa)"}, {}, r"pressure in hPa\) does not convert to depth"),
        ({"lat": "lat (degrees_east)"}, {}, "does not fit degrees_north"),
        ({"lon": "lon (km)"}, {}, "in km, which does not fit"),
        ({"std (degC)": "Latitude"}, {}, "twice, as 'lat' and 'Latitude'"),
        ({}, {"lat": {"units": "km"}}, "lat is in km"),
        ({}, {"depth": {"units": "m", "positive": "sideways"}}, "positive 'sideways'"),
        ({"depth (m)": "depth (km)"}, {"depth": {}}, "depth has no unit"),
    ],
)
def test_what_breaks_a_rule_is_named(rng, headings, attributes, message):
    case = plain(rng)
    for name, stated in attributes.items():
        case.forecast[name].attrs = stated
    method = dataclasses.replace(METHOD, vertical_halfwidth=None)
    with pytest.raises(ValueError, match=message):
        method.analyze(case.forecast, case.table.rename(columns=headings))
