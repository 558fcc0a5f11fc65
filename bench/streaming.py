"""From files to files, a block at a time."""

import contextlib
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import ocean
from tables import table
from timing import process, seconds

_COMMAND = """
import sys
from fastda._cli.main import main
from large import peak_memory
assert main(sys.argv[1:]) == 0
print(peak_memory())
"""
_ROWS = 32, 202, 640  # of latitude: to warm up, and for 0.8 and 8 GB
_DENSITY = 10**6 / _ROWS[-1] ** 2


def write_case(folder, rows):
    """A file for each member. The half-width shrinks with the grid, as the observations thicken."""
    first, names = ocean.ocean(rows, members=1), []
    folder.mkdir()
    for k in range(ocean.MEMBERS):
        names.append(folder / f"m{k:02}.nc")
        pattern = ocean.smooth(np.random.default_rng(k), *first.ssh.shape[1:])
        (first.isel(member=0) + pattern).to_netcdf(names[-1])
    ocean.stations(first, round(_DENSITY * rows**2)).to_csv(folder / "o.csv", index=False)
    line = ["assimilate", "--ensemble", *names, "--observations", folder / "o.csv", "--quiet"]
    line += ["--halfwidth", f"{30_000 / rows:.0f}km", "--analysis", folder / "new"]
    return [*line, "--feedback", folder / "f.csv", "--overwrite"], ocean.MEMBERS * first.nbytes


def timed(line, *flags):
    """Seconds, and the peak memory in GB."""
    printed, here = [], Path(__file__).parent
    shutil.rmtree(line[line.index("--analysis") + 1], ignore_errors=True)
    os.sync()
    time = seconds(lambda: printed.append(process("-c", _COMMAND, *line, *flags, cwd=here)))
    return time, json.loads(printed[0].split()[-1]) / 1e9


def _on_a_cluster(tiny, line):
    """For each count of workers, the seconds without and with a vertical half-width."""
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    vertical = "--vertical-halfwidth", "2000m"
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, **options) as cluster:
            flags = "--scheduler", cluster.scheduler_address
            timed(tiny, *flags, *vertical)  # loads the libraries
            yield [timed(line, *flags, *more)[0] for more in ((), vertical)]


def larger_than_memory(folder):
    """From files to files

    `fastda assimilate` on that ocean, with a netCDF file for each member, a CSV table, and the
    feedback written; on two threads, and with the process's start and the disk included. The larger
    state has ten times the points and the observations, and as many around each point.
    """
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        tiny, small, large = (write_case(Path(scratch, str(n)), n) for n in _ROWS)
        limit = "--memory", "2GB"
        for method in ("letkf", "eakf"):
            timed(tiny[0], "--method", method, *limit)
        cases = [(small, "letkf", ()), (small, "letkf", limit), (large, "letkf", limit)]
        for (line, size), method, flags in [*cases, (large, "eakf", limit)]:
            time, memory = timed(line, "--method", method, *flags)
            way = "in blocks" if flags else "in memory"
            rows.append([size / 1e9, method, way, time, time / size * 1e9, memory])
        text = table(["GB", "", "", "seconds", "for each GB", "peak memory, GB"], rows)
        with contextlib.suppress(ImportError):
            pairs = zip(("columns", "levels too"), *_on_a_cluster(tiny[0], small[0]))
            text += (
                "\nThe smaller state on a `distributed` cluster on loopback. The command's own "
                "part, from its start to\nthe feedback, is included.\n\n"
            ) + table(
                ["localized by", "one worker, s", "two, s", "speed-up"],
                [[name, one, two, one / two] for name, one, two in pairs],
            )
    return text
