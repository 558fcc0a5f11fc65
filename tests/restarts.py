"""An ocean's members in each form that they may have, a table for some cycles, and a model.

python restarts.py INPUT OUTPUT runs that model on a netCDF member.
"""

import shutil
import sys
from pathlib import Path

import numpy as np

COUNT = 4
PROGRAM = [sys.executable, __file__, "{input}", "{output}"]
COPY = ["cp", "-r", "{input}", "{output}"]


def advance(values):
    return 0.8 * np.roll(values, 1, axis=-1) + 2


def function(dataset, steps):
    return dataset.assign({n: dataset[n].copy(data=advance(dataset[n].values)) for n in STATE})


STATE = "temp", "ssh"


def ocean(seed=0, members=COUNT):
    """Its southern row is land."""
    import xarray

    rng = np.random.default_rng(seed)
    temp = 10 + rng.standard_normal((members, 1, 1, 1)) + rng.standard_normal((members, 2, 5, 7))
    temp[:, :, 0] = np.nan
    return xarray.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "ssh": (("member", "lat", "lon"), temp[:, 0] + rng.standard_normal((members, 5, 7))),
        },
        {
            "depth": ("depth", [5.0, 50], {"units": "m", "positive": "down"}),
            "lat": ("lat", np.arange(40.0, 45), {"units": "degrees_north"}),
            "lon": ("lon", np.arange(10.0, 17), {"units": "degrees_east"}),
        },
    )


def table(cycles, seed=0, rows=8):
    import pandas

    rng, count = np.random.default_rng([seed, 1]), cycles * rows
    return pandas.DataFrame(
        {
            "step": 1 + np.arange(count) // rows,
            "variable": np.resize(STATE, count),
            "lat": rng.uniform(41, 44, count).round(2),
            "lon": rng.uniform(10, 16, count).round(2),
            "depth": np.resize([20, np.nan], count),
            "value": rng.normal(10, 1, count).round(2),
            "std": 0.5,
        }
    )


def of_step(rows, step):
    return rows[rows.step == step].drop(columns="step").reset_index(drop=True)


class Binary:
    """An adapter: a header of 16 bytes, and then the fields as Fortran would write them."""

    def read(self, path):
        dataset = ocean(members=1).isel(member=0)
        values = np.fromfile(path, ">f8", offset=16).astype(float).reshape(3, 5, 7)
        dataset.temp[:], dataset.ssh[:] = values[:2], values[2]
        return dataset

    def write(self, dataset, path):
        with open(path, "r+b") as file:
            file.seek(16)
            file.write(np.vstack([dataset.temp, [dataset.ssh]]).astype(">f8").tobytes())


def write(dataset, form="file", stem="m"):
    """The members' paths. Each has something of its own, which `mark_of` reads."""
    paths = []
    for k in range(dataset.sizes["member"]):
        member, path = dataset.isel(member=k).assign_attrs(mark=k), Path(f"{stem}{k}.nc")
        if form == "file":
            member.to_netcdf(path)
        elif form == "groups":
            member.drop_vars(STATE).to_netcdf(path)
            for name in STATE:
                member[[name]].to_netcdf(path, "a", group=f"of_{name}")
        elif form == "directory":
            (path := path.with_suffix("")).mkdir()
            (path / "namelist").write_text(str(k))
            for name in STATE:
                member[[name]].to_netcdf(path / f"{name}.nc")
        else:
            (path := path.with_suffix(".bin")).write_bytes(b"%16d" % k)
            Binary().write(member, path)
        paths.append(path)
    return paths


def mark_of(path):
    import netCDF4

    if path.is_dir() or path.suffix == ".bin":
        return int((path / "namelist" if path.is_dir() else path).read_bytes()[:16])
    with netCDF4.Dataset(path) as file:
        return file.mark


def read(folder, form="file"):
    import xarray

    def one(path):
        if form == "file":
            return xarray.load_dataset(path)
        if form == "binary":
            return Binary().read(path)
        if form == "groups":
            return xarray.merge([xarray.load_dataset(path, group=f"of_{n}") for n in STATE])
        return xarray.merge([xarray.load_dataset(path / f"{name}.nc") for name in STATE])

    each = [one(path)[list(STATE)] for path in sorted(Path(folder).glob("m[0-9]*"))]
    return xarray.concat(each, "member")


if __name__ == "__main__":
    import netCDF4

    shutil.copy(*sys.argv[1:])
    with netCDF4.Dataset(sys.argv[2], "r+") as file:
        for name in STATE:
            file[name][:] = advance(file[name][:])
