"""The first analysis on a machine, beside that of an earlier release."""

import os
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from tables import table
from timing import process, seconds
from whole_command import Case, write_case

_RELEASE, _ROUNDS, _ROOT = "8351330", 3, Path(__file__).parents[1]


def _first_and_second(source, folder, flags):
    """Seconds on one core, from a process with no compiled kernel and from the next."""
    core, paths = {min(os.sched_getaffinity(0))}, f"{source}{os.pathsep}{source / 'kernels'}"
    own = {name: value for name, value in os.environ.items() if "BYTECODE" not in name}
    with tempfile.TemporaryDirectory() as cache:
        own |= {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": paths}
        options = {"env": own, "cwd": folder, "preexec_fn": lambda: os.sched_setaffinity(0, core)}

        def run():
            shutil.rmtree(folder / "new", ignore_errors=True)
            line = "-m", "fastda", "assimilate", "--analysis", "new", "--quiet", *flags
            return seconds(lambda: process(*line, **options))

        return run(), run()


def cold_start(folder):
    """Compilation

    `fastda assimilate` on 2 MB of that ocean, with no compiled kernel and then again. Each time is
    the median of three runs, which alternate with those of release 8351330.
    """
    with tempfile.TemporaryDirectory() as scratch:
        work, rows = Path(scratch), []
        archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            return "The release is not in this clone.\n"
        (release := work / "release").mkdir()
        subprocess.run(["tar", "x"], cwd=release, input=archive.stdout, check=True)
        paths, halfwidth = write_case(work, Case("netCDF 4", 0.002))
        filters = {
            "fixed": f"--halfwidth {halfwidth}",
            "recommended": "--halfwidth auto --vertical-halfwidth auto --inflation adaptive "
            "--inflation-state new/learnt.npz",
        }
        for name, flags in filters.items():
            line = "--ensemble", *paths, "--observations", "dense.csv", *flags.split()
            times = [
                [time for own in (_ROOT, release) for time in _first_and_second(own, work, line)]
                for _ in range(_ROUNDS)
            ]
            cold, warm, cold_then, warm_then = map(statistics.median, zip(*times))
            rows.append([name, cold, cold / cold_then, warm, warm / warm_then])
    beside = "over the release's"
    return table(["LETKF", "first, s", beside, "later, s", beside], rows)
