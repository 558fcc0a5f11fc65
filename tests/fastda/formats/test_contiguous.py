"""Reading and copying around the netCDF library gives what the library does."""

import contextlib

import netCDF4
import numpy as np
import pytest

from fastda._formats import contiguous, netcdf, sources
from helpers import same

FORMATS = "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"
SHAPE = 3, 5, 7, 11


@pytest.fixture(params=FORMATS)
def file(request, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(sources, "_LARGE", 0)
    monkeypatch.setattr(netcdf, "_WORTH_HOLES", 0)
    monkeypatch.setattr(contiguous, "_SHORTEST_RUN", 1)
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=request.param) as file:
        for name, size in zip("tzyxu", (*SHAPE, None)):
            file.createDimension(name, size)
        each = {"plain": ("f4", "tzyx", {}), "records": ("f8", "uzyx", {})}
        each |= {"short": ("i2", "tzyx", {}), "z": ("f8", "tzyx", {})}
        if request.param == "NETCDF4":
            each["big"] = ">f8", "tzyx", {"endian": "big"}
            each["deflated"] = "f4", "tzyx", {"zlib": True}
        for name, (dtype, dimensions, options) in each.items():
            file.createVariable(name, dtype, tuple(dimensions), **options)
            file[name][:] = 100 * rng.standard_normal(SHAPE)
        file.createVariable("unwritten", "f4", tuple("tzyx"))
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

    assert "plain" in contiguous.ranges(file, ["plain"])
    with contextlib.closing(sources.Source.of(file)) as source:
        for name, wanted in whole(file).items():
            for key in (tuple(map(part, SHAPE)) for _ in range(30)):
                assert np.array_equal(source.stored(name, key), wanted[key])


def test_a_copy_lacks_only_what_will_be_written(file, tmp_path):
    netcdf.copy_without(file, copy := tmp_path / "b.nc", ["plain", "unwritten"])
    found, wanted = whole(copy), whole(file)
    assert not found["plain"].any()
    for name in wanted.keys() - {"plain", "unwritten"}:
        same(found[name], wanted[name])
