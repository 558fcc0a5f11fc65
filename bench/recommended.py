"""The filter that the manual recommends, beside a fixed one, from files to files."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas
from tables import table
from timing import process, seconds
from whole_command import Case, write_case

_CASES = (0.05, None), (0.58, None), (0.58, "500MB"), (5, "500MB")  # in GB, with its limit
_ROWS = 15_000
_AUTOMATIC = "--halfwidth", "auto", "--vertical-halfwidth", "auto", "--inflation", "adaptive"
_LEARNING = "--obs-errors", "auto", "--obs-bias", "auto", "--buddy-check"
_COMMAND = """
import sys
from fastda._cli.main import main
from large import peak_memory
assert not main(sys.argv[1:])
print(peak_memory())
"""


def _run(out, *flags):
    """The seconds of a whole process on one core, its peak in GB, and its report."""
    shutil.rmtree(out, ignore_errors=True)
    os.sync()
    core, printed = {min(os.sched_getaffinity(0))}, []
    line = "-c", _COMMAND, "assimilate", "--analysis", out, "--json", "--quiet", *flags
    options = {"cwd": Path(__file__).parent, "preexec_fn": lambda: os.sched_setaffinity(0, core)}
    took = seconds(lambda: printed.extend(process(*line, **options).splitlines()))
    return took, int(printed.pop()) / 1e9, json.loads("".join(printed))


def _write(folder, gigabytes):
    """Returns what `_run` needs for them."""
    paths, _ = write_case(folder, Case("netCDF 4", gigabytes))
    pandas.read_csv(folder / "dense.csv")[:_ROWS].to_csv(folder / "t.csv", index=False)
    return folder / "new", "--ensemble", *paths, "--observations", folder / "t.csv"


def _measure(folder, gigabytes, memory):
    line = *_write(folder, gigabytes), *(("--memory", memory) if memory else ())
    state = "--inflation-state", folder / "learnt.npz"
    first, later = (_run(*line, *_AUTOMATIC, *state) for _ in range(2))
    chosen = later[2]["halfwidth"], later[2]["vertical_halfwidth"]
    fixed = _run(*line, "--halfwidth", chosen[0], "--vertical-halfwidth", chosen[1])[0]
    return [", ".join(chosen), fixed, first[0] / fixed, later[0] / fixed, max(first[1], later[1])]


def recommended_filter(folder, cases=_CASES):
    """The recommended filter on large files

    That ocean has 40 members and up to 15,000 observations here. The first and second analyses with
    automatic half-widths and adaptive inflation are timed over an LETKF that is given the chosen
    half-widths. These are single runs.
    """
    with tempfile.TemporaryDirectory() as scratch:  # to compile
        _measure(Path(scratch), 0.002, None)
    rows = []
    for gigabytes, memory in cases:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append([gigabytes, memory or "", *_measure(Path(scratch), gigabytes, memory)])
        print(rows[-1], file=sys.stderr, flush=True)
    return table(["GB", "`memory`", "chosen", "fixed, s", "first", "second", "peak, GB"], rows)


def learning_of_observations(folder, gigabytes=0.58):
    """What learning the observations costs

    The recommended filter on the same files, with `--obs-errors auto --obs-bias auto --buddy-check`
    over that without them: a first analysis and a second. These are single runs, and the two may
    choose different half-widths.
    """
    with tempfile.TemporaryDirectory() as scratch:  # to compile
        _two_analyses(Path(scratch), *_write(Path(scratch), 0.002), *_AUTOMATIC, *_LEARNING)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        given = _write(Path(scratch), gigabytes)
        for memory in None, "500MB":
            line = *given, *_AUTOMATIC, *(("--memory", memory) if memory else ())
            each = (_two_analyses(Path(scratch), *line, *flags) for flags in ((), _LEARNING))
            plain, learning = np.array(list(each))
            rows.append(
                [
                    memory or "",
                    *(learning / plain)[:, 0],
                    *(own[:, 1].max() for own in (plain, learning)),
                ]
            )
    return table(["`memory`", "first", "second", "peak without, GB", "with"], rows)


def _two_analyses(folder, *line):
    """The seconds and the peak of each."""
    (state := folder / "learnt.npz").unlink(missing_ok=True)
    return [_run(*line, "--inflation-state", state)[:2] for _ in range(2)]
