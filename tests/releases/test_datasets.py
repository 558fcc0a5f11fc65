"""What a release stored of Datasets still works. See record_datasets.py."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
from fastda._formats import npz
from fastda._pipeline import by_variable
from helpers import close, same
from releases import record_datasets as record

FOLDERS = sorted(Path(__file__).parent.glob("*/datasets"))
pytestmark = pytest.mark.filterwarnings("ignore:observations not used")


@pytest.fixture(params=FOLDERS, ids=lambda path: path.parent.name)
def folder(request):
    return request.param


@pytest.mark.parametrize("method", ["letkf", "iterative"])
def test_pickled_options_work_as_the_same_made_today(folder, method):
    old, new = pickle.loads((folder / "objects.pickle").read_bytes()), record.objects()
    assert (old[method], old["layout"]) == (new[method], new["layout"])
    runs = [record.run(things, method, cycles=2).ensemble for things in (old, new)]
    xarray.testing.assert_identical(*runs)
    assert old["dated"].time == new["dated"].time


def test_a_pickled_result(folder):
    result = pickle.loads((folder / "result.pickle").read_bytes())
    run = fastda.open_run(folder / "iterative")
    same(result.date.astype("M8[s]"), run.date.values.astype("M8[s]"))
    same(result.ensemble.temp.values, run.temp.values[-1])
    assert "mean_spread" in repr(result)


@pytest.mark.parametrize("method", ["letkf", "iterative"])
def test_a_stored_run_opens_whole_and_goes_on(folder, method, tmp_path):
    directory = shutil.copytree(folder / method, tmp_path / "run")
    before = fastda.open_run(directory).load()
    close(before.temp.mean("draw"), before.temp_mean)
    given = {"model": record.drift, "observations": record.table()}
    unmoved = fastda.resume(directory, cycles=record.CYCLES, **given).ensemble
    same(unmoved.temp.values, before.temp.values[-1])
    for total in (record.CYCLES + 1, record.CYCLES + 2):
        last = fastda.resume(directory, cycles=total, **given)
    after = fastda.open_run(directory)
    same(after.temp.values[: record.CYCLES], before.temp.values)
    same(np.isnan(last.ensemble.temp.values), np.isnan(record.first().temp.values))
    assert last.used[-1] > 10
    assert 0.5 < last.spread[-1] / last.spread[record.CYCLES - 1] < 1.5


def test_an_inflation_state_goes_on_with_its_config_file(folder, cli):
    record.write_inputs()
    shutil.copy(folder / "options.toml", ".")
    cli("assimilate --config options.toml --analysis afresh.nc")
    shutil.copy(folder / "inflation.npz", ".")
    cli("assimilate --config options.toml --analysis continued.nc")
    old, new = (npz.read(path / "inflation.npz") for path in (folder, Path()))
    if "values.0" in new:  # the same figures, in the order of the variables
        by_variable.as_flat(new)
        places = [(old[f"indices.{n}"], new[f"indices.{n}"]) for n in range(len(new["variables"]))]
        there, here = (np.concatenate([own[k][own[1] >= 0] for own in places]) for k in (0, 1))
        old["log_inflation"] = old["log_inflation"].take(there.astype(int), mode="wrap")
        new["log_inflation"] = new["log_inflation"][here.astype(int)]
    assert old["log_inflation"].any()
    close(new["log_inflation"], old["log_inflation"], 0.5 * abs(old["log_inflation"]).max())
    first = old["climate"][3] if "climate" in old else old["first_variance"]
    assert (new["first_variance"] >= first).all()
    assert new["local_climate"][0].max() >= first.max() > 0
    afresh, continued = (xarray.load_dataset(f"{name}.nc") for name in ("afresh", "continued"))
    assert 0 < abs(afresh.temp - continued.temp).max() < 0.5
