"""Large states, long runs, and more than one core."""

import functools
import json
import os
import tempfile

import cases
import numpy as np
from tables import table
from timing import process, race, seconds

import fastda

_MILLION = """
import json, sys, fastda, cases
from large import peak_memory
fastda.set_threads(1)
name, size, cycles = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
cases.twin(name, 2, 2000, obs_every=2)()  # loads the kernels
result = cases.twin(name, cycles, size, obs_every=2)()
print(json.dumps([result.seconds / cycles / size, peak_memory()]))
"""
_LONG = """
import json, sys, fastda, cases
from large import peak_memory
cases.twin("etkf", 100_000, out=sys.argv[1])()
tenth = peak_memory()
fastda.resume(sys.argv[1], cycles=1_000_000)
print(json.dumps([tenth, peak_memory()]))
"""
_HERE = os.path.dirname(os.path.abspath(__file__))


def peak_memory():
    """In bytes. Linux's own figure, because getrusage counts the parent's peak too."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))


def grids(folder):
    """A two-dimensional grid, and networks that change

    One analysis with K=20, making the `Observations` included; on the grid 10% observed and c=4,
    on the ring 50% and c=7. Either the same points are observed each time, or new ones.
    """
    rng, rows = np.random.default_rng(0), []
    for grid, share, halfwidth in [(fastda.Grid((256, 256)), 0.1, 4), (fastda.Grid(128), 0.5, 7)]:
        ensemble, count = rng.standard_normal((20, *grid.shape)), int(share * grid.size)
        networks = [rng.choice(grid.size, count, replace=False) for _ in range(2)]
        values = rng.standard_normal(count)

        def analyze_twice(method, pair, ensemble=ensemble, values=values, grid=grid):
            for indices in pair:
                method.analyze(
                    ensemble, fastda.Observations(values, indices=indices, std=1), grid=grid
                )

        for kind in (fastda.LETKF, fastda.EAKF, fastda.ETKF):
            pairs = networks[:1] * 2, networks
            calls = [functools.partial(analyze_twice, kind(halfwidth=halfwidth), p) for p in pairs]
            fixed, changing = race(calls, 1)
            shape = " x ".join(map(str, grid.points))
            rows.append([shape, kind.__name__, fixed * 500, changing / fixed])
    return table(["grid", "filter", "fixed network, ms", "changing over fixed"], rows)


def million_variables(folder):
    """A million variables

    The first 10 cycles of a twin, with K=20 and every 2nd variable observed, each in a new process.
    Memory is the peak of the whole process, in ensembles of 160 MB.
    """
    rows = []
    for name, title in cases.TITLES.items():
        process("-c", _MILLION, name, 100_000, 1, cwd=_HERE)  # compiles, in a process of its own
        pairs = [
            [
                json.loads(process("-c", _MILLION, name, size, 10, cwd=_HERE))
                for size in (10**4, 10**6)
            ]
            for _ in range(3)
        ]
        small, large = np.median(pairs, axis=0)
        rows.append([title, small[0] * 1e9, large[0] * 1e9, large[0] / small[0], large[1] / 160e6])
    return table(["", "ns a variable, N=10,000", "N=1,000,000", "ratio", "peak memory"], rows)


def two_cores(folder):
    """Two cores

    The speed-up by threads at N=1,000,000 and K=20, and by processes on the paper's search.
    """
    if len(os.sched_getaffinity(0)) < 2:
        return "This machine has one core.\n"
    size, rng = 1_000_000, np.random.default_rng(0)
    ensemble = 3 * rng.standard_normal(size) + 0.3 * rng.standard_normal((20, size))
    observed = fastda.Observations(ensemble[0, ::2], indices=np.arange(0, size, 2), std=cases.STD)
    model, out = fastda.Lorenz96(size), np.empty_like(ensemble)

    jobs = {
        "advance": functools.partial(model.advance, ensemble, cases.STEPS, out=out),
        "smooth_spectrum": functools.partial(fastda.smooth_spectrum, ensemble, 0.3, out=out),
        **{
            f"{type(method).__name__} analysis": functools.partial(
                method.analyze, ensemble, observed, out=out
            )
            for method in cases.FILTERS.values()
        },
    }

    def on(threads, job):
        fastda.set_threads(threads)
        job()

    rows = []
    for name, job in jobs.items():
        one, two = race([functools.partial(on, threads, job) for threads in (1, 2)], 2)
        rows.append([name, one, two, one / two])
    fastda.set_threads(1)
    search = functools.partial(
        fastda.tune, fastda.Lorenz96(), fastda.ETKF(), obs_every=2, members=20
    )
    one, two = (seconds(functools.partial(search, workers=count)) for count in (1, 2))
    return table(["", "one, s", "two, s", "speed-up"], [*rows, ["tune", one, two, one / two]])


def million_cycles(folder):
    """A million cycles

    The smoothed ETKF at N=128, K=20, stored with the default options. Storage's share of the time
    compares shorter runs, of 40,000 cycles, which take turns with the same runs kept in memory;
    it is good to about five points, and so can come out negative.
    """
    with tempfile.TemporaryDirectory() as scratch:
        tenth, whole = json.loads(process("-c", _LONG, f"{scratch}/run", cwd=_HERE))
        files = [os.path.join(root, name) for root, _, names in os.walk(scratch) for name in names]
        megabytes = sum(map(os.path.getsize, files)) / 1e6
        outputs = {}, {"out": f"{scratch}/short", "overwrite": True}
        plain, stored = race([cases.twin("etkf", 40_000, **output) for output in outputs], 0, 9)
    row = [f"{whole / tenth - 1:.1%}", megabytes, f"{1 - plain / stored:.1%}"]
    return table(["memory growth after the first tenth", "MB on disk", "storage's share"], [row])


def commands(folder):
    """Whole commands

    From the shell, on all cores. The first run starts with no compiled kernel.
    """
    with tempfile.TemporaryDirectory() as scratch:
        run = functools.partial(
            process, "-m", "fastda", env=os.environ | {"NUMBA_CACHE_DIR": scratch}
        )
        rows = [
            [f"`fastda run`, {which}", seconds(lambda: run("run"))] for which in ("first", "later")
        ]
        rows.append(["`fastda reproduce`", seconds(lambda: run("reproduce", "--out", scratch))])
    return table(["", "seconds"], rows)
