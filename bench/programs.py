"""What fastda adds to a model that is a program, and what the options of operations cost."""

import itertools
import json
import logging
import re
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas
from large import peak_memory
from tables import table
from timing import process, seconds
from whole_command import Case, write_case

import fastda

_CASES = (  # each with its limit on memory
    (Case("netCDF 4", 0.005, rounds=5), None),
    (Case("netCDF 4", 0.05, 10, rounds=5), None),
    (Case("netCDF 3", 0.5, rounds=3), None),
    (Case("netCDF 4", 0.5, rounds=3), None),
    (Case("netCDF 4", 0.5, rounds=3), "500MB"),
    (Case("netCDF 4", 5), "500MB"),
)
_ROWS = 15_000  # at most, in a cycle


def _in_turns(calls, rounds=5):
    for call in calls:
        call()
    return list(map(statistics.median, zip(*([seconds(c) for c in calls] for _ in range(rounds)))))


def _cycles(folder, halfwidth, memory, rounds):
    """In a process of its own, which prints the times and its peak."""
    folder, method = Path(folder), fastda.LETKF(halfwidth=halfwidth)
    paths, new, ends = sorted(folder.glob("m*.nc")), folder / "new", []
    model = fastda.ExternalModel(["mv", "{input}", "{output}"], directory=folder / "work")

    class Ends(logging.Handler):
        def emit(self, record):
            if re.match(r"cycle \d+ has", record.getMessage()):
                ends.append(time.perf_counter())

    def analyse():
        shutil.rmtree(new, ignore_errors=True)
        return seconds(
            lambda: fastda.analyze_files(method, paths, folder / "one.csv", new, memory=memory)
        )

    def cycle(**options):
        """From the start of one cycle to that of the next, so with its checkpoint."""
        ends.clear()
        fastda.assimilate_files(
            model, method, paths, folder / "all.csv", cycles=rounds + 1, memory=memory, **options
        )
        return float(np.median(np.diff(ends)))

    logging.getLogger("fastda").setLevel(logging.INFO)
    logging.getLogger("fastda").addHandler(Ends())
    before = [analyse() for _ in range(rounds)]
    cycles = cycle(), cycle(out=folder / "run")
    single = statistics.median(before + [analyse() for _ in range(rounds)])
    print(json.dumps([single, *(own / single for own in cycles), peak_memory() / 1e9]))


def a_program(folder, cases=_CASES):
    """A model that is a program

    One cycle on that ocean, with a program that only renames its input, over one analysis of the
    same files. A stored run also writes a checkpoint, the mean and the spread.
    """
    found = []
    for case, memory in cases:
        with tempfile.TemporaryDirectory() as scratch:
            _, halfwidth = write_case(own := Path(scratch), case)
            rows = pandas.read_csv(own / "sparse.csv")[:_ROWS]
            rows.to_csv(own / "one.csv", index=False)
            cycles = [rows.assign(step=n + 1) for n in range(case.rounds + 1)]
            pandas.concat(cycles).to_csv(own / "all.csv", index=False)
            code = f"import programs; programs._cycles(*{scratch, halfwidth, memory, case.rounds})"
            figures = json.loads(process("-c", code, cwd=Path(__file__).parent))
        found.append([case.kind, case.gigabytes, case.members, memory or "", *figures])
        print(found[-1], file=sys.stderr, flush=True)
    names = "one analysis, s", "a cycle over that", "stored", "peak, GB"
    return table(["", "GB", "K", "`memory`", *names], found)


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
