"""A model that is a program."""

import datetime
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import psutil
import pytest
import xarray

import fastda
import program
from helpers import close, same

METHOD = fastda.LETKF(halfwidth=2, inflation=1.05)
FIRST = np.random.default_rng(0).normal(2, 1, (3, 12))
ROWS = pandas.DataFrame({"step": [2, 2, 4, 6], "x": [1, 7, 4, 9], "value": 2.5, "std": 0.5})
OBSERVATIONS = [fastda.Observations([2.5], indices=[n], std=0.5) for n in (1, 7, 4)]


@pytest.fixture
def folder(tmp_path):
    (own := tmp_path / "a b; touch c $HOME 'd").mkdir()
    return own


def words(folder):
    return [
        sys.executable,
        program.__file__,
        "{input}",
        "{output}",
        "{member}",
        "{steps}",
        "{start}",
        str(folder),
    ]


def calls(folder):
    return sorted((folder / "calls").read_text().splitlines())


def run(model, **options):
    return fastda.assimilate(model, METHOD, FIRST, OBSERVATIONS, steps=2, **options)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def all_gone(folder):
    def is_gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, map(int, (folder / "pids").read_text().split())))


def test_it_gives_a_functions_bits_through_each_kind_of_failure(folder):
    failures = "0-0-fail", "0-1-nan", "2-1-cut", "2-2-silent", "4-0-crash"
    for name in failures:
        (folder / name).touch()
    found = run(fastda.ExternalModel(words(folder), directory=folder / "work"))
    same(found.ensemble, run(program.advance).ensemble)
    assert len(calls(folder)) == 9 + len(failures) and not list((folder / "work").iterdir())


def test_a_member_that_keeps_failing_is_named_and_the_run_resumed(folder):
    (folder / "2-2-fail").write_text("always")
    model = fastda.ExternalModel(words(folder), workers=1, retries=2)
    with pytest.raises(ChildProcessError, match=r"(?s)member 2 .*3 times.*status 1.*CFL condition"):
        run(model, out=folder / "run")
    (folder / "2-2-fail").unlink(), (folder / "calls").unlink()
    found = fastda.resume(folder / "run", model=model, observations=OBSERVATIONS)
    same(found.ensemble, run(program.advance).ensemble)
    assert calls(folder) == ["2 2", "4 0", "4 1", "4 2"]
    assert not list((folder / "run").glob("members*"))


def test_a_lost_member_may_be_replaced(folder):
    (folder / "0-1-nan").write_text("always")
    model = fastda.ExternalModel(words(folder), retries=0, replace_lost=True)
    with pytest.warns(UserWarning, match=r"(?s)member 1 .*finite.*mean takes its place"):
        found = model.advance(FIRST, 2)
    close(found[1], program.advance(FIRST, 2)[::2].mean(axis=0))
    (folder / "0-2-fail").touch()
    with pytest.raises(ChildProcessError, match="members 1, 2"):
        fastda.ExternalModel(words(folder), retries=0, replace_lost=True, directory=folder).advance(
            FIRST, 2
        )


def test_a_timeout_stops_the_program_and_its_children(folder):
    script = 'sleep 200 & echo $$ $! > "$0/pids"; echo stuck; wait'
    model = fastda.ExternalModel(
        ["sh", "-c", script, folder], timeout="2s", retries=0, directory=folder
    )
    with pytest.raises(ChildProcessError, match=r"(?s)timeout of 2 s.*stuck"):
        model.advance(FIRST[:1], 1)
    wait_until(lambda: all_gone(folder))


def write_members(folder):
    for k, member in enumerate(FIRST):
        own = xarray.Dataset({"h": ("x", member), "count": ((), np.int32(100 * k))})
        own.expand_dims("time").to_netcdf(
            folder / f"m{k}.nc",
            format="NETCDF3_CLASSIC",
            unlimited_dims=["time"],
            encoding={"h": {"_FillValue": -9.0}},
        )
        with netCDF4.Dataset(folder / f"m{k}.nc", "r+") as file:
            file.createDimension("soil", 4)
            file.createVariable("never_written", "f4")
    ROWS.to_csv(folder / "t.csv", index=False)
    return [folder / f"m{k}.nc" for k in range(3)]


def as_a_function(dataset, steps):
    return dataset.assign(h=dataset.h.copy(data=program.advance(dataset.h.values, steps)))


def expected():
    first = xarray.Dataset({"h": (("member", "x"), FIRST)})
    return fastda.assimilate(as_a_function, METHOD, first, ROWS).ensemble.h.values


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_after_a_kill_no_child_is_left_and_no_member_is_repeated(folder, cli, how):
    paths = write_members(folder)
    (folder / "2-2-hang").touch(), (folder / "0-1-cut").touch(), (folder / "4-1-nan").touch()
    line = [sys.executable, "-m", "fastda", "assimilate", "--ensemble", *paths, "--workers", "1"]
    line += shlex.split(
        "--observations t.csv --halfwidth 2 --inflation 1.05 --analysis new --out run"
    )
    with subprocess.Popen(
        [*line, "--model-command", shlex.join(words(folder))], cwd=folder
    ) as first:
        wait_until(lambda: (folder / "pids").exists() or first.poll() is not None)
        first.send_signal(how)
    wait_until(lambda: all_gone(folder))
    (folder / "calls").unlink()
    Path("run").symlink_to(folder / "run")
    cli("resume run --workers 2")
    assert calls(folder) == ["2 2", "4 0", "4 1", "4 1", "4 2"]
    for k, wanted in enumerate(expected()):
        new = xarray.load_dataset(folder / "new" / f"m{k}.nc")
        same(new.h.values[0], wanted)
        assert new["count"].item() == 100 * k + 6


def test_the_program_gets_files_like_those_that_it_wrote(folder):
    model = fastda.ExternalModel(
        words(folder), directory=folder, keep=True, input_name="in/r{member:02}.nc"
    )
    fastda.assimilate_files(model, METHOD, write_members(folder), folder / "t.csv", cycles=2)
    [_, later] = sorted(folder.glob("members-*/step-*/member-001/in/r01.nc"))
    with netCDF4.Dataset(later) as file:
        assert file.data_model == "NETCDF3_CLASSIC" and file.dimensions["time"].isunlimited()
        assert file["h"].dimensions == ("time", "x") and file["h"]._FillValue == -9
        assert file["count"].dtype == np.int32 and file["count"][0] == 102
        assert file.restarts == 1 and len(file.dimensions["soil"]) == 4
        assert file["never_written"][...] is np.ma.masked


def test_a_single_forecast_with_static_members(folder):
    paths, model = write_members(folder), fastda.ExternalModel(words(folder))
    method, files = fastda.LETKF(halfwidth=2), {"analysis": folder / "a.nc", "out": folder / "run"}
    fastda.assimilate_files(
        model, method, paths[0], folder / "t.csv", static=paths, cycles=1, **files
    )
    fastda.resume_files(folder / "run", model=model, cycles=3)
    static = xarray.Dataset({"h": (("member", "x"), FIRST)})
    wanted = fastda.assimilate(as_a_function, method, static.isel(member=0), ROWS, static=static)
    same(xarray.load_dataset(folder / "a.nc").h.values[0], wanted.ensemble.h.values)


def test_whatever_a_dataset_holds_comes_back():
    first = xarray.Dataset(
        {
            "h": (("x", "member"), FIRST.T.astype("f4"), {"units": "m"}),
            "drag": ("member", [0.1, 0.2, 0.3]),
            "seed": ("member", [7, 8, 9]),
            "title": "an ocean",
            "names": ("tracer", ["salt", "dye"]),
            "code": ("tracer", [b"S", b"DY"]),
            "wet": ("x", FIRST[0] > 2),
        },
        {
            "member": ["a", "b", "c"],
            "x": np.arange(12.0),
            "time": np.datetime64("2024-03-01", "ns"),
        },
    )
    copy = fastda.ExternalModel(["cp", "{input}", "{output}"])
    for given in (first, first.assign(flag=("member", [True, False, True])), first.h):
        xarray.testing.assert_identical(
            copy.advance(given, 1).transpose(*given.dims), given.transpose(*given.dims)
        )


def test_a_file_on_another_grid_is_a_failure(tmp_path):
    first = xarray.Dataset({"h": (("member", "x"), FIRST)}, {"x": np.arange(12.0)})
    first.isel(member=0, x=slice(None, None, -1)).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ChildProcessError, match="another grid: its x"):
        fastda.ExternalModel(["cp", tmp_path / "other.nc", "{output}"], directory=tmp_path).advance(
            first, 1
        )


def test_a_template_and_its_placeholders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir(), Path("large").write_text("bathymetry")
    Path("case/grid").symlink_to("../large")
    namelist = b"\xe9 {member:02} {start} {end:%Y%m%d%H} {steps} {seed} ${HOME} {{x}} {}\r\n"
    Path("case/namelist").write_bytes(namelist)
    Path("model").write_text('#!/bin/sh\ntest -s grid && test "$1" -ef . && cp restart.nc out.nc\n')
    Path("model").chmod(0o755)
    model = fastda.ExternalModel(
        ["./model", "{directory}"],
        **{"template": "case", "fill": ["namelist"], "directory": "work", "keep": True},
        **{"input_name": "restart.nc", "output_name": "out.nc"},
    )
    start = datetime.datetime(2024, 2, 28, 18)
    first = xarray.Dataset({"h": (("member", "x"), FIRST)}, {"time": start})
    rows = ROWS.assign(time=[start + datetime.timedelta(hours=3 * n) for n in ROWS.step]).drop(
        columns="step"
    )
    for _ in range(2):
        found = fastda.assimilate(model, METHOD, first, rows, dt="3h", cycles=2)
    assert found.ensemble.time == np.datetime64("2024-02-29T06")
    texts = [
        path.read_bytes().split(b" ")
        for path in sorted(Path("work").glob("*/step-000002*/*/namelist"))
    ]
    assert texts[1][:5] == [b"\xe9", b"01", b"2024-02-29T00:00:00", b"2024022906", b"2"]
    assert texts[1][6:] == [b"${HOME}", b"{x}", b"{}\r\n"]
    assert texts[:3] == texts[3:] and len({own[5] for own in texts}) == 3
    assert Path("case/namelist").read_bytes() == namelist


def test_what_is_land_may_stay_missing_and_nothing_else(folder):
    first = xarray.Dataset({"h": (("member", "x"), FIRST), "count": 0})
    copy = fastda.ExternalModel(["cp", "{input}", "{output}"])
    xarray.testing.assert_identical(
        copy.advance(coast := first.assign(h=first.h.where(first.x > 2)), 1), coast
    )
    (folder / "0-1-nan").write_text("always")
    with pytest.raises(ChildProcessError, match=r"h of output\.nc has 1 values"):
        fastda.ExternalModel(words(folder), retries=0, directory=folder).advance(first, 1)
    assert fastda.ExternalModel(words(folder), may_dry=True).advance(first, 1).h.isnull().sum() == 1


def test_bad_options_are_refused_at_once(cli, tmp_path):
    (tmp_path / "wide").write_text("{steps}", "utf-16")
    for command, options, message in [
        (["cp"], {"fill": "wide", "template": tmp_path}, "no placeholder"),
        ("cp {input} {output}", {}, "list of words"),
        (["cp", "{inptu}"], {}, "did you mean 'input'"),
        (["./no-such-model"], {}, "not there or not executable"),
        (["cp"], {"fill": ["namelist"], "template": tmp_path}, "no file of the template"),
        (["cp"], {"output_name": "../x.nc"}, "inside the member's directory"),
        (["cp"], {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        (["cp"], {"timeout": -1}, "timeout"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fastda.ExternalModel(command, **options)
    with pytest.raises(ValueError, match="dates need"):
        fastda.ExternalModel(["cp", "{end:%Y}"]).advance(FIRST, 1)
    line = "assimilate --ensemble f.nc --observations t.csv"
    assert "needs --model-command" in cli(f"{line} --model lorenz96 --retries 2", status=2)
    assert "does not go with" in cli(f"{line} --model lorenz96 --model-command cp", status=2)


def test_on_a_cluster_which_stops_a_member_whose_run_is_gone(folder):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster:
        (folder / "2-1-fail").touch()
        model = fastda.ExternalModel(
            words(folder), scheduler=cluster.scheduler_address, directory=folder
        )
        same(run(model).ensemble, run(program.advance).ensemble)
        (folder / "0-0-hang").touch()
        code = f"import fastda; fastda.ExternalModel({words(folder)}, "
        code += f"scheduler={model.scheduler!r}).advance([[1.]], 1)"
        with subprocess.Popen([sys.executable, "-c", code], cwd=folder) as client:
            wait_until(lambda: (folder / "pids").exists() or client.poll() is not None)
            client.kill()
        wait_until(lambda: all_gone(folder))
