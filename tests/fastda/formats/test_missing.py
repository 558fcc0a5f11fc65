"""The one rule of what is missing, against the netCDF library's own."""

import warnings

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import same

PACKED = {"scale_factor": 0.01, "add_offset": 5.0}


@pytest.mark.parametrize(
    ("stored", "fill", "stated", "raw"),
    [
        ("f4", None, {}, 9.969209968386869e36),
        ("f8", None, {"valid_max": 150.0}, 151),
        ("f4", -1e30, {"missing_value": np.float32(-999.9)}, -999.9),
        ("i2", None, PACKED, -32767),
        ("i4", None, PACKED, -2147483647),
        ("i2", 12000, PACKED | {"valid_range": np.int16([-900, 900])}, 901),
        ("i2", None, PACKED | {"_Unsigned": "true"}, -32767),
        ("f4", None, PACKED | {"valid_max": np.float32(150)}, 151),
        ("i1", -1, PACKED | {"_Unsigned": "true"}, -1),
    ],
)
def test_in_a_state_and_in_a_table(cli, rng, stored, fill, stated, raw):
    values = rng.integers(20, 100, (6, 8)).astype(stored)
    values[:, 5] = raw
    for path, name, dimensions in (("e.nc", "h", ("member", "x")), ("o.nc", "value", ("x",))):
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("member", 6)
            file.createDimension("x", 8)
            own = file.createVariable(name, stored, dimensions, fill_value=fill)
            own.set_auto_maskandscale(False)
            own.setncatts(stated)
            own[...] = values if name == "h" else values[0]
    with netCDF4.Dataset("o.nc") as file:
        masked = file["value"][:].mask
    if "_Unsigned" in stated and fill is None and netCDF4.__version__ == "1.7.0":
        pytest.skip("this netCDF4 misses the default fill of an unsigned variable")
    assert masked.sum() == 1
    same(fastda.read_observations("o.nc", 8, std=1)[0].indices, np.flatnonzero(~masked))
    table, report = pandas.DataFrame({"x": range(8), "value": 6.0, "std": 50}), {}
    with warnings.catch_warnings(action="ignore"):  # xarray frowns on two codes
        forecast = xarray.load_dataset("e.nc")
    fastda.LETKF().analyze(forecast, table, report=report)
    for own in (report, fastda.analyze_files(fastda.LETKF(), "e.nc", table, "a.nc")):
        same(own["feedback"].status.to_numpy() == "on land", masked)
    with netCDF4.Dataset("a.nc") as file:
        same(file["h"][:].mask, np.tile(masked, (6, 1)))
