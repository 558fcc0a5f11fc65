"""Each way in and out, in a process that has done nothing before.

In the tests' own process, earlier calls have set up xarray's engines, which hides what needs that.
"""

import numpy as np
import pytest
import xarray

import fastda
from helpers import python
from oceans import rows, sloping

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [("e.nc", "a.zarr"), ("e.zarr", "a.nc")])
def test_from_one_format_to_the_other(tmp_path, old, new):
    forecast = sloping().assign(iceberg_mass=("iceberg", np.zeros(0), {"units": "kg"}))
    forecast.to_netcdf(tmp_path / "e.nc", unlimited_dims=["iceberg"])
    forecast.to_zarr(tmp_path / "e.zarr")
    rows().to_csv(tmp_path / "o.csv", index=False)
    line = f"assimilate --ensemble {old} --observations o.csv --analysis {new} --increments i{new}"
    python("-m", "fastda", *line.split(), cwd=tmp_path)
    found = xarray.load_dataset(tmp_path / new)
    xarray.testing.assert_allclose(found, fastda.LETKF().analyze(forecast, rows()))
    assert found.iceberg_mass.units == "kg"
