import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas
import pytest

import fastda
from fastda._cycling.options import TwinOptions
from fastda._studies.search import seeds
from fastda._studies.trial import Trial
from helpers import same

MODEL = fastda.Lorenz96(30)
SPACE = {"halfwidth": [2, 5, None], "inflation": [1.0, 1.1, 400]}
SMALL = {"members": 8, "obs_every": 2, "cycles": 400, "seeds": 3, "fresh_seeds": 2}


def tune(model=MODEL, **options):
    return fastda.tune(model, fastda.EAKF(), SPACE, **SMALL | options)


@pytest.fixture(scope="module")
def serial():
    return tune(workers=1)


def test_the_table_and_the_winner(serial):
    table = serial.table
    grid, fresh = table[table.stage == "grid"], table[table.stage == "fresh"]
    assert len(grid) == 9
    assert grid[grid.inflation == 400].blew_up.all()
    assert (grid[grid.halfwidth.isna() & (grid.inflation == 1)].cycles == 200).all()
    assert serial.method == fastda.EAKF(**serial.best)
    assert serial.best["inflation"] == 1.1
    assert not set(fresh.seed) & set(table[table.stage != "fresh"].seed)
    twin = {"members": 8, "obs_every": 2, "cycles": 400}
    again = [
        fastda.twin_experiment(MODEL, serial.method, seed=s, **twin).mean_rmse for s in fresh.seed
    ]
    assert (serial.fresh_rmse, serial.rmse, serial.lost) == (again, np.median(again), 0)


def test_no_seed_makes_tuning_and_judging_meet():
    tuning, fresh = ({s for base in range(50) for s in seeds(base, 2000, f)} for f in (False, True))
    assert not tuning & fresh


@pytest.mark.slow
def test_local_workers_give_the_serial_table(serial):
    pandas.testing.assert_frame_equal(tune(workers=2).table, serial.table)


@pytest.mark.slow
def test_the_papers_search_finds_the_good_region_though_its_first_stage_tells_nothing():
    options = {"members": 10, "cycles": 300, "window": 150, "seeds": 2}
    found = fastda.tune(fastda.Lorenz96(), fastda.ETKF(), **options)
    first = found.table[found.table.stage == "unsmoothed"]
    assert len(first) == 21 * 15
    assert first.lost.all()
    assert found.rmse < 0.21
    assert 0.25 <= found.best["smoothing"] <= 0.4


def test_a_grid_over_the_model_and_the_twin(tmp_path):
    space = {"forcing": [5, 10], "members": [4, 12]}
    found = fastda.tune(MODEL, fastda.LETKF(halfwidth=3), space, cycles=60, workers=1, out=tmp_path)
    assert found.best == {"forcing": 5, "members": 12}
    assert len(pandas.read_csv(tmp_path / "table.csv")) == len(found.table)
    assert (tmp_path / "sensitivity.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="did you mean 'halfwidth'"):
        fastda.tune(MODEL, fastda.LETKF(), {"halfwdith": [1]})
    with pytest.raises(ValueError, match="inflation must be positive"):
        fastda.tune(MODEL, fastda.LETKF(), {"inflation": [1, -1]})


def test_a_journal_is_not_mistaken_for_another_models():
    def key(rate):
        return Trial(
            lambda ensemble, steps: ensemble * rate, fastda.ETKF(), TwinOptions(), True
        ).key

    assert key(np.ones(2)) == key(np.ones(2)) != key(np.zeros(2))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.slow
def test_a_killed_sweep_repeats_no_finished_run(cli):
    line = "tune --method eakf --grid halfwidth=2:9:1 --grid inflation=1.02,1.1 --seeds 2 --json"
    journal = Path("sweep/trials.jsonl")
    command = [sys.executable, "-m", "fastda", *line.split(), "--out", "sweep"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not journal.exists() or len(journal.read_text().splitlines()) < 5:
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    before = journal.read_text()
    journal.write_text(before + '["cut sho')
    resumed, whole = cli(f"{line} --workers 1 --out sweep"), cli(f"{line} --workers 1")
    assert resumed | {"seconds": 0} == whole | {"seconds": 0}
    assert len(before.splitlines()) < whole["runs"] == len(journal.read_text().splitlines()) - 1


def expensive():
    """A closure, which a standard pool could not send."""
    return lambda ensemble, steps: fastda.Lorenz96(30).advance(ensemble, steps)


def run_with(model):
    options = {"truth": MODEL.initial_state(), "obs_std": 0.4, "members": 7, "cycles": 5}
    return fastda.twin_experiment(model, fastda.EAKF(halfwidth=3), **options).ensemble


@pytest.mark.slow
def test_members_spread_over_local_workers():
    with fastda.ParallelModel(expensive(), workers=2) as model:
        same(run_with(model), run_with(MODEL))
    with fastda.ParallelModel(lambda e, steps: e * 0 + os.getpid(), workers=2) as model:
        assert os.getpid() not in model.advance(np.ones((4, 1)), 1)


def test_a_dask_cluster_that_loses_a_worker(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        marker, calls = tmp_path / "killed", tmp_path / "calls"

        class Mortal(fastda.Lorenz96):
            """Kills the worker that sets up the fifth run."""

            def initial_state(self, seed=0):
                with calls.open("a") as file:
                    file.write("x")
                if calls.stat().st_size >= 5 and not marker.exists():
                    marker.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                return super().initial_state(seed)

        found = tune(Mortal(30), scheduler=cluster.scheduler_address)
        assert marker.exists()
        pandas.testing.assert_frame_equal(found.table, serial.table)
        assert tune(scheduler=client).fresh_rmse == serial.fresh_rmse
        with fastda.ParallelModel(expensive(), scheduler=client) as model:
            same(run_with(model), run_with(MODEL))
