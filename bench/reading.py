"""Users' files."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas
from tables import table
from timing import process, race

import fastda

_ROWS = 2_000_000
_PEAK = """
import sys, fastda
from large import peak_memory
fastda.read_observations(sys.argv[1], fastda.Grid((100, 100)), dt=0.05)
print(peak_memory())
"""


def reading(folder):
    """Reading a table

    `read_observations` of 2 million rows in random order, which it checks and sorts into 200 times,
    beside `pandas.read_csv`. Both may use all cores. Memory is the peak of the whole process.
    """
    rng, rows = np.random.default_rng(0), []
    fastda.set_threads(None)
    shared = {
        "time": rng.integers(1, 201, _ROWS) / 20,
        "value": rng.standard_normal(_ROWS),
        "std": 0.5,
    }
    positions = pandas.DataFrame(shared | {axis: 99 * rng.random(_ROWS) for axis in "yx"})
    tables = {
        "indices, 4 decimals": pandas.DataFrame(shared)
        .assign(index=rng.integers(10**4, size=_ROWS))
        .round(4),
        "positions, 4 decimals": positions.round(4),
        "positions, all digits": positions,
    }
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "observations.csv")
        for name, frame in tables.items():
            frame.to_csv(path, index=False)
            ours = functools.partial(
                fastda.read_observations, path, fastda.Grid((100, 100)), dt=0.05
            )
            own, theirs = race([ours, functools.partial(pandas.read_csv, path)], 0)
            peak = int(process("-c", _PEAK, path, cwd=Path(__file__).parent))
            rows.append([name, own, own / theirs, peak / 1e6])
    return table(["", "seconds", "over pandas", "MB"], rows)
