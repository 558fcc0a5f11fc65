"""What a run costs does not grow with the cycles behind it, or with those before a far row."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas
import pytest

import fastda
import restarts

METHOD = fastda.LETKF(halfwidth="200 km")


def test_a_checkpoint_is_as_large_late_as_early(cli):
    rows, sizes = restarts.table(12, rows=400), []

    def measure(*given):
        sizes.append(max(own.stat().st_size for own in Path("run/checkpoints").glob("*.npz")))

    given = restarts.function, METHOD, restarts.ocean(), rows
    fastda.assimilate(*given, out="run", checkpoint_every=1, window=2, report={}, callback=measure)
    assert sizes[-1] < sizes[2] + 200


def test_a_far_row_costs_nothing():
    start, rows = np.datetime64("2020-01-01", "s"), restarts.table(2)
    times = start + rows.pop("step").to_numpy().astype("m8[s]")
    times[-1] = np.datetime64("2220-01-01")
    given = restarts.function, METHOD, restarts.ocean(), rows.assign(time=times)
    options = {"dt": "1s", "start": "2020-01-01", "analyze_every": 1, "cycles": 2}
    fastda.assimilate(*given, **options)
    tracemalloc.start()
    result = fastda.assimilate(*given, **options)
    assert (tracemalloc.get_traced_memory()[1] < 1e7, tracemalloc.stop()) == (True, None)
    assert (result.used.sum(), result.after_end) == (15, 1)


@pytest.mark.parametrize("order", ["after", "before"])
def test_a_table_may_grow_between_resumes(cli, order):
    rows, paths = restarts.table(3), restarts.write(restarts.ocean())
    old, new = rows[rows.step < 3], rows[rows.step == 3]
    old.to_csv("t.csv", index=False)
    given = restarts.function, METHOD, paths, "t.csv"
    fastda.assimilate_files(*given, out="run", feedback="f.csv")
    pandas.concat([old, new] if order == "after" else [new, old]).to_csv("t.csv", index=False)
    fastda.resume_files("run", cycles=3, model=restarts.function)
    fastda.assimilate_files(*given, feedback="whole.csv")
    assert Path("f.csv").read_text() == Path("whole.csv").read_text()
