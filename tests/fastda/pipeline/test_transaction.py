"""The outputs of an analysis get their names together, and an analysis is made once."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from xarray.testing import assert_equal

import fastda
import restarts
from fastda._system.transaction import Transaction

METHOD = fastda.LETKF(halfwidth="200 km", inflation=fastda.AdaptiveInflation())
FIXED = fastda.LETKF(halfwidth="200 km")
LINE = "assimilate --ensemble m0.nc m1.nc m2.nc m3.nc --observations t.csv --halfwidth 200km"
pytestmark = pytest.mark.filterwarnings("ignore:an analysis was killed")


@pytest.fixture
def paths(cli):
    restarts.of_step(restarts.table(1), 1).to_csv("t.csv", index=False)
    return restarts.write(restarts.ocean())


def states_on_disk(work, monkeypatch, folder):
    """A copy of the present directory before each change of a name, as a kill would leave it."""
    copies, here = [], Path.cwd()

    def noting(change):
        def noted(*given, **more):
            if not noting.is_busy:
                noting.is_busy = True
                copies.append(shutil.copytree(here, folder / str(len(copies)), symlinks=True))
                noting.is_busy = False
            return change(*given, **more)

        return noted

    noting.is_busy = False
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, noting(getattr(os, name)))
        work()
    return copies


def restore(copy):
    for own in Path().iterdir():
        (shutil.rmtree if own.is_dir() else Path.unlink)(own)
    shutil.copytree(copy, ".", symlinks=True, dirs_exist_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [False, True])
def test_killed_anywhere_and_started_again_it_assimilates_once(
    paths, monkeypatch, tmp_path_factory, in_place
):
    restarts.ocean().to_netcdf("all.nc")
    given = (METHOD, "all.nc", "t.csv", "all.nc") if in_place else (METHOD, paths, "t.csv", "new")
    outputs = {"inflation_state": "learnt.npz", "feedback": "f.csv", "overwrite": True}

    def results():
        files = [Path("all.nc"), *sorted(Path().glob("new/m*")), Path("f.csv")]
        with np.load("learnt.npz") as learnt:
            return [own.read_bytes() for own in files], [own.tobytes() for own in learnt.values()]

    def analyse():
        fastda.analyze_files(*given, **outputs)

    fastda.set_threads(1)
    analyse()  # so that each output has one to replace
    copies = states_on_disk(analyse, monkeypatch, tmp_path_factory.mktemp("kills"))
    wanted = results()
    assert len(copies) > 8
    for copy in copies:
        restore(copy)
        analyse()
        assert results() == wanted, copy


@pytest.mark.slow
def test_a_run_killed_anywhere_is_resumed_to_the_same_bits(paths, monkeypatch, tmp_path_factory):
    restarts.table(2).to_csv("t.csv", index=False)
    given = fastda.ExternalModel(restarts.COPY, workers=1), METHOD, paths, "t.csv"

    def start():
        fastda.assimilate_files(*given, out="run", analysis="new", feedback="f.csv", overwrite=True)

    fastda.set_threads(1)
    copies = states_on_disk(start, monkeypatch, tmp_path_factory.mktemp("kills"))
    wanted = restarts.read("new"), Path("f.csv").read_text(), fastda.open_run("run").load()
    for copy in copies[:: len(copies) // 12]:
        restore(copy)
        fastda.resume_files("run", model=given[0]) if Path("run/run.json").exists() else start()
        assert_equal(restarts.read("new"), wanted[0])
        assert Path("f.csv").read_text() == wanted[1]
        assert_equal(fastda.open_run("run"), wanted[2])


@pytest.mark.slow
def test_a_reader_never_gets_members_of_two_analyses(paths, monkeypatch, tmp_path_factory):
    def analyse(std=1.0):
        fastda.analyze_files(FIXED, paths, "t.csv", "new", obs_std_factor=std, overwrite=True)

    def read():
        fastda.inspect([f"new/{path}" for path in paths])
        return restarts.read("new")

    fastda.set_threads(1)
    analyse(2.0)
    old, copies = read(), states_on_disk(analyse, monkeypatch, tmp_path_factory.mktemp("kills"))
    new, seen = read(), set()
    for copy in copies:
        restore(copy)
        seen.add((read().equals(old), read().equals(new)))
    assert seen == {(True, False), (False, True)}


@pytest.mark.parametrize("held", ["new", "learnt.npz", "f.csv"])
def test_two_commands_do_not_write_one_output(cli, paths, held):
    line = f"{LINE} --analysis new --inflation adaptive --inflation-state learnt.npz"
    with Transaction([Path(held)]):
        assert "in use" in cli(f"{line} --feedback f.csv", 2)
    assert not any(map(os.path.exists, ("new", "learnt.npz", "f.csv")))


@pytest.mark.slow
def test_sigterm_ends_an_analysis_and_leaves_the_old_outputs(cli, paths):
    cli(f"{LINE} --analysis new --obs-std-factor 2")
    before, names = restarts.read("new"), set(os.listdir())
    stall = "import time, fastda._pipeline.jobs as j; j.Update._work = lambda *_: time.sleep(99)"
    command = [sys.executable, "-c", f"{stall}; from fastda._cli.main import main; main()"]
    more = "--analysis", "new", "--overwrite", "--memory", "1GB"
    with subprocess.Popen([*command, *LINE.split(), *more]) as process:
        while not list(Path().glob("new/.fastda*/*/*/findings/*")):
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
        assert process.wait(30) in (-signal.SIGTERM, 128 + signal.SIGTERM)
    assert_equal(restarts.read("new"), before)
    assert (set(os.listdir()), len(os.listdir("new"))) == (names, 4)


def test_no_output_replaces_an_input_or_a_runs_own_file(cli, paths):
    Path("soft").symlink_to("m1.nc")
    Path("hard").hardlink_to("t.csv")
    Path("here").symlink_to(".")
    before = [own.read_bytes() for own in (*paths, Path("t.csv"))]
    run = "--model restarts:function --method letkf --out run"
    flags = "feedback", "influence", "inflation-state"
    for flag, name, more in itertools.product(flags, ("soft", "hard", "here/m2.nc"), ("", run)):
        more += " --inflation adaptive" * (flag == "inflation-state")
        assert "input" in cli(f"{LINE} --analysis new --overwrite --{flag} {name} {more}", 2)
    assert "input" in cli(f"{LINE} --analysis here --overwrite", 2)
    for name in ("run/run.json", "here/run/checkpoints/1.npz"):
        assert "run's own files" in cli(f"{LINE} --feedback {name} {run}", 2)
    assert [own.read_bytes() for own in (*paths, Path("t.csv"))] == before
