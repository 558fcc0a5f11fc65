"""What a program leaves is checked before it counts as a member's forecast."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from xarray.testing import assert_allclose, assert_equal

import fastda
import models
import restarts
from fastda._system import launching
from restarts import COPY

METHOD = fastda.LETKF(halfwidth="200 km")
START = np.datetime64("2020-01-01", "ns")


@pytest.fixture
def paths(cli):
    restarts.table(2).to_csv("t.csv", index=False)
    return restarts.write(restarts.ocean().assign_coords(time=START))


def changing(change, member=None):
    """A program that does this to the netCDF `file`, of one member or of all."""
    code = (
        "import netCDF4, shutil, sys; shutil.copy(*sys.argv[1:3])\n"
        f"with netCDF4.Dataset(sys.argv[2], 'r+') as file: {change}"
    )
    line = f'if [ "$3" = {member or "$3"} ]; then "$0" -c "$4" "$1" "$2"; else cp "$1" "$2"; fi'
    return ["sh", "-c", line, sys.executable, "{input}", "{output}", "{member}", code]


def run(paths, command, cycles=1, memory=None, **options):
    model = fastda.ExternalModel(command, dt="1d", retries=0, directory="work", **options)
    return fastda.assimilate_files(model, METHOD, paths, "t.csv", cycles=cycles, memory=memory)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("file['temp'][0, 2, 2] = 1e20", "it blew up: temp reached 1e"),
        ("file['ssh'][2, 2] = float('inf')", "ssh of output.nc has 1 values that are missing"),
        ("file['time'][...] += 3", "its date, time, is 2020-01-04"),
        ("file['lon'][:] += 0.5", "output.nc is on another grid: its lon"),
        ("file.renameVariable('ssh', 'zeta')", "output.nc must have ssh"),
    ],
)
def test_a_bad_forecast_is_named_with_its_member_and_log(paths, change, cause):
    with pytest.raises(ChildProcessError, match=f"for member 2, {cause}") as error:
        run(paths, changing(change, 2))
    assert Path(re.search(r"Its log, (.*), is empty", str(error.value))[1]).is_file()


def test_a_file_that_was_not_written_is_no_forecast(paths):
    with pytest.raises(ChildProcessError, match=r"it did not write r\.nc"):
        run(paths, ["true"], input_name="r.nc", output_name="r.nc")
    with pytest.raises(ChildProcessError, match=r"it left no output\.nc"):
        run(paths, ["true"])


def test_the_date_may_be_moved_on_or_left_alone(paths):
    left = run(paths, COPY, 2).ensemble
    assert xarray.decode_cf(left).time == START + np.timedelta64(2, "D")
    assert_equal(run(paths, changing("file['time'][...] += 1", 1), 2).ensemble, left)


@pytest.mark.slow
def test_dates_are_moved_while_other_members_start(cli):
    restarts.table(10).to_csv("t.csv", index=False)
    paths = restarts.write(restarts.ocean(members=24).assign_coords(time=START))
    assert run(paths, COPY, 10, workers=12).cycles == 10


@pytest.mark.slow
def test_links_and_stray_files_change_nothing(paths):
    wanted, before = run(paths, COPY, 2).ensemble, [path.read_bytes() for path in paths]
    assert_equal(run(paths, ["ln", "-s", "{input}", "{output}"], 2).ensemble, wanted)
    Path("input.nc").write_bytes(before[0])
    assert_equal(run(paths, ["cp", "input.nc", "output.nc"], 2).ensemble, wanted)
    run(paths, ["ln", "-s", str(Path("m{member}.nc").absolute()), "{output}"])
    assert [path.read_bytes() for path in paths] == before


@pytest.mark.slow
def test_what_a_program_does_not_write_is_carried(paths):
    for k, path in enumerate(paths):
        xarray.Dataset({"counter": k}).to_netcdf(path, "a")
    code = "import sys, xarray as x; x.open_dataset(sys.argv[1])[['temp', 'ssh']].drop_attrs()"
    command = [sys.executable, "-c", f"{code}.to_netcdf(sys.argv[2])", "{input}", "{output}"]
    model = fastda.ExternalModel(command, dt="1d")
    fastda.assimilate_files(model, METHOD, paths, "t.csv", cycles=1, analysis="new")
    last = xarray.load_dataset("new/m3.nc")
    assert (last.counter, last.mark, last.temp.units) == (3, 3, "degC")


def test_a_lost_member_gets_the_others_mean(paths):
    first = restarts.ocean()
    first = first.where(first.member != 2, first.isel(member=[0, 1, 3]).mean("member"))
    with pytest.warns(UserWarning, match="others' mean takes its place"):
        found = run(paths, changing("sys.exit(1)", 2), memory="1GB", replace_lost=True).ensemble
    wanted = METHOD.analyze(first, restarts.of_step(restarts.table(2), 1))
    assert_allclose(found.drop_vars("time"), wanted)


@pytest.mark.parametrize("template", ["t{member}", [f"t{k}" for k in range(4)]])
def test_each_member_may_have_its_own_template(paths, template):
    for k in range(4):
        Path(f"t{k}").mkdir()
        Path(f"t{k}/forcing").write_text(f"{k}\n")
    line = 'test "$(cat forcing)" = {member} && cp input.nc output.nc'
    assert run(paths, ["sh", "-c", line], template=template).cycles == 1
    with pytest.raises(ValueError, match="template has 2 directories"):
        run(paths, COPY, template=["t0", "t1"])


def test_a_task_that_runs_twice_advances_no_member_twice(tmp_path):
    pytest.importorskip("distributed")
    launch = launching.Launch(["sh", "-c", "echo >> ran"], tmp_path, tmp_path / "log", None)
    assert launch.run(lambda: False) is None
    assert launch.on_a_worker() == launching.STARTED_TWICE
    assert (tmp_path / "ran").read_text() == "\n"


@pytest.mark.parametrize("name", ["wrf", "roms"])
@pytest.mark.slow
def test_real_models_members_on_many_threads_resume_to_the_same_bits(cli, name):
    first = getattr(models, name)()
    place = {"variable": "T", "pressure": 6e4} if name == "wrf" else {"variable": "zeta"}
    rows = {"step": [1, 2, 3], "lat": 0.3, "lon": 0.2, "value": 1.0, "std": 5.0, **place}
    pandas.DataFrame(rows).to_csv("t.csv", index=False)
    paths, model = restarts.write(first), fastda.ExternalModel(COPY, workers=8)

    method = fastda.LETKF(halfwidth="30 km")

    def start(own, cycles):
        given = {"analysis": own, "increments": f"{own}i", "feedback": f"{own}.csv"}
        given |= {"out": f"{own}run", "memory": "500MB", "cycles": cycles}
        return fastda.assimilate_files(model, method, paths, "t.csv", **given)

    assert list(start("a", 3).used) == [1, 1, 1]
    start("b", 1)
    fastda.resume_files("brun", cycles=3, model=model)
    for one in ("a/m5.nc", "ai/m5.nc"):
        assert_equal(xarray.load_dataset(one), xarray.load_dataset(f"b{one[1:]}"))
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
