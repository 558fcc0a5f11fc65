"""A run keeps all that its model returns."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import fastda
import models
from helpers import close, same
from oceans import rows, sloping

LOCAL = fastda.LETKF(halfwidth="60 km")


def ageing(dataset, steps):
    dataset["age"] += steps  # in place, as a careless model would
    return dataset.assign(f=dataset.f + 0.01 * dataset.age, note=f"at {int(dataset.age[0])}")


def first():
    forecast = sloping().assign(age=("member", np.arange(8)))
    forecast.f[:2, 0, 0] = np.nan
    return forecast


@pytest.mark.parametrize("method", [LOCAL, fastda.IterativeEAKF(halfwidth="60 km", inflation=1)])
@pytest.mark.parametrize("every", [None, 3])
def test_through_passes_windows_and_a_resume(tmp_path, method, every):
    table, forecast = rows(step=np.arange(1, 7), std=1, value=12), first()
    given, options = (ageing, method, forecast, table), {"analyze_every": every}
    whole = fastda.assimilate(*given, **options, report=(wanted := {})).ensemble
    same(whole.age.values, np.arange(8) + 6)
    same(forecast.age.values, np.arange(8))
    assert whole.note == "at 6"
    if every is None:
        close(whole.f[:, 0, 0], forecast.f[:, 0, 0] + 0.01 * (21 + 6 * np.arange(8)))
    fastda.assimilate(*given, **options, cycles=1, out=tmp_path, report={})
    resumed = fastda.resume(
        tmp_path, cycles=6 // (every or 1), model=ageing, observations=table, report=(found := {})
    )
    xarray.testing.assert_identical(resumed.ensemble, whole)
    pandas.testing.assert_frame_equal(found["feedback"], wanted["feedback"])


@pytest.mark.parametrize("method", [LOCAL, fastda.IterativeEAKF(halfwidth="60 km")])
def test_a_cell_dries_and_wets(tmp_path, method):
    def tide(dataset, steps, time):
        flats = (dataset.lon == 12) & (dataset.member < 5) & (time == 1)
        return dataset.fillna(12.5).where(~flats)

    seen, tables = [], [rows(lon=[12, 13], std=1, value=12)] * 3
    with pytest.warns(UserWarning, match="5 values missing in some members"):
        result = fastda.assimilate(
            tide,
            method,
            sloping(),
            tables,
            steps=1,
            report=(report := {}),
            callback=lambda cycle, own: seen.append(own.f),
            out=tmp_path,
            cycles=2,
        )
    assert list(report["feedback"].status[:4]) == ["used", "used", "on land", "used"]
    assert seen[1][:5, :, 2].isnull().all() and list(result.used) == [2, 1]
    if method is LOCAL:
        same(seen[1][5:, :, 2].values, seen[0][5:, :, 2].values)
    assert (
        fastda.resume(tmp_path, cycles=3, model=tide, observations=tables)
        .ensemble.f.notnull()
        .all()
    )
    with pytest.raises(fastda.DivergenceError):
        fastda.assimilate(
            lambda d, steps: d.where(d.member > 0), method, sloping(), tables, steps=1
        )


def test_a_cell_that_has_wetted_is_analysed():
    def flood(dataset, steps, time):
        return dataset.fillna(10) if time else dataset

    tables = [rows(lat=40, lon=[10, 15], value=[11, 15], std=0.01)] * 2
    result = fastda.assimilate(flood, LOCAL, first(), tables, steps=1, report=(report := {}))
    assert list(report["feedback"].status) == ["on land", "used", "used", "used"]
    close(result.ensemble.f[:, 0, 0], 11, 0.05)


def test_a_date_as_text_moves_in_the_files(cli):
    stamps = {"Times": ("Time", np.array([b"2020-01-01_00:00:00"]))}
    stamps["XTIME"] = "Time", [0.0], {"units": "minutes since 2020-01-01"}
    sloping().expand_dims("Time").assign(stamps).to_netcdf("e.nc", format="NETCDF3_64BIT")
    rows(time="2020-01-02 03:00").to_csv("o.csv", index=False)
    fastda.assimilate_files(lambda d, steps: d, LOCAL, "e.nc", "o.csv", analysis="a.nc", dt="1h")
    new = xarray.load_dataset("a.nc", decode_times=False)
    assert (new.Times.item(), new.XTIME.item()) == (b"2020-01-02_03:00:00", 27 * 60)


def test_the_command_resumes_draws_and_writes_all(cli):
    state, mesh = models.fesom()
    state.assign(age=("member", np.arange(8))).to_netcdf("e.nc")
    mesh.to_netcdf("mesh.nc")
    Path("older.py").write_text(
        "def step(d, steps):\n    return d.assign(age=d.age + steps, w=d.w.where(d.elem > 0))\n"
    )
    rows(lat=0, lon=0, depth=5, variable="TEMP", step=[1, 2, 3]).to_csv("o.csv", index=False)
    cli(
        "assimilate --model older:step --ensemble e.nc --grid-file mesh.nc --observations o.csv "
        "--method letkf --halfwidth 30km --cycles 1 --out run --feedback f.csv --analysis a.nc "
        "--rename TEMP=temp --obs-std temp=2"
    )
    cli("resume run --cycles 3")
    assert pandas.read_csv("f.csv").analysis_spread.is_monotonic_decreasing
    new = xarray.load_dataset("a.nc")
    same(new.age.values, np.arange(8) + 3)
    assert new.w.isnull().sum() == 8
    assert {Path(name).stem for name in cli("plot run").split()} == {"errors", "temp", "w"}


def test_a_grid_given_as_a_dataset_is_stored(tmp_path):
    state, mesh = models.fesom()
    tables, layout = [rows(lat=0, lon=0, variable="w", std=1)] * 2, fastda.Layout(grid=mesh)
    given = lambda d, steps: d, LOCAL, state, tables
    fastda.assimilate(*given, steps=1, cycles=1, layout=layout, out=tmp_path)
    resumed = fastda.resume(tmp_path, cycles=2, model=given[0], observations=tables)
    xarray.testing.assert_equal(
        resumed.ensemble, fastda.assimilate(*given, steps=1, layout=layout).ensemble
    )
