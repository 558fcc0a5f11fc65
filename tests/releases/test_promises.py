"""What was written against a release, or stored by one, still works. See record.py."""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
from fastda._cli.main import _parsers
from fastda._studies.trial import Trial
from helpers import close, same
from releases import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def unpickled(release, name):
    return pickle.loads((release / "pickles" / f"{name}.pickle").read_bytes())


def test_every_name_takes_its_arguments_with_their_defaults(release):
    today = record.interface()
    for name, parameters in json.loads((release / "interface.json").read_text()).items():
        assert name in today
        positional = [parameter for parameter in parameters if parameter[1] in POSITIONAL]
        assert [p[:2] for p in today[name][: len(positional)]] == [p[:2] for p in positional], name
        defaults = {parameter[0]: parameter[2] for parameter in today[name]}
        for parameter, _, default in parameters:
            assert parameter in defaults, name
            assert default in ("", defaults.pop(parameter)), (name, parameter)
        assert "" not in defaults.values(), f"{name} has a new argument with no default"


def test_every_flag_takes_its_choices(release):
    today = record.flags()
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        assert set(flags) <= set(today[command])
        for flag, choices in flags.items():
            for choice in choices:
                assert choice in vars(_parsers()[1][command].parse_args([flag, choice])).values()


def test_a_config_file(release, cli):
    flags = "--size 30 --cycles 9 --obs-every 1 --method eakf --halfwidth 3 --inflation adaptive"
    shutil.copy(release / "options.toml", ".")
    assert (
        cli("run --json --config options.toml")["rmse"]
        == cli(f"run --json {flags} --rotate")["rmse"]
    )
    assert set(cli("tune --json --config options.toml --workers 1")["best"]) == {
        "halfwidth",
        "inflation",
    }


@pytest.mark.parametrize("name", record.objects())
def test_a_pickle_works_as_the_same_thing_made_today(release, name):
    def use(thing):
        parts = {"model": fastda.Lorenz96(12), "method": fastda.LETKF(halfwidth=2), "grid": None}
        observations = fastda.Observations([1, 2], indices=[0, 5], std=1)
        if isinstance(thing, fastda.Observations):
            observations = thing
        elif isinstance(thing, fastda.Grid):
            parts["grid"] = thing
        else:
            parts["model" if hasattr(thing, "advance") else "method"] = thing
        run = fastda.assimilate(
            ensemble=record.ENSEMBLE, observations=[observations] * 3, steps=2, **parts
        )
        return run.ensemble

    old, new = unpickled(release, name), record.objects()[name]
    assert type(old) is type(new)
    same(use(old), use(new))
    if isinstance(old, fastda.Observations):
        same(old.observe(record.ENSEMBLE), new.observe(record.ENSEMBLE))
    elif name not in ("rk4", "parallel"):  # these two compare by identity
        assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))


def test_pickled_results_and_functions(release, monkeypatch):
    monkeypatch.chdir(release)
    run, result = fastda.open_run("run"), unpickled(release, "result")
    same(result.rmse, run.rmse.values)
    same(unpickled(release, "stored_result").spread, result.spread)
    assert "mean_rmse" in repr(result)
    error = unpickled(release, "error")
    assert (type(error), error.cycle, error.result.cycles) == (fastda.DivergenceError, 5, 4)
    for function in unpickled(release, "functions"):
        assert function is getattr(fastda, function.__name__)


def test_pickles_that_hold_other_libraries_objects(release, monkeypatch):
    monkeypatch.chdir(release)
    xarray.testing.assert_equal(unpickled(release, "opened_run"), fastda.open_run("run"))
    tuning = unpickled(release, "tuning")
    assert tuning.method == fastda.EAKF(inflation=1.1, **tuning.best)


def test_a_journal_spares_every_run(release, tmp_path, monkeypatch):
    shutil.copy(release / "trials.jsonl", tmp_path)
    monkeypatch.setattr(Trial, "__call__", lambda trial: pytest.fail("a run was repeated"))
    assert np.isfinite(record.searches(tmp_path).rmse)


def test_a_stored_run_goes_on(release, tmp_path):
    run = shutil.copytree(release / "run", tmp_path / "run")
    whole = fastda.twin_experiment(fastda.Lorenz96(12), fastda.EAKF(), cycles=4, save="truth")
    resumed = fastda.resume(run, cycles=6)
    same(resumed.rmse[:4], fastda.open_run(release / "run").rmse.values)
    assert resumed.cycles == 6
    assert resumed.rmse[-1] < 2 * whole.rmse[-1]


def test_dappers_methods_keep_their_keywords():
    pytest.importorskip("dapper")
    ours = importlib.import_module("fastda.dapper")
    shared = {
        "N": 5,
        "loc_rad": 2,
        "infl": 1.1,
        "rot": True,
        "fnoise_treatm": "Stoch",
        "smoothing": 0.3,
    }
    for kind, own in (
        (ours.EnKF, {"upd_a": "Sqrt"}),
        (ours.LETKF, {"taper": "GC", "xN": None, "g": 0, "mp": False}),
        (ours.SL_EAKF, {"taper": "GC", "ordr": "mono"}),
    ):
        assert vars(kind(**shared, **own)).items() >= (shared | own).items()
    close(ours.lorenz96_step(x=np.full(5, 3.0), t=0, dt=0.1, forcing=3.0), 3)
