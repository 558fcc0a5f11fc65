"""The least that an analysis of files must do: python floor.py OUT FILE ...

It copies each file, reads the state from the original, writes it into the copy, and syncs.
"""

import os
import shutil
import sys
from pathlib import Path

STATE = "temp", "salt", "ssh"


def sync(path):
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def through_netcdf(source, copy):
    import netCDF4

    shutil.copyfile(source, copy)
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(copy, "r+") as new:
        old.set_auto_maskandscale(False)
        new.set_auto_maskandscale(False)
        for name in STATE:
            new[name][...] = old[name][...]
    sync(copy)


def through_zarr(source, copy):
    import zarr

    shutil.copytree(source, copy)
    for name in STATE:
        zarr.open_array(copy / name, mode="r+")[...] = zarr.open_array(source / name, mode="r")[...]
    for path in copy.rglob("*"):
        sync(path)


if __name__ == "__main__":
    out, *sources = map(Path, sys.argv[1:])
    out.mkdir()
    for source in sources:
        (through_zarr if source.is_dir() else through_netcdf)(source, out / source.name)
