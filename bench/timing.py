"""Fair timing on a machine whose speed drifts."""

import contextlib
import statistics
import subprocess
import sys
import time

import threadpoolctl

import fastda


@contextlib.contextmanager
def one_thread():
    fastda.set_threads(1)
    try:
        with threadpoolctl.threadpool_limits(1):
            yield
    finally:
        fastda.set_threads(None)


def seconds(function, calls=1):
    started = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - started) / calls


def race(functions, duration=2.0, fewest=5):
    """The median seconds of a call of each. They take turns, so that drift hits all alike."""
    for function in functions:
        function()
    calls = [max(1, int(0.005 / seconds(function))) for function in functions]
    rounds, end = [], time.perf_counter() + duration
    while len(rounds) < fewest or time.perf_counter() < end:
        rounds.append([])
        for function, count in zip(functions, calls):
            if count > 1:  # so that a short call does not pay for the state that the last one left
                seconds(function, count)
            rounds[-1].append(seconds(function, count))
    return [statistics.median(times) for times in zip(*rounds)]


def process(*arguments, **options):
    """Run Python afresh, and return what it printed."""
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout
