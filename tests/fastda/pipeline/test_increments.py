"""The analysis less the forecast, in the model's own layout."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

import oceans
from helpers import close

LINE = "assimilate --observations t.csv --halfwidth 2500km --ensemble"
PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 10, "_FillValue": -32768}


@pytest.fixture
def dataset(rng, cli):
    oceans.stations(rng).to_csv("t.csv", index=False)
    own = oceans.ocean(rng, 4, np.float32).expand_dims(time=[np.datetime64("2024-03-01", "ns")])
    own["terrain"] = ("lat", "lon_w"), np.ones((8, 13))
    own.ssh.attrs["valid_min"] = 1.0
    return own


@pytest.mark.parametrize("more", ["", "--memory 2GB"])
def test_each_members_file_has_one(cli, dataset, more):
    for k in range(4):
        dataset.isel(member=k).to_netcdf(
            f"m{k}.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"], encoding={"temp": PACKED}
        )
    cli(f"{LINE} m0.nc m1.nc m2.nc m3.nc --analysis new --increments change {more}")
    old, new, change = (xarray.load_dataset(f"{folder}/m2.nc") for folder in (".", "new", "change"))
    assert set(change) == {"temp", "ssh", "u"} and change.time.equals(old.time)
    for name, own in change.items():
        assert own.dims == old[name].dims and abs(own).max() > 0.1
        close(own, (new[name] - old[name]).fillna(0), 1e-6)
    with netCDF4.Dataset("change/m2.nc") as file:
        assert file.data_model == "NETCDF3_CLASSIC" and file.dimensions["time"].isunlimited()
        assert not np.ma.is_masked(file["ssh"][:]) and file["temp"].units == "degC"


@pytest.mark.parametrize("name", ["change.nc", "change.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_they_may_be_all_that_is_written(cli, dataset, name):
    dataset.to_netcdf("f.nc")
    cli(f"{LINE} f.nc --increments {name}")
    assert {own.name for own in Path().iterdir()} == {"f.nc", "t.csv", name}
    cli(f"{LINE} f.nc --analysis a.nc")
    close(xarray.load_dataset(name).u, (xarray.load_dataset("a.nc") - dataset).u.fillna(0))
    assert "--overwrite" in cli(f"{LINE} f.nc --increments {name}", status=2)
    assert "is an input" in cli(f"{LINE} f.nc --increments f.nc --overwrite", status=2)


def test_of_an_array(cli, rng):
    np.save("f.npy", forecast := rng.standard_normal((5, 12)))
    Path("t.csv").write_text("index,value,std\n3,1.5,0.5\n")
    cli("assimilate --observations t.csv --ensemble f.npy --analysis a.npy --increments i.npy")
    close(np.load("i.npy"), np.load("a.npy") - forecast)
