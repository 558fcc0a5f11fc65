"""Variables that go from the files to the kernels and back with no decoding."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
from fastda._formats import sources
from fastda._obs.operators import interpolation_weights
from helpers import close, python, same

METHOD = fastda.LETKF(halfwidth="3000 km")


def write(name, values, form, fill):
    with netCDF4.Dataset(name, "w", format=form) as file:
        for dimension, size in {"time": None, "lat": 5, "lon": 7}.items():
            file.createDimension(dimension, size)
        file.createVariable("lat", "f8", "lat")[:] = np.arange(5) * 10
        file.createVariable("lon", "f8", "lon")[:] = np.arange(7) * 10
        file.createVariable("step", "i2", "time")[:] = [7]
        for key, own in {"f": values, "g": values + 0}.items():
            dimensions = ("time", "lat", "lon")[key == "g" :]
            made = file.createVariable(key, "f4", dimensions, fill_value=fill)
            made.set_auto_mask(False)
            made[:] = own[None] if key == "f" else own
        file.createVariable("last", "i1", "lat")[:] = 3


def raw(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file[name][:].squeeze()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("fill", "land"),
    [(None, [np.nan]), (-999, [-999]), (1e20, [1e20, np.nan]), (-9, [-9, 9.969209968386869e36])],
)
def test_land_keeps_its_bits(rng, tmp_path, form, fill, land, threads):
    values = rng.standard_normal((6, 5, 7)).astype("f4")
    values[:, 0, : len(land)] = land
    paths = [tmp_path / f"m{k}.nc" for k in range(6)]
    for path, own in zip(paths, values):
        write(path, own, form, fill)
    table = pandas.DataFrame({"variable": ["f"], "lat": 20, "lon": 20, "value": 2, "std": 1})
    fastda.set_threads(threads)
    fastda.analyze_files(METHOD, paths, table, tmp_path / "new")
    given = np.where(abs(values) < 8, values, np.nan)
    coordinates = {"lat": np.arange(5) * 10, "lon": np.arange(7) * 10}
    expected = METHOD.analyze(
        xarray.Dataset({"f": (("member", "lat", "lon"), given)}, coordinates), table
    ).f.values
    for path, own, old in zip(paths, expected, values):
        new = tmp_path / "new" / path.name
        for name in "fg":
            close(raw(new, name), np.where(np.isnan(own), old, own), 1e-6)
        assert (raw(new, "step"), list(raw(new, "last"))) == (7, [3] * 5)


@pytest.fixture
def members(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset, table = oceans.ocean(rng), oceans.stations(rng)
    table.to_csv("o.csv", index=False)
    for k in range(9):
        dataset.isel(member=k).to_netcdf(f"m{k}.nc")
    return dataset, table, [f"m{k}.nc" for k in range(9)]


def test_one_members_metadata_are_decoded_and_each_file_is_opened_once(members, monkeypatch):
    calls = []
    for name in ("open_lazily", "open_netcdf"):
        own = getattr(sources, name)

        def spy(path, *others, own=own, **more):
            calls.append((own.__name__, path))
            return own(path, *others, **more)

        monkeypatch.setattr(sources, name, spy)
    fastda.analyze_files(METHOD, members[2], "o.csv", "new")
    assert len(calls) == len(set(calls)) == 9 + 1


def test_a_store_is_copied_without_the_chunks_that_are_written(members):
    dataset, table, _ = members
    with warnings.catch_warnings(action="ignore"):
        dataset.assign(other=("lat", dataset.lat.values)).chunk(lon=5).to_zarr("e.zarr")
    fastda.analyze_files(METHOD, "e.zarr", table, "a.zarr")
    found = xarray.load_dataset("a.zarr", engine="zarr")
    xarray.testing.assert_allclose(
        found.drop_vars("other"), METHOD.analyze(dataset, table, report={})
    )
    same(found.other, dataset.lat)


@pytest.mark.parametrize("memory", [None, "1GB"])
def test_rows_are_placed_by_several_jobs(members, monkeypatch, memory):
    expected = fastda.analyze_files(METHOD, members[2], "o.csv", "one", memory=memory)
    monkeypatch.setattr(interpolation_weights, "AT_ONCE", 4)
    found = fastda.analyze_files(METHOD, members[2], "o.csv", "many", memory=memory)
    assert found["feedback"].equals(expected["feedback"])
    assert Path("one/m3.nc").read_bytes() == Path("many/m3.nc").read_bytes()


@pytest.mark.slow
def test_the_command_imports_only_what_it_needs(members):
    line = ["assimilate", "--ensemble", *members[2], "--observations", "o.csv", "--quiet"]
    line += ["--halfwidth", "3000km", "--analysis", "new", "--overwrite"]
    heavy = "scipy.spatial", "scipy.sparse", "dask.array", "matplotlib", "zarr", "numba.np.linalg"
    code = (
        f"import sys, fastda._cli.main as m; m.main({line}); print({set(heavy)} & {{*sys.modules}})"
    )
    python("-c", code)  # which may compile
    assert python("-c", code).stdout.endswith("set()\n")
