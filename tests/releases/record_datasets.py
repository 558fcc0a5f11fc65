"""The part of a release's record that has Datasets, layouts, times and an inflation state."""

import contextlib
import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas
import xarray

import fastda
from fastda._cli.main import main as command

CONFIG = """\
[assimilate]
ensemble = ["first.nc"]
observations = ["table.csv"]
member = "draw"
halfwidth = "3000 km"
vertical-halfwidth = "80 m"
inflation = "adaptive"
inflation-state = "inflation.npz"
"""
LAYOUT = {"member": "draw", "variables": ["temp", "ssh"]}
TIMES = {"dt": "3h", "analyze_every": "6h"}
CYCLES = 3  # that are stored; the table has two more


def first():
    """With land, a sea floor, uneven levels and a date."""
    values = 10 + np.sin(np.arange(6 * 4 * 5 * 8.0) ** 2).reshape(6, 4, 5, 8)
    values[:, :, 0, :] = values[:, 2, 1, :] = np.nan
    return xarray.Dataset(
        {
            "temp": (("draw", "depth", "lat", "lon"), values[:, :3], {"units": "degC"}),
            "ssh": (("draw", "lat", "lon"), values[:, 3] / 10),
        },
        {
            "depth": ("depth", [5.0, 40, 150], {"units": "m"}),
            "lat": np.linspace(-60, 60, 5),
            "lon": np.arange(0.0, 360, 45),
            "time": np.datetime64("2024-03-01", "ns"),
        },
    )


def table():
    turns = np.arange(120)
    surface = turns % 3 == 0
    return pandas.DataFrame(
        {
            "time": np.datetime64("2024-03-01T03") + (turns // 12) * np.timedelta64(3, "h"),
            "variable": np.where(surface, "ssh", "temp"),
            "lat": 30 + 29 * np.sin(turns),
            "lon": turns * 77.0 % 360,
            "depth": np.where(surface, np.nan, 5 + turns * 13 % 140),
            "value": np.where(surface, 0.1, 1) * (10 + 0.5 * np.cos(turns**2)),
            "std": np.where(surface, 0.05, 0.5),
        }
    )


def drift(dataset, steps):
    return dataset.roll(lon=steps)


def objects():
    return {
        "layout": fastda.Layout(**LAYOUT),
        "noise": fastda.ModelNoise(std={"temp": 0.05, "ssh": 0.01}, length="2000 km"),
        "letkf": fastda.LETKF(
            halfwidth={"temp": "3000 km", "ssh": "2000 km"},
            vertical_halfwidth="80 m",
            updates={"ssh": ["ssh"]},
            bounds={"temp": (0, None)},
            inflation=fastda.AdaptiveInflation(),
        ),
        "iterative": fastda.IterativeEAKF(),
        "dated": fastda.Observations([1, 2], indices=[0, 5], std=1, time="2024-03-01T06:00"),
    }


def run(things, method, **options):
    given = drift, things[method], first(), table()
    return fastda.assimilate(
        *given, layout=things["layout"], model_noise=things["noise"], lag=1, **TIMES, **options
    )


def write_inputs():
    """Of the command, in the working directory."""
    first().to_netcdf("first.nc")
    table().drop(columns="time").to_csv("table.csv", index=False)


def main(folder):
    """In a scratch directory."""
    folder.mkdir()
    things = objects()
    for method in ("letkf", "iterative"):
        result = run(things, method, cycles=CYCLES, out=method, save=["mean", "ensemble"])
        shutil.copytree(method, folder / method, ignore=shutil.ignore_patterns(".lock"))
    (folder / "objects.pickle").write_bytes(pickle.dumps(things))
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    write_inputs()
    Path("options.toml").write_text(CONFIG)
    for turn in range(3):
        with contextlib.redirect_stdout(io.StringIO()):
            assert not command(f"assimilate --config options.toml --analysis {turn}.nc".split())
    for name in ("options.toml", "inflation.npz"):
        shutil.copy(name, folder)
