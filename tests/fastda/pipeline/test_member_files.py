"""`fastda assimilate` on a model's own files."""

import errno
import os
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
from helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
MEMBERS = " ".join(f"m{k}.nc" for k in range(5))
REACH = "--halfwidth 3000km --vertical-halfwidth 100m"
METHOD = fastda.LETKF(halfwidth="3000 km", vertical_halfwidth="100 m")


@pytest.fixture
def files(cli, rng):
    dataset, table = oceans.ocean(rng, 5), oceans.stations(rng, 30)
    dataset.to_netcdf("all.nc")
    for k in range(5):
        packing = {
            "dtype": "int16",
            "scale_factor": 0.001 * (1 + k),
            "add_offset": 10.0,
            "_FillValue": -32768,
        }
        dataset.isel(member=k).to_netcdf(f"m{k}.nc", encoding={"temp": packing})
    table.to_csv("o.csv", index=False)
    return dataset, table


def test_a_file_for_each_member_and_several_tables(cli, files):
    table, before = files[1], Path("m3.nc").read_bytes()
    names = ["=SUM(A1)", "007", "-3.5", "@x", *["a; b"] * 16]
    table[:20].assign(station=names).to_csv("a.csv", index=False, sep=";", decimal=",")
    table[20:].to_xarray().rename(index="obs").drop_vars("obs").to_netcdf("b.nc")
    cli(
        f"assimilate --ensemble {MEMBERS} --observations a.csv b.nc {REACH} --analysis new "
        "--feedback f.csv"
    )
    members, written = (
        [xarray.load_dataset(f"{folder}m{k}.nc") for k in range(5)] for folder in ("", "new/")
    )
    report = {}
    wanted = METHOD.analyze(
        xarray.concat(members, "member", data_vars=["temp", "ssh", "u"]), table, report=report
    )
    for k, own in enumerate(written):
        close(own.temp, wanted.temp[k], 0.00051 * (1 + k))
        close(own.u, wanted.u[k])
        assert (own.temp.encoding["dtype"], own.temp.encoding["scale_factor"]) == (
            np.int16,
            0.001 * (1 + k),
        )
    feedback = pandas.read_csv("f.csv", dtype={"station": str})
    assert feedback.station[:5].tolist() == ["'=SUM(A1)", "007", "-3.5", "'@x", "a; b"]
    close(feedback.analysis_mean, report["feedback"].analysis_mean)
    assert Path("m3.nc").read_bytes() == before


@pytest.mark.parametrize("flags", [REACH, ""])
def test_one_file(cli, files, flags):
    report = cli(
        f"assimilate --ensemble all.nc --observations o.csv {flags} --analysis a.nc --json"
    )
    wanted = (METHOD if flags else fastda.LETKF()).analyze(*files)
    xarray.testing.assert_allclose(xarray.load_dataset("a.nc"), wanted, rtol=0, atol=1e-9)
    assert report["summary"]["temp"]["used"] == report["variables"]["temp"]["used"] > 0


def test_adaptive_inflation_keeps_its_state_in_a_file(cli, files):
    (dataset, table), memory = files, {}
    method = fastda.EAKF(
        halfwidth={"temp": "3000km", "ssh": "900km", "u": "2000km"},
        updates={"u": ["u", "ssh"]},
        inflation=fastda.AdaptiveInflation(),
    )
    flags = (
        "--observations o.csv --method eakf --halfwidth temp=3000km,ssh=900km,u=2000km "
        "--updates u=u,ssh --inflation adaptive"
    )
    assert "--inflation-state" in cli(f"assimilate --ensemble all.nc {flags} --analysis a.nc", 2)
    for old, new in (("all", "a"), ("a", "b"), ("b", "c")):
        cli(f"assimilate --ensemble {old}.nc {flags} --inflation-state s.npz --analysis {new}.nc")
        dataset = method.analyze(dataset, table, memory=memory)
    xarray.testing.assert_allclose(xarray.load_dataset("c.nc"), dataset, rtol=0, atol=1e-9)
    close(np.load("s.npz")["values.0"][:, 0], memory["values.0"][:, 0])


def test_cycles_and_their_resumption(cli, files):
    Path("fading.py").write_text(
        "def step(state, steps):\n    return state.assign(ssh=state.ssh * 0.99**steps)\n"
    )
    files[1].assign(time=np.arange(30) // 10 + 0.5).to_csv("t.csv", index=False)
    line = f"assimilate --ensemble {MEMBERS} --observations t.csv --model fading:step --dt 0.5"
    cli(f"{line} --analysis whole --feedback f.csv")
    cli(f"{line} --analysis part --cycles 1 --out run")
    cli("resume run --cycles 3")
    xarray.testing.assert_identical(
        *(xarray.load_dataset(f"{name}/m2.nc") for name in ("whole", "part"))
    )
    assert pandas.read_csv("f.csv").query("status == 'used'").analysis_mean.notna().all()


def test_a_full_disk_leaves_no_output_under_its_name(cli, files, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = f"assimilate --ensemble {MEMBERS} --observations o.csv {REACH} --analysis new"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in cli(line, 1)
    assert not list(Path().glob("*new*"))
    cli(line)
    assert "--overwrite" in cli(line, 2)


def test_bad_files(cli, files):
    line = f"assimilate --ensemble {MEMBERS} --observations o.csv {REACH} --overwrite --analysis"
    assert "would replace the input" in cli(f"{line} .", 2)
    assert "must be a directory" in cli(f"{line} a.nc", 2)
    assert "is an input" in cli(f"{line} new --feedback o.csv", 2)
    member = xarray.load_dataset("m1.nc")
    member.assign(ssh=member.ssh * np.nan).to_netcdf("m1.nc")
    assert "member 1 " in cli(f"{line} new", 2)
    assert cli(f"{line} new --drop-missing-members --json")["dropped_members"] == [1]
    member.assign_coords(lon=member.lon + 1).to_netcdf("m1.nc")
    assert "different grids: lon in m1.nc" in cli(f"{line} new", 2)
    os.truncate("m1.nc", 4000)
    assert "m1.nc cannot be read" in cli(f"{line} new", 2)
