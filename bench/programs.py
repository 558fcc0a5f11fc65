"""What fastda adds to a model that is a program, and what the options of operations cost."""

import functools
import itertools
import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas
from tables import table
from timing import seconds
from whole_command import Case, write_case

import fastda

_CASES = (
    Case("netCDF 4", 0.005),
    Case("netCDF 4", 0.05, 10),
    Case("netCDF 4", 0.3),
    Case("netCDF 3", 0.3),
)


def _in_turns(calls, rounds=5):
    for call in calls:
        call()
    return list(map(statistics.median, zip(*([seconds(c) for c in calls] for _ in range(rounds)))))


def _cycle(method, paths, rows, out):
    """The time of four more cycles, over four. Moving a file is no work."""
    model = fastda.ExternalModel(["mv", "{input}", "{output}"], workers=1)
    options = {"out": out, "overwrite": True} if out else {}
    short, long = (
        seconds(
            functools.partial(
                fastda.assimilate_files, model, method, paths, rows, cycles=count, **options
            )
        )
        for count in (1, 5)
    )
    return (long - short) / 4


def a_program(folder):
    """A model that is a program

    A cycle of `assimilate_files` on the ocean above with the sparse table, in which the program
    only renames its input. It is beside one `analyze_files` of the same files in the same process.
    A stored run also writes a checkpoint, the mean and the spread in each cycle.
    """
    found = []
    for case in _CASES:
        with tempfile.TemporaryDirectory() as scratch:
            paths, halfwidth = write_case(own := Path(scratch), case)
            method, rows = fastda.LETKF(halfwidth=halfwidth), pandas.read_csv(own / "sparse.csv")
            pandas.concat(rows.assign(step=n) for n in range(1, 6)).to_csv(
                own / "t.csv", index=False
            )

            def analyse(own=own, method=method, paths=paths):
                shutil.rmtree(own / "new", ignore_errors=True)
                return fastda.analyze_files(method, paths, own / "sparse.csv", own / "new")

            if not found:  # to compile
                _cycle(method, paths, own / "t.csv", own / "run")
            [single] = _in_turns([analyse], 3)
            cycles = [_cycle(method, paths, own / "t.csv", out) for out in (None, own / "run")]
        found.append(
            [case.kind, case.gigabytes, case.members, single, *(c / single for c in cycles)]
        )
    return table(["", "GB", "K", "one analysis, s", "a cycle over that", "stored"], found)


def options_of_operations(folder):
    """Static members, and the options of operations

    The time of one `analyze` over that of the plain LETKF with 40 members, with c=4 and every fifth
    point observed. EnOI has 40 static members, and the hybrid 8 members and 32 static ones.
    """
    rng, found = np.random.default_rng(0), []
    for points, layers in [((128,), 1), *itertools.product([(96, 96)], (1, 30))]:
        grid = fastda.Grid(points, variables=layers)
        members = rng.standard_normal((41, grid.size))
        indices = np.arange(0, grid.size // layers, 5)
        seen = fastda.Observations(rng.standard_normal(len(indices)), indices=indices, std=0.5)

        def call(count, static=None, influence=False, seen=seen, grid=grid, own=members, **options):
            method = fastda.LETKF(halfwidth=4, **options)
            more = {"report": {}, "influence": True} if influence else {}
            fixed = None if static is None else own[-static:]
            return lambda: [
                method.analyze(own[:count], seen, grid=grid, static=fixed, **more)
                for _ in range(1 + 20_000 // grid.size)
            ]

        calls = call(40), call(1, 40), call(8, 32), call(40, k_factor=2)
        calls += (
            call(40, perturbation_relaxation=0.5),
            call(41, control=True),
            call(40, influence=True),
        )
        plain, *others = _in_turns(calls, 9)
        found.append([" x ".join(map(str, points)), layers, *(own / plain for own in others)])
    names = "EnOI", "hybrid", "`k_factor`", "`perturbation_relaxation`", "`control`", "`influence`"
    return table(["grid", "values a point", *names], found)
