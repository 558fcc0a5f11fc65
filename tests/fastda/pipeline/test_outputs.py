"""Nothing of an input is lost, and every promised file is there."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._system.transaction import Transaction
from helpers import close, same
from oceans import rows, sloping

LOCAL = fastda.LETKF(halfwidth="200 km")
LINE = "assimilate --observations o.csv --halfwidth 200km --ensemble"


@pytest.fixture
def members(cli):
    rows(std=1).to_csv("o.csv", index=False)
    for k in range(3):
        Path(f"p{k}").mkdir()
        sloping(members=3).isel(member=k).to_netcdf(f"p{k}/r.nc")
    return "p0/r.nc p1/../p1/r.nc p2/r.nc"


@pytest.mark.parametrize(
    "packing",
    [
        {"dtype": "i2", "scale_factor": 0.5, "_FillValue": 22},
        {"dtype": "i1", "scale_factor": 0.5, "add_offset": 14, "missing_value": -6},
        {"dtype": "f4", "_FillValue": 11.0},
    ],
)
def test_no_value_lands_on_a_fill(cli, packing):
    forecast = sloping().assign(f=lambda d: np.round(d.f) + 0.5)
    forecast.to_netcdf("e.nc", encoding={"f": packing})
    method = fastda.LETKF(bounds=(11, None))
    table = rows(value=9, std=0.3)
    exact = method.analyze(forecast, table).f
    assert (exact == 11).any()
    method.analyze(xarray.load_dataset("e.nc"), table).to_netcdf("python.nc")
    fastda.analyze_files(method, "e.nc", table, "files.nc")
    for name in ("python.nc", "files.nc"):
        with netCDF4.Dataset(name) as file:
            written = file["f"][:].filled(np.nan)
        assert (written > 11).all()
        assert (abs(written - exact) <= np.where(exact < 11.26, 0.5, 0.2501)).all()


def test_groups_are_kept(cli):
    file = netCDF4.Dataset("e.nc", "w", memory=1 << 16)
    file.createDimension("member", 4)
    file.createDimension("x", None)
    file.createVariable("f", "f4", ("member", "x"), zlib=True)[:] = np.eye(4)
    file.createVariable("ice/snow/thickness", "i2", ("x",), fill_value=7)[:] = [1, 2, 7, 4]
    Path("e.nc").write_bytes(file.close())
    table = pandas.DataFrame({"x": [1], "value": 1, "std": 1})
    for old, new in (("e.nc", "a.nc"), ("e.nc", "a.zarr"), ("a.zarr", "b.nc")):
        fastda.analyze_files(fastda.LETKF(), old, table, new)
        same(
            xarray.load_dataset(new, group="ice/snow").thickness.values,
            np.float32([1, 2, np.nan, 4]),
        )
    with netCDF4.Dataset("a.nc") as file:
        assert file.dimensions["x"].isunlimited() and file["f"].filters()["zlib"]


def test_a_protected_store_gives_an_open_copy(cli):
    sloping().assign_attrs(coupled=True).to_zarr("e.zarr")
    os.chmod("e.zarr/f", 0o555)
    for name in ("a.zarr", "a.nc"):
        fastda.analyze_files(LOCAL, "e.zarr", rows(), name)
    os.chmod("e.zarr/f", 0o755)
    assert os.stat("a.zarr/f").st_mode & 0o200
    assert xarray.load_dataset("a.nc").coupled == "true"


def test_outputs_inside_the_analysis(cli, members):
    line = f"{LINE} {members} --analysis new --maps new/maps --feedback new/f.csv --overwrite"
    wanted = {"new/maps/f.png", "new/f.csv", *(f"new/p{k}/r.nc" for k in range(3))}
    for more in ("new/maps/mine.txt", "new/p0/mine.txt"):
        cli(line)
        assert {str(path) for path in Path("new").rglob("*.*")} == wanted
        Path(more).touch()
        wanted.add(more)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--feedback a --inflation adaptive --inflation-state a", "would both write"),
        ("--feedback new/p0/r.nc", "would both write"),
        ("--maps o.csv", "is an input"),
        ("--feedback p0", "is a directory"),
    ],
)
def test_outputs_that_clash(cli, members, flags, message):
    assert message in cli(f"{LINE} {members} --analysis new {flags}", 2)
    assert not Path("new").exists()


def test_a_late_job_of_a_stopped_command_has_other_paths(members):
    one, other = (Transaction([Path("new")]) for _ in range(2))
    assert not one.scratch.is_relative_to(other.scratch)
    assert one.staged(Path("new")) != other.staged(Path("new"))


def test_a_stored_run_keeps_its_first_dataset_as_it_was(cli):
    first = sloping().assign(flux=("lat", np.full(5, 400.0), {"nested": {"a": [1, None]}}))
    first = first.assign(age=((), 3.0, {"units": "months since 1-1-1"})).assign_attrs(coupled=True)
    first.flux.encoding = {"dtype": np.dtype("i2"), "scale_factor": np.float32(0.01)}
    first.f.encoding = {"_FillValue": 1e20, "missing_value": -999.0}
    given = lambda dataset, steps: dataset, LOCAL, first, [rows(std=1)] * 3
    whole = fastda.assimilate(*given, steps=1).ensemble
    fastda.assimilate(*given, steps=1, cycles=1, out="run")
    resumed = fastda.resume("run", cycles=3, model=given[0], observations=given[3]).ensemble
    xarray.testing.assert_identical(resumed, whole)
    assert (resumed.flux.encoding, resumed.f.encoding) == (first.flux.encoding, first.f.encoding)
    close(fastda.open_run("run").f_mean[-1], whole.f.mean("member"))


@pytest.mark.parametrize(("name", "page"), [("Šibenik – St John’s", None), ("Мурманск", "cp1251")])  # noqa: RUF001
def test_text_stays_text(cli, name, page):
    sloping().rename(f="f$_$").to_netcdf("e.nc")
    Path("o.csv").write_text(f"site,site,lat,lon,value,std\n{name},2,42,12,1,9\n", page or "cp1252")
    cli(
        f"{LINE} e.nc --analysis a.nc --feedback f.csv --maps m {f'--encoding {page}' * bool(page)}"
    )
    assert Path("f.csv").read_text("utf-8").splitlines()[1].startswith(f"{name},2,")
    odd = xarray.Dataset(
        {n: (("member", "a", "$_$"), np.eye(3)[:, None] + [[0], [1]]) for n in ("a/b", "a_B")}
    )
    assert len({path.name.lower() for path in fastda.plot_analysis(odd, odd, "m")}) == 2


def test_a_column_of_lists_reaches_the_feedback(cli):
    sloping().to_netcdf("e.nc")
    table = rows(lon=[12, 13]).assign(tags=[[], ["a"]], note=["=1+1", {}])
    fastda.analyze_files(LOCAL, "e.nc", table, "a.nc", feedback="f.csv")
    assert pandas.read_csv("f.csv")[["tags", "note"]].values.tolist() == [
        ["[]", "'=1+1"],
        ["['a']", "{}"],
    ]
