"""Real processes, killed for real."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray

import fastda

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX signals")
METHODS = [
    fastda.ETKF(halfwidth=4, inflation=1.15, smoothing=0.35, additive_inflation=1e-4),
    fastda.LETKF(halfwidth=4, inflation=fastda.AdaptiveInflation()),
    fastda.EAKF(halfwidth=4, relaxation=0.3, rotate=True),
    fastda.EnKF(halfwidth=4, inflation=1.2),
    fastda.IterativeEAKF(),
]


def last_cycle(directory):
    return max((int(path.stem) for path in directory.glob("checkpoints/*.npz")), default=0)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.slow
def test_twenty_kills_change_no_bit(tmp_path, rng, method):
    options = {"members": 10, "scores": True, "save": ("ensemble", "truth"), "save_every": 7}
    model, killed = fastda.Lorenz96(40), tmp_path / "killed"
    # Frequent checkpoints, so that many of the kills land in the middle of a write.
    fastda.twin_experiment(model, method, cycles=1, out=killed, checkpoint_every=20, **options)
    for _ in range(20):
        reached = last_cycle(killed)
        if (child := os.fork()) == 0:
            try:
                fastda.resume(killed, cycles=10**9)
            finally:
                os._exit(1)
        try:
            if rng.random() < 0.7:  # or else it dies while it is resuming
                wait_for(lambda reached=reached: last_cycle(killed) > reached)
            time.sleep(rng.uniform(0, 0.03))
        finally:
            os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
    cycles = last_cycle(killed) + 50
    resumed = fastda.resume(killed, cycles=cycles)
    whole = fastda.twin_experiment(model, method, cycles=cycles, out=tmp_path / "whole", **options)
    xarray.testing.assert_equal(fastda.open_run(killed), fastda.open_run(tmp_path / "whole"))
    assert np.array_equal(resumed.ensemble, whole.ensemble)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_and_exits(tmp_path, number):
    flags = "--cycles 1000000000 --checkpoint-every 1000000000 --save none --out"
    # A shell starts a job in the background with SIGINT ignored, and children inherit that.
    code = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code += "; from fastda._cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "run", "--size=8", *flags.split(), tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: last_cycle(tmp_path))  # a full segment, so the cycles are under way
            reached = last_cycle(tmp_path)
            process.send_signal(number)
            assert "fastda resume" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert fastda.open_run(tmp_path).sizes["cycle"] == last_cycle(tmp_path) > reached
