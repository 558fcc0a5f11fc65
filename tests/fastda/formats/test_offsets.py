"""Reading, writing and copying around the netCDF library gives what the library does."""

import contextlib

import netCDF4
import numpy as np
import pytest

import fastda
import oceans
from fastda._ensemble.stores import partition
from fastda._formats import copying, offsets, sources
from fastda._formats.slabs import slices
from helpers import same

FORMATS = "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"
SHAPE = 3, 5, 7, 11


@pytest.fixture(params=FORMATS)
def file(request, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(sources, "_LARGE", 0)
    monkeypatch.setattr(offsets, "_SMALLEST_CHUNK", 0)
    monkeypatch.setattr(offsets, "_SHORTEST_RUN", 1)
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=request.param) as file:
        for name, size in zip("tzyxu", (*SHAPE, None)):
            file.createDimension(name, size)
        each = {"plain": ("f4", "tzyx", {}), "records": ("f8", "uzyx", {})}
        each |= {"short": ("i2", "tzyx", {}), "z": ("f8", "tzyx", {})}
        if request.param == "NETCDF4":
            each["big"] = ">f8", "tzyx", {"endian": "big"}
            each["chunked"] = "f4", "uzyx", {"chunksizes": (2, 2, 4, 3)}
            each["deflated"] = "f4", "tzyx", {"zlib": True}
        for name, (dtype, dimensions, options) in each.items():
            file.createVariable(name, dtype, tuple(dimensions), **options)
            file[name][:] = 100 * rng.standard_normal(SHAPE)
        file.createVariable("unwritten", "f4", tuple("tzyx"))
        file.createVariable("one_record", "f4", tuple("uzyx"))[0] = 1
    return path


def whole(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: own[:] for name, own in file.variables.items()}


def test_any_part_of_any_variable(file, rng):
    def part(size):
        first = int(rng.integers(size))
        choices = first, slice(None), slice(None), slice(first, first + 3), slice(0, size, 2)
        return choices[rng.integers(len(choices))]

    with contextlib.closing(sources.Source.of(file)) as source:
        assert source.storage("plain") and source.storage("records")
        for name, wanted in whole(file).items():
            for key in (tuple(map(part, SHAPE)) for _ in range(30)):
                assert np.array_equal(source.stored(name, key), wanted[key])


def test_a_copy_with_holes_is_filled_box_by_box(file, tmp_path, rng):
    wanted, copy = whole(file), tmp_path / "b.nc"
    with contextlib.closing(sources.Source.of(file)) as source:
        each = {name: own[1] for name in wanted if (own := source.storage(name))}
    assert ("chunked" in each) == ("chunked" in wanted)
    assert "deflated" not in each
    copying.copy(file, copy, holes=[hole for own in each.values() for hole in own.ranges])
    assert not whole(copy)["plain"].any()
    for name, storage in each.items():
        wanted[name] = (50 * rng.standard_normal(SHAPE)).astype(wanted[name].dtype)
        for box in slices([(3,), (1, 4), (3, 4), (5, 6)]):
            storage.write(copy, box, wanted[name][box])
    for name, found in whole(copy).items():
        same(found, wanted[name])


@pytest.mark.parametrize("memory", [None, "1GB"])
@pytest.mark.parametrize("chunks", [None, (1, 2, 5, 7)])
def test_an_analysis_is_the_librarys(tmp_path, rng, monkeypatch, memory, chunks):
    """With a fill, a checksum, and a variable that has both a fill and NaN."""
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 2000)
    monkeypatch.setattr(offsets, "_SMALLEST_CHUNK", 0)
    ensemble, table = oceans.ocean(rng), oceans.stations(rng)
    paths = [tmp_path / f"m{k}.nc" for k in range(ensemble.sizes["member"])]
    for k, path in enumerate(paths):
        member = ensemble.isel(member=k, drop=True).expand_dims("time")
        member.temp.attrs["checksum"] = "ABC"
        encoding = {name: {"_FillValue": -999.0} for name in member}
        encoding["temp"] |= {"chunksizes": chunks} if chunks else {}
        member.to_netcdf(path, encoding=encoding, unlimited_dims=["time"] * bool(chunks))
        with netCDF4.Dataset(path, "r+") as file:
            file.set_auto_maskandscale(False)
            file["ssh"][0, 0, 0] = np.nan
    written, write = [], offsets.Storage.write
    monkeypatch.setattr(offsets.Storage, "write", lambda *given: written.append(write(*given)))
    for name, large in (("library", 1e9), ("offsets", 0)):
        assert not written
        monkeypatch.setattr(sources, "_LARGE", large)
        method = fastda.LETKF(halfwidth="3000 km")
        fastda.analyze_files(method, paths, table, analysis=tmp_path / name, memory=memory)
    assert written
    for path in paths:
        found, wanted = (whole(tmp_path / name / path.name) for name in ("offsets", "library"))
        assert (found["temp"] != whole(path)["temp"]).any()
        for name in wanted:
            same(found[name], wanted[name])
        with netCDF4.Dataset(tmp_path / "offsets" / path.name) as file:
            assert "checksum" not in file["temp"].ncattrs()
