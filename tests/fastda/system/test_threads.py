"""Threads and child processes."""

import multiprocessing
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import fastda
from fastda._system import cache, threads
from helpers import FILTERS, PAPER_FILTER, problem, same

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


def test_the_cache_evicts_while_other_threads_use_it(monkeypatch):
    class Colliding:
        """Like two kinds of filter with the same options. Comparing lets another thread run."""

        def __hash__(self):
            return 0

        def __eq__(self, other):
            time.sleep(0)
            return self is other

    def use(_):
        keys = [Colliding() for _ in range(3)]
        for key in keys * 20:
            cache.take(key)
            cache.keep(key, object(), 0)

    monkeypatch.setattr(cache, "_idle", {})
    monkeypatch.setattr(cache, "MOST_ENTRIES", 8)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(use, range(8)))
    assert len(cache._idle) <= 8


@pytest.mark.slow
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
        members = 20 if isinstance(method, fastda.EnKF) else 40  # it solves once for each member
        assert (
            fastda.twin_experiment(fastda.Lorenz96(), method, members=members, cycles=3).cycles == 3
        )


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
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
@pytest.mark.slow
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
