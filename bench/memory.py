"""What each filter says that it needs of memory, beside what it takes."""

import logging
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas
from large import peak_memory
from tables import table
from timing import process
from whole_command import Case, write_case

import fastda
from fastda._cycling import footprint

_ADAPTIVE = fastda.AdaptiveInflation()
_ROWS, _RING, _LEVELS = 3000, 400_000, "500 m"
_FILTERS = {
    "LETKF": lambda c, v: fastda.LETKF(halfwidth=c),
    "LETKF, levels, stride 2": lambda c, v: fastda.LETKF(halfwidth=c, stride=2, **v),
    "LETKF, recommended": lambda c, v: fastda.LETKF(
        halfwidth="auto", inflation=_ADAPTIVE, **dict.fromkeys(v, "auto")
    ),
    "EAKF, levels": lambda c, v: fastda.EAKF(halfwidth=c, **v),
    "LETKF, recommended, rotation": lambda c, v: fastda.LETKF(
        halfwidth="auto", inflation=_ADAPTIVE, rotate=True, **dict.fromkeys(v, "auto")
    ),
    "EAKF, control": lambda c, v: fastda.EAKF(halfwidth=c, control=True, relaxation=0.5),
    "ETKF": lambda c, v: fastda.ETKF(halfwidth=c),
    "EnKF, levels": lambda c, v: fastda.EnKF(halfwidth=c, **v),
    "rank histogram": lambda c, v: fastda.RankHistogramFilter(halfwidth=c, inflation=_ADAPTIVE),
    "rank histogram, levels": lambda c, v: fastda.RankHistogramFilter(halfwidth=c, **v),
    "`IterativeEAKF()`": lambda c, v: fastda.IterativeEAKF(),
}


def _on_files(name, folder, halfwidth):
    """The most that it said, in bytes."""
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.extend(re.findall(r"up to (\S+) GB", record.getMessage()))
    logging.getLogger("fastda").addHandler(handler)
    logging.getLogger("fastda").setLevel(logging.INFO)
    method, folder = _FILTERS[name](halfwidth, {"vertical_halfwidth": _LEVELS}), Path(folder)
    shutil.rmtree(folder / "new", ignore_errors=True)
    given = method, sorted(folder.glob("m*.nc")), folder / "t.csv"
    if isinstance(method, fastda.IterativeEAKF):
        program = fastda.ExternalModel(["mv", "{input}", "{output}"], directory=folder / "work")
        fastda.assimilate_files(program, *given, steps=1, analysis=folder / "new")
    else:
        state = folder / "new/learnt.npz" if method.inflation == _ADAPTIVE else None
        fastda.analyze_files(*given, analysis=folder / "new", inflation_state=state, seed=0)
    return 1e9 * max(map(float, said))


def _on_a_ring(name):
    """The same, beyond what the process held before."""
    said, require, method = [], footprint.memory.require, _FILTERS[name](7.0, {})
    options = {"members": 20, "obs_every": 2, "cycles": 3, "seed": 0}
    fastda.twin_experiment(fastda.Lorenz96(400), method, **options)
    footprint.memory.require = lambda size, what, *more: (
        said.append(size * what.startswith("a run")) or require(size, what, *more)
    )
    before = peak_memory()
    fastda.twin_experiment(fastda.Lorenz96(_RING), method, **options)
    return before + max(said)


def bounds_on_memory(folder, gigabytes=0.1):
    """What a filter says that it needs

    The peak of the whole process, and the bound that was given before the work began, in GB. The
    files are 0.1 GB of that ocean, with 40 members, 3,000 observations and no limit on memory.
    The ring is a twin of 400,000 variables with 20 members, and every second variable observed.
    """
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        _, halfwidth = write_case(Path(scratch), Case("netCDF 4", gigabytes))
        pandas.read_csv(f"{scratch}/dense.csv")[:_ROWS].to_csv(f"{scratch}/t.csv", index=False)
        for name in _FILTERS:
            each = (process(__file__, name, *own).split() for own in ((scratch, halfwidth), ()))
            rows.append([name, *(float(size) / 1e9 for own in each for size in own)])
            print(rows[-1], file=sys.stderr, flush=True)
    return table(["", "files: peak", "bound", "ring: peak", "bound"], rows)


if __name__ == "__main__":
    bound = (_on_files if sys.argv[2:] else _on_a_ring)(*sys.argv[1:])
    print(peak_memory(), bound)
