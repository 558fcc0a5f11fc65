"""The part of a release's record that has runs on files, through a program; and what it carries."""

import contextlib
import io
import os
import pickle
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas

import fastda
from fastda._cli.main import main as command
from releases import record_datasets

CYCLES = 2  # that are stored; the tables have more
COPY = "assimilate --model-command 'cp {input} {output}' --quiet"
LINES = {
    "members": f"{COPY} --ensemble m0.nc m1.nc m2.nc m3.nc m4.nc m5.nc --observations dated.csv "
    "--halfwidth 3000km --inflation adaptive --dt 3h --analyze-every 6h --analysis new "
    "--feedback feedback.csv",
    "array": f"{COPY} --ensemble first.npy --observations indices.csv --halfwidth 2 "
    "--analysis new.npy",
}


def write_inputs():
    """In the working directory."""
    first = record_datasets.first()
    for k in range(first.sizes["draw"]):
        first.isel(draw=k).assign(seed=np.int32(k)).to_netcdf(f"m{k}.nc")
    record_datasets.table().to_csv("dated.csv", index=False)
    np.save("first.npy", np.sin(np.arange(72.0) ** 2).reshape(6, 12))
    rows = {"step": [1, 2, 3, 4], "index": [0, 5, 7, 2], "value": 0.3, "std": 0.5}
    pandas.DataFrame(rows).to_csv("indices.csv", index=False)


def tide(dataset, steps, time):
    """It counts its steps, and some members fall dry in the second cycle."""
    flats = (dataset.lon == 90) & (dataset.draw < 2) & (time == 1)
    ssh = dataset.ssh.fillna(1).where(dataset.lat > -60).where(~flats)
    return dataset.assign(ssh=ssh, age=dataset.age + steps)


def tidal():
    """The arguments of a run that is on a Dataset, besides its model."""
    first = record_datasets.first().drop_vars("time").assign(age=("draw", np.arange(6)))
    first.ssh[0, 2, 5] = np.nan
    table = record_datasets.table().drop(columns="time").assign(step=1 + np.arange(120) // 30)
    return first, table, record_datasets.first().drop_vars("time") * 1.5


def run_tidal(**options):
    first, table, static = tidal()
    given = tide, fastda.LETKF(halfwidth="3000 km"), first, table
    return fastda.assimilate(*given, static=static, layout=fastda.Layout(member="draw"), **options)


def objects():
    return {
        "program": fastda.ExternalModel(["cp", "{input}", "{output}"], retries=2, dt="3h"),
        "ranks": fastda.RankHistogramFilter(halfwidth=2),
        "hybrid": fastda.LETKF(halfwidth=2, k_factor=2, perturbation_relaxation=0.3, stride=1),
        "layout": fastda.Layout(time_window="3h", land=0, units={"temp": "K"}),
    }


def main(folder):
    """In a scratch directory, whose path the runs must not note."""
    folder.mkdir()
    write_inputs()
    for name, line in LINES.items():
        with (
            contextlib.redirect_stdout(io.StringIO()),
            mock.patch.object(Path, "cwd", Path),
            mock.patch.object(Path, "absolute", lambda path: Path(os.path.abspath(path))),
        ):
            assert not command([*shlex.split(line), "--out", name, "--cycles", str(CYCLES)])
    run_tidal(cycles=CYCLES, out="tidal", report={})
    for name in (*LINES, "tidal"):
        shutil.copytree(name, folder / name, ignore=shutil.ignore_patterns(".lock"))
    with mock.patch.object(Path, "absolute", lambda path: path):
        opened = fastda.open_run("tidal")
    things = objects() | {"opened": opened}
    things["inspection"] = fastda.inspect(tidal()[0], layout=fastda.Layout(member="draw"))
    (folder / "objects.pickle").write_bytes(pickle.dumps(things))
