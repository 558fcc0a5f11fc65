"""Clocks, categories, grids and formats, as models leave them in their files."""

import os

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import close

METHOD = fastda.LETKF(halfwidth="300 km")
TABLE = pandas.DataFrame({"variable": ["f"], "lat": 41.5, "lon": 11.5, "value": 3.0, "std": 0.5})
LAT, LON = np.meshgrid(np.arange(40.0, 44), np.arange(10.0, 15), indexing="ij")
FILES = [f"m{k}.nc" for k in range(4)]


def member(k):
    fields = {"f": (("lat", "lon"), LON + 0.1 * k - 10)}
    return xarray.Dataset(fields, {"lat": LAT[:, 0], "lon": LON[0]})


def analysed(change, form="NETCDF4", **options):
    for k, name in enumerate(FILES):
        change(member(k), k).to_netcdf(name, format=form, engine="netcdf4")
    TABLE.to_csv("o.csv", index=False)
    fastda.analyze_files(METHOD, FILES, "o.csv", "new", **options)
    return [xarray.load_dataset(f"new/{name}") for name in FILES]


def met(forecast, table=TABLE, **layout):
    METHOD.analyze(forecast, table, layout=fastda.Layout(**layout), report=(report := {}))
    return report["feedback"].forecast_mean


@pytest.mark.parametrize(
    "change",
    [
        lambda own, k: own.assign(kt=120.0 - 24 * (k == 1)),
        lambda own, k: own.assign(mcdate=20240301 + (k == 1)),
        lambda own, k: own.assign(xtime=((), f"2024-03-0{1 + (k == 1)}_00:00:00")),
        lambda own, k: own.assign_attrs(iyear=2024, imonth=3, iday=1 + (k == 1)),
    ],
)
def test_a_stale_member_is_named(cli, change):
    with pytest.raises(ValueError, match=r"m1\.nc"):
        analysed(change)


def test_members_of_one_date_may_have_taken_other_steps(cli):
    new = analysed(
        lambda own, k: own.assign(
            ndastp=20240301.0, time=np.datetime64("2024-03-01", "ns"), kt=10.0 + k
        )
    )
    assert [own.kt for own in new] == [10, 11, 12, 13]


@pytest.mark.parametrize(
    ("name", "stated"),
    [
        ("vtype", {}),
        ("g", {"standard_name": "soil_type"}),
        ("g", {"flag_values": [0.0, 1, 2, 3], "flag_meanings": "sand loam clay peat"}),
    ],
)
def test_a_category_is_analysed_only_if_it_is_listed(cli, name, stated):
    def change(own, k):
        return own.assign({name: (own.f.dims, np.full(LAT.shape, float(k)), stated)})

    assert [float(own[name].max()) for own in analysed(change)] == [0, 1, 2, 3]
    listed = analysed(change, layout=fastda.Layout(variables=["f", name]), overwrite=True)
    assert listed[0][name].max() > 0.1


def test_cdf5_stays_so(cli):
    analysed(lambda own, k: own, "NETCDF3_64BIT_DATA", increments="added")
    for path in ("new/m0.nc", "added/m0.nc"):
        with netCDF4.Dataset(path) as file:
            assert file.data_model == "NETCDF3_64BIT_DATA"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_one_file_is_not_two_members(cli, link):
    analysed(lambda own, k: own)
    link("m0.nc", "again.nc")
    with pytest.raises(ValueError, match=r"again\.nc|m0\.nc"):
        fastda.analyze_files(METHOD, [*FILES, "again.nc"], "o.csv", "other")


def curved(names, turns=0):
    values = LON - 10 + np.array([-0.1, 0, 0.1])[:, None, None]
    places = zip(names, (LAT, LON + 360 * turns))
    fields = {name: (("lat", "lon"), own) for name, own in places}
    return xarray.Dataset(fields | {"f": (("member", "lat", "lon"), values)})


@pytest.mark.parametrize(
    "names", [("lat2d", "lon2d"), ("LATIXY", "LONGXY"), ("grid_latt", "grid_lont")]
)
@pytest.mark.parametrize("turns", [0, 1])
def test_coordinates_under_their_usual_names(names, turns):
    close(met(curved(names, turns)), [1.5], 1e-3)


def test_a_dimension_with_no_values_is_no_latitude():
    with pytest.raises(ValueError, match="has no values"):
        met(curved(()))


@pytest.mark.parametrize(("unit", "size"), [("m", 1), ("km", 1e3)])
def test_a_false_easting_is_in_the_unit_of_its_axis(unit, size):
    mapping = {"grid_mapping_name": "transverse_mercator", "scale_factor_at_central_meridian": 1}
    mapping |= {"latitude_of_projection_origin": 41.5, "longitude_of_central_meridian": 11.5}
    mapping |= {"false_easting": 2e5 / size, "false_northing": 1e5 / size}
    forecast = curved(()).rename(lat="y", lon="x").assign(crs=((), 0, mapping))
    for name, count in (("y", 4), ("x", 5)):
        stated = {"standard_name": f"projection_{name}_coordinate", "units": unit}
        forecast[name] = name, np.arange(count) * 1e5 / size, stated
    forecast.f.attrs["grid_mapping"] = "crs"
    close(met(forecast), [2], 1e-3)


def test_rotated_axes_are_no_latitudes_whatever_their_names():
    pole = {"grid_north_pole_latitude": 48.5, "grid_north_pole_longitude": -168.5}
    forecast = curved(()).assign(pole=((), 0, pole))
    forecast["lat"] = "lat", np.arange(4.0) - 1, {"standard_name": "grid_latitude"}
    forecast["lon"] = "lon", np.arange(5.0) - 3, {"standard_name": "grid_longitude"}
    close(met(forecast), [3], 1e-3)
    with pytest.raises(ValueError, match="where its pole is"):
        met(forecast.drop_vars("pole"))


def test_pops_restart_has_velocities_along_its_grid():
    forecast = curved(("ULAT", "ULONG")).rename(lat="j", lon="i", f="UVEL_OLD")
    forecast["VVEL_OLD"] = forecast.UVEL_OLD + 1
    forecast["ANGLE"] = ("j", "i"), np.full(LAT.shape, np.pi / 2), {"units": "radians"}
    close(met(forecast, TABLE.assign(variable="UVEL_OLD")), [-2.5], 1e-3)


def test_nemos_output_meets_its_mesh_mask():
    forecast = curved(("nav_lat", "nav_lon")).rename(lat="y", lon="x")
    forecast = forecast.assign(f=forecast.f.expand_dims(deptht=[5.0, 15], axis=1))
    wet = np.ones((1, 2, *LAT.shape), "i1")
    wet[0, 1, :, :3] = 0
    grid = {"gphit": (("t", "y", "x"), LAT[None]), "glamt": (("t", "y", "x"), LON[None])}
    grid = xarray.Dataset(grid | {"tmask": (("t", "nav_lev", "y", "x"), wet)})
    rows = pandas.concat([TABLE.assign(depth=5), TABLE.assign(depth=15)], ignore_index=True)
    found = met(forecast, rows, grid=grid)
    assert abs(found[0] - 1.5) < 1e-3
    assert np.isnan(found[1])


def test_a_row_may_have_the_grids_own_longitude():
    close(met(curved(("lat2d", "lon2d"), 1), TABLE.assign(lon=371.5)), [1.5], 1e-3)


def test_a_far_row_gives_no_warning_of_numpys():
    rows = pandas.concat([TABLE, TABLE.assign(lon=191.5)], ignore_index=True)
    with np.errstate(all="raise"):
        assert met(curved(("lat2d", "lon2d")), rows).isna().tolist() == [False, True]


def test_a_saved_spread_is_not_bound_by_the_fields_range(cli):
    forecast = curved(("lat2d", "lon2d"))
    forecast["f"] = (forecast.f + 5).assign_attrs(valid_range=[4.0, 20], units="m")
    fastda.assimilate(lambda own, steps: own, METHOD, forecast, [TABLE], steps=1, out="run")
    assert fastda.open_run("run").f_spread.attrs.keys() & {"units", "valid_range"} == {"units"}


def test_a_later_file_with_several_members_is_named(cli):
    with pytest.raises(ValueError, match=r"m1\.nc holds several members"):
        analysed(
            lambda own, k: own.expand_dims(number=[1, 2]) if k else own.assign_coords(number=0)
        )
