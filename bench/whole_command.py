"""`fastda assimilate` as a whole process, against the floor."""

import os
import shutil
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ocean
import xarray
from tables import table
from timing import process, seconds

_FLOOR = Path(__file__).with_name("floor.py")
_HALFWIDTH, _VERTICAL = 4, "500m"  # the first in grid points
_UNSET = "_THREADS", "DONTWRITEBYTECODE"  # of the environment
_SPARSE, _DENSE = 0.2, 2  # observations to a column


class Case(NamedTuple):
    kind: str
    gigabytes: float
    members: int = 40
    one_file: bool = False
    levels: bool = False  # whether it is also timed with a vertical half-width
    rounds: int = 1


CASES = (
    Case("netCDF 4", 0.05, levels=True, rounds=3),
    Case("netCDF 4", 0.6, levels=True, rounds=3),
    Case("netCDF 4", 2),
    Case("netCDF 4", 0.6, members=20),
    Case("netCDF 4", 0.6, members=100),
    Case("netCDF 4", 0.6, one_file=True),
    Case("netCDF 4, chunked", 0.6),
    Case("netCDF 3", 0.6),
    Case("compressed", 0.6),
    Case("Zarr", 0.6),
)


def _store(dataset, path, kind):
    if kind == "Zarr":
        with warnings.catch_warnings(action="ignore"):
            dataset.to_zarr(path)
        return
    encoding = {name: {"zlib": True, "complevel": 1} for name in dataset if kind == "compressed"}
    if kind.endswith("chunked"):  # as a record dimension makes it
        dataset.expand_dims("time").to_netcdf(path, unlimited_dims=["time"])
        return
    form = "NETCDF3_64BIT" if kind == "netCDF 3" else "NETCDF4"
    dataset.to_netcdf(path, format=form, encoding=encoding)


def write_case(folder, case):
    """The members' paths, and the half-width. The tables are sparse.csv and dense.csv."""
    rows = round((case.gigabytes * 1e9 / (8 * (2 * ocean.LEVELS + 1) * case.members)) ** 0.5)
    first, suffix = ocean.ocean(rows, members=1), ".zarr" if case.kind == "Zarr" else ".nc"

    def member(k):
        rng = np.random.default_rng(k)
        return first.isel(member=0).map(lambda own: own + ocean.smooth(rng, *own.shape))

    members = map(member, range(case.members))
    paths = []
    for k, own in enumerate([xarray.concat(members, "member")] if case.one_file else members):
        paths.append(folder / f"m{k:03}{suffix}")
        _store(own, paths[-1], case.kind)
    for name, density in (("sparse", _SPARSE), ("dense", _DENSE)):
        stations = ocean.stations(first, round(density * 2 * rows**2))
        stations.round(4).to_csv(folder / f"{name}.csv", index=False)
    return paths, f"{_HALFWIDTH * 20_000 / rows:.0f}km"


def _timed(out, cores, *arguments):
    shutil.rmtree(out, ignore_errors=True)
    os.sync()
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    own = {name: value for name, value in os.environ.items() if not name.endswith(_UNSET)}
    return seconds(
        lambda: process(*arguments, env=own, preexec_fn=lambda: os.sched_setaffinity(0, chosen))
    )


def measure(folder, case):
    """The median seconds of the floor and of each command, which take turns."""
    (paths, halfwidth), out = write_case(folder, case), folder / "new"
    line = "-m", "fastda", "assimilate", "--ensemble", *paths, "--halfwidth", halfwidth, "--quiet"
    sparse, dense = (
        (*line, "--analysis", out, "--observations", folder / f"{name}.csv")
        for name in ("sparse", "dense")
    )
    levels = "--vertical-halfwidth", _VERTICAL
    quick = {
        "floor": (1, _FLOOR, out, *paths),
        "sparse": (1, *sparse),
        "with feedback": (1, *sparse, "--feedback", out / "feedback.csv"),
        "dense": (1, *dense),
        "dense, stride 3": (1, *dense, "--stride", 3),
        "sparse, two cores": (2, *sparse),
        "dense, two cores": (2, *dense),
    }
    with_levels = "sparse", "dense", "dense, stride 3"
    slow = {f"{name}, levels": (*quick[name], *levels) for name in with_levels}
    times = [[_timed(out, *own) for own in quick.values()] for _ in range(case.rounds)]
    found = dict(zip(quick, map(statistics.median, zip(*times))))
    return found | {name: _timed(out, *own) for name, own in slow.items() if case.levels}


def against_the_floor(folder, cases=CASES):
    """From files to files

    The whole of `fastda assimilate`, on a synthetic global ocean with a half-width of 4 grid
    points. Times are over the floor, which only copies, reads, writes and syncs the files. A sparse
    table has one observation to five columns, and a dense one ten times as many. "Levels" is the
    factor for vertical localization, and "two cores" the speed-up, for sparse, dense and stride 3
    in turn. All but the first two rows are single runs.
    """
    with tempfile.TemporaryDirectory() as scratch:  # to compile
        measure(Path(scratch), Case("netCDF 4", 0.002, levels=True))
    rows, over = [], ["sparse", "with feedback", "dense", "dense, stride 3"]
    for case in cases:
        with tempfile.TemporaryDirectory() as scratch:
            took = measure(Path(scratch), case)
        pairs = [
            ", ".join(
                f"{(took[f'{n}, {more}'] / took[n]) ** power:.2f}"
                for n in over
                if f"{n}, {more}" in took
            )
            for more, power in (("levels", 1), ("two cores", -1))
        ]
        title = case.kind + ", one file" * case.one_file
        ratios = (took[name] / took["floor"] for name in over)
        rows.append([title, case.gigabytes, case.members, took["floor"], *ratios, *pairs])
        print(rows[-1], file=sys.stderr, flush=True)
    return table(["", "GB", "K", "floor, s", *over, "levels", "two cores"], rows)
