"""Threads, child processes, imports and installs."""

import multiprocessing
import os
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import fastda
from fastda._system import threads
from helpers import FILTERS, PAPER_FILTER, ROOT, problem, python, same

METHODS = [kind(halfwidth=5, inflation=1.1, smoothing=0.3, rotate=True) for kind in FILTERS]


def calls(size):
    ensemble, observations = problem(np.random.default_rng(size), 20, size)
    models = fastda.Lorenz96(size), fastda.KuramotoSivashinsky(size, length=size / 2, dt=0.01)
    analyses = [(method.analyze, (ensemble, observations), {"seed": 1}) for method in METHODS]
    return analyses + [(model.advance, (ensemble, 3), {}) for model in models]


def call(job):
    return job[0](*job[1], **job[2])


def test_eight_threads_at_once():
    jobs = [job for size in (64, 127, 128, 9000) for job in calls(size)]
    with ThreadPoolExecutor(8) as pool:
        for result, wanted in zip(pool.map(call, jobs * 8), list(map(call, jobs)) * 8):
            same(result, wanted)


@pytest.mark.parametrize("size", [3000, 40_000, 40_009])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, size):
    monkeypatch.setattr(threads, "available_cpus", lambda: 3)

    def iterative():
        return fastda.assimilate(
            fastda.Lorenz96(size), fastda.IterativeEAKF(), *first, steps=2
        ).ensemble

    jobs = [*calls(size), (iterative, (), {})]
    first = jobs[0][1][0], [jobs[0][1][1]]
    fastda.set_threads(1)
    serial = list(map(call, jobs))
    for count in (2, 3):
        fastda.set_threads(count)
        for job, wanted in zip(jobs, serial):
            same(call(job), wanted)
    assert threads._pool[0] == 2


def test_small_problems_stay_on_one_thread(monkeypatch):
    monkeypatch.setattr(threads, "_helpers", pytest.fail)
    for method in (PAPER_FILTER, *METHODS[1:], fastda.IterativeEAKF()):
        assert fastda.twin_experiment(fastda.Lorenz96(), method, members=40, cycles=3).cycles == 3


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_thread_count_respects_the_cpus_given(monkeypatch):
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cpus)])
    try:
        fastda.set_threads(8)
        assert fastda.get_threads() == 1
    finally:
        os.sched_setaffinity(0, cpus)
    fastda.set_threads(None)
    monkeypatch.setenv("FASTDA_THREADS", "1")
    assert fastda.get_threads() == 1
    monkeypatch.setenv("FASTDA_THREADS", "many")
    with pytest.raises(ValueError, match="FASTDA_THREADS"):
        fastda.get_threads()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
def test_child_processes_after_use_in_the_parent(start):
    jobs = calls(64) + calls(40_000)
    serial = list(map(call, jobs))
    with multiprocessing.get_context(start).Pool(2) as pool:
        pending = [pool.apply_async(*job) for job in jobs]
        for result, wanted in zip(pending, serial):
            same(result.get(200), wanted)


def test_models_and_methods_pickle():
    smoothing = fastda.SpectrumSmoothing(kernel=[1, 4, 1])
    for thing in (fastda.IterativeEAKF(smoothing=smoothing), fastda.Grid((2, 3)), *METHODS):
        assert pickle.loads(pickle.dumps(thing)) == thing
    model = fastda.RK4Model(numba.njit(lambda x: -x), 3, dt=0.1)
    wanted = model.advance(np.ones(3))
    same(pickle.loads(pickle.dumps(model)).advance(np.ones(3)), wanted)


def test_import_loads_little_and_changes_nothing():
    code = """
import os, random, signal, sys, warnings, numpy as np
def state():
    seeds = random.getstate(), np.random.get_state()[1].tolist()
    return seeds, list(warnings.filters), dict(os.environ), np.geterr(), signal.getsignal(2)
before = state()
import fastda
assert state() == before
print(*{name.partition(".")[0] for name in sys.modules})
"""
    heavy = "matplotlib pandas xarray netCDF4 h5py dask distributed loky dapper tqdm threadpoolctl"
    assert not set(python("-c", code).stdout.split()) & set(heavy.split())


def test_nothing_is_public_by_accident():
    assert {name for name in dir(fastda) if not name.startswith("_")} - {"dapper"} == (
        set(fastda.__all__) - {"__version__"}
    )


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files where the directories would go make them unwritable even for root."""
    for package in (ROOT / "fastda", ROOT / "kernels" / "fastda_kernels"):
        shutil.copytree(
            package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__")
        )
    (tmp_path / "fastda_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = "import fastda; print(fastda.__file__, fastda.Lorenz96(4).advance([8] * 4))"
    printed = python("-B", "-c", code, cwd=tmp_path, env=homes).stdout
    assert printed == f"{tmp_path / 'fastda' / '__init__.py'} [8. 8. 8. 8.]\n"
    assert not list(tmp_path.rglob("*.nbi"))


def test_imports_run_one_way():
    layers = ["_models", "_filters", "_runs", "_studies", "_cli"]
    for path in (ROOT / "fastda").rglob("*.py"):
        place = path.relative_to(ROOT / "fastda").parts[0]
        if place not in ("__init__.py", "__main__.py", "dapper.py", "_dapper"):
            above = layers[layers.index(place) + 1 :] if place in layers else layers
            assert not set(re.findall(r"from \.+(\w+)", path.read_text())) & set(above), path
    for path in (ROOT / "kernels").rglob("*.py"):
        assert not re.search(r"(from|import) fastda\b", path.read_text()), path
