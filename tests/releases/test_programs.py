"""What a release stored of runs on files still works. See record_programs.py."""

import pickle
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._cli.main import main
from helpers import close, same
from releases import record_programs as record

FOLDERS = sorted(Path(__file__).parent.glob("*/programs"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=FOLDERS, ids=lambda path: path.parent.name)
def folder(request):
    return request.param


def resumed_and_afresh(folder, name, cli):
    """Leaves the outputs of the first in the working directory, and of the second in `afresh`."""
    record.write_inputs()
    shutil.copytree(".", "afresh")
    shutil.copytree(folder / name, "run")
    before = fastda.open_run("run").load()
    for total in (3, 4):
        cli(f"resume run --cycles {total}")
    after = fastda.open_run("run")
    early = after.isel(cycle=slice(record.CYCLES), saved_cycle=slice(record.CYCLES))
    xarray.testing.assert_equal(early, before)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir("afresh")
        assert not main([*shlex.split(record.LINES[name]), "--cycles", "4", "--out", "run"])
    return after, fastda.open_run("afresh/run")


def test_a_programs_run_on_member_files_goes_on(folder, cli):
    old, new = resumed_and_afresh(folder, "members", cli)
    xarray.testing.assert_allclose(
        old[["temp_mean", "used"]], new[["temp_mean", "used"]], atol=1e-6
    )
    for k in range(6):
        each = (xarray.load_dataset(f"{own}/new/m{k}.nc") for own in (".", "afresh"))
        xarray.testing.assert_allclose(*each, atol=1e-6)
    each = (pandas.read_csv(f"{own}/feedback.csv") for own in (".", "afresh"))
    pandas.testing.assert_frame_equal(*each, atol=1e-6)


def test_a_programs_run_on_an_array_goes_on(folder, cli):
    resumed_and_afresh(folder, "array", cli)
    close(np.load("new.npy"), np.load("afresh/new.npy"), 1e-9)


def test_a_run_with_dry_cells_and_static_members_goes_on(folder, tmp_path):
    run, (_, table, static) = shutil.copytree(folder / "tidal", tmp_path / "run"), record.tidal()
    given = {"model": record.tide, "observations": table, "static": static}
    dried = fastda.resume(run, cycles=record.CYCLES, **given).ensemble
    assert dried.ssh[:2, 1:, 2].isnull().all() and dried.ssh[2:, 1:, 2].notnull().all()
    with pytest.raises(ValueError, match="same static"):
        fastda.resume(run, cycles=3, **given | {"static": 2 * static})
    with pytest.raises(ValueError, match="same 2 cycles"):
        fastda.resume(run, cycles=3, **given | {"observations": table.assign(value=1.0)})
    old = fastda.resume(run, cycles=4, report=(found := {}), **given).ensemble
    method, layout = fastda.LETKF(halfwidth="3000 km"), fastda.Layout(member="draw")
    for step in (3, 4):
        rows = table[table.step == step].drop(columns="step")
        dried = method.analyze(record.tide(dried, 1, step - 1), rows, static=static, layout=layout)
    xarray.testing.assert_allclose(old, dried, atol=1e-6)
    record.run_tidal(cycles=1, report=(wanted := {}))
    assert len(found["feedback"]) == len(table)
    pandas.testing.assert_frame_equal(found["feedback"][:30], wanted["feedback"][:30], atol=1e-6)


def test_pickles(folder, monkeypatch):
    monkeypatch.chdir(folder)
    old = pickle.loads(Path("objects.pickle").read_bytes())
    assert {name: old[name] for name in record.objects()} == record.objects()
    same(old["program"].advance([[1.0, 2.0]], 1), np.array([[1.0, 2.0]]))
    xarray.testing.assert_equal(old["opened"], fastda.open_run("tidal"))
    assert "6 along draw" in repr(old["inspection"])
