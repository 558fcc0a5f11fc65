"""The rules of the libraries that we share a process with."""

import concurrent.futures
import os
import pickle
import signal
import threading

import numpy as np
import pytest
import xarray

import fastda
from helpers import python, same

RUN = fastda.LETKF(), np.eye(5, 16), [fastda.Observations([1.0, 2.0], indices=[0, 3], std=1)] * 60


def test_an_opened_run_behaves_as_any_dataset(tmp_path):
    fastda.assimilate(lambda e, steps: e, *RUN, steps=1, out=tmp_path)
    with fastda.open_run(tmp_path) as run:
        copy, sent = run.copy(deep=True), pickle.loads(pickle.dumps(run))
        run.spread[:2] = np.nan
        run["state_mean"] += 1
    assert run.spread.isnull().sum() == 2
    for untouched in (copy, sent):
        xarray.testing.assert_identical(untouched, fastda.open_run(tmp_path))


@pytest.mark.slow
def test_reading_beside_xarrays_threads(tmp_path):
    pytest.importorskip("dask")
    fastda.assimilate(
        lambda e, steps: e + 0.01, *RUN, steps=1, out=tmp_path / "run", checkpoint_every=10
    )
    code = """
import dask, fastda
with dask.config.set(scheduler="threads", num_workers=4):
    for _ in range(4):
        fastda.open_run("run").chunk({"saved_cycle": 2}).to_netcdf("all.nc")
"""
    python("-c", code, cwd=tmp_path)
    same(
        xarray.load_dataset(tmp_path / "all.nc").state_mean.values,
        fastda.open_run(tmp_path / "run").state_mean.values,
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_ignored_signal_stays_ignored(cli, tmp_path, number):
    (tmp_path / f"signal_{number}.py").write_text(
        f"import os\ndef step(e, steps):\n    os.kill({os.getpid()}, {int(number)})\n    return e\n"
    )
    np.save("truth.npy", np.arange(9.0))
    previous = signal.signal(number, signal.SIG_IGN)
    try:
        assert (
            cli(
                f"run --model signal_{number}.py:step --truth truth.npy --cycles 3 --out run --json"
            )["cycles"]
            == 3
        )
    finally:
        signal.signal(number, previous)


@pytest.mark.slow
def test_a_failed_search_leaves_no_worker_and_no_stray_traceback(tmp_path):
    code = """
import time, fastda, psutil
def method(ensemble, observations, number):
    time.sleep(600 * number)
    raise ValueError("the first fails")
try:
    fastda.tune(fastda.Lorenz96(8), method, {"number": range(40)}, workers=2, obs_std=1)
except ValueError as error:
    print(error)
print(sum("LokyProcess" in " ".join(child.cmdline()) for child in psutil.Process().children()))
"""
    done = python("-c", code)
    assert (done.stdout, done.stderr) == ("the first fails\n0\n", "")


def test_a_failed_search_takes_its_jobs_back_from_the_users_executor():
    started, release = [], threading.Event()

    def method(ensemble, observations, number):
        started.append(number)
        release.wait(30 * number)
        raise ValueError("it fails")

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.raises(ValueError, match="it fails"):
            fastda.tune(
                fastda.Lorenz96(8), method, {"number": range(40)}, scheduler=pool, obs_std=1
            )
        release.set()
    assert len(started) <= 2


def test_numbas_switch_for_no_compiling_is_named():
    done = python("-m", "fastda", "run", "--cycles=2", env={"NUMBA_DISABLE_JIT": "1"}, status=2)
    assert "NUMBA_DISABLE_JIT is set" in done.stderr
