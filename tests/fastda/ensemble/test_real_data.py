"""The Met Office's OSTIA and a NEMO run, from SciTools' iris-sample-data package."""

from pathlib import Path

import iris_sample_data
import matplotlib.image
import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import same

DATA = Path(iris_sample_data.path)


@pytest.mark.parametrize("month", [8, 20, 44])
def test_a_month_of_sea_surface_temperature_from_200_points(tmp_path, rng, month):
    months = xarray.load_dataset(DATA / "ostia_monthly.nc")
    truth, forecast = months.surface_temperature[month], months.drop_isel(time=month)
    table = truth.to_series().dropna().sample(200, random_state=month).rename("value").reset_index()
    table = table.assign(value=table.value + 0.2 * rng.standard_normal(200), std=0.2)
    layout, report = fastda.Layout(member="time"), {}
    analysis = fastda.LETKF(halfwidth="1500 km").analyze(
        forecast, table, layout=layout, report=report
    )
    before, after = (
        ((d.surface_temperature.mean("time") - truth) ** 2).mean() ** 0.5
        for d in (forecast, analysis)
    )
    assert report["used"] == 200
    assert after < 0.25 < 0.6 < before
    [picture] = fastda.plot_analysis(
        forecast, analysis, tmp_path, feedback=report["feedback"], layout=layout
    )
    assert matplotlib.image.imread(picture).std() > 0.1


def test_nemos_curvilinear_files_as_members(cli):
    files = sorted((DATA / "NEMO").glob("*.nc"))
    Path("o.csv").write_text(
        "lat,lon,value,std\n0,-140,26.5,0.1\n-40,73,16,0.1\n88,-107,-1.7,0.1\n48,2,9,0.1\n"
    )
    report = cli(
        f"assimilate --ensemble {' '.join(map(str, files))} --observations o.csv --halfwidth "
        "500km --analysis new --feedback f.csv --maps maps --json"
    )
    feedback = pandas.read_csv("f.csv")
    assert feedback.status.tolist() == ["used"] * 3 + ["on land"]
    assert (
        abs(feedback.analysis_mean - feedback.value) < abs(feedback.forecast_mean - feedback.value)
    )[:2].all()
    assert list(report["variables"]) == ["tos"]
    for file in files:
        old, new = (
            xarray.load_dataset(path, decode_cf=False) for path in (file, Path("new", file.name))
        )
        xarray.testing.assert_identical(old.drop_vars("tos"), new.drop_vars("tos"))
        far = (abs(old.nav_lat - 40) < 20).values
        same(new.tos.values[0, far], old.tos.values[0, far])
        assert 100 < np.count_nonzero(new.tos != old.tos) < 5000
    assert Path("maps/tos.png").exists()


def predicted(name, variable, table):
    """What a file's field is at these places, and whether it has them."""
    dataset, report = xarray.load_dataset(DATA / name), {}
    dataset[variable] = dataset[variable] + xarray.DataArray([-1.0, 1.0], dims="member")
    table = pandas.DataFrame(table).assign(value=0.0, std=1e6)
    fastda.LETKF(halfwidth="300 km").analyze(dataset, table, report=report)
    return dataset[variable].mean("member"), report["feedback"]


def test_a_rotated_pole():
    """Its pole is at 37.5 N, 177.5 E, so its origin is at 52.5 N, 2.5 W."""
    places = {"lat": [52.5, 62.5, -30], "lon": [-2.5, 357.5, 0]}
    field, feedback = predicted("rotated_pole.nc", "air_pressure_at_sea_level", places)
    wanted = field.interp(grid_latitude=[0, 10], grid_longitude=360)
    np.testing.assert_allclose(feedback.forecast_mean[:2], wanted, rtol=3e-4)
    assert feedback.status[2] == "outside the domain"


def test_a_region_whose_longitudes_are_sorted_across_greenwich():
    places = {"lat": -5, "lon": [-2, 100], "depth": 5}
    field, feedback = predicted("atlantic_profiles.nc", "theta", places)
    wanted = field.sel(depth=5, lon=[355.5, 0.5]).interp(lat=-5).mean()
    np.testing.assert_allclose(feedback.forecast_mean[0], wanted, rtol=1e-6)
    assert feedback.status[1] == "outside the domain"
