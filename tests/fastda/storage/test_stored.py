import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
from fastda._cycling.storage import segments
from helpers import close, same

MODEL = fastda.Lorenz96(21)
METHOD = fastda.EnKF(halfwidth=3, inflation=fastda.AdaptiveInflation(), rotate=True)
EVERYTHING = {"members": 8, "scores": True, "model_noise": 0.01, "save_every": 3, "window": 25}
EVERYTHING |= {"save": ("mean", "spread", "truth", "ensemble")}
FORMAT_1 = Path(__file__).parent / "format_1"


def twin(out, cycles=40, **options):
    if out:
        options = {"checkpoint_every": 10, "out": out} | options
    return fastda.twin_experiment(MODEL, METHOD, cycles=cycles, **EVERYTHING | options)


def assert_same_run(one, other):
    xarray.testing.assert_equal(fastda.open_run(one), fastda.open_run(other))


@pytest.fixture
def whole(tmp_path):
    twin(tmp_path / "whole")
    return tmp_path / "whole"


def test_the_dataset_holds_what_a_run_in_memory_does(whole):
    run, result = fastda.open_run(whole), twin(None)
    for name in ("rmse", "spread", "crps", "innovation", "used", "time", "rank_histogram"):
        same(run[name].values, getattr(result, name))
    for name, field in zip(("state_mean", "state_spread", "truth", "ensemble"), EVERYTHING["save"]):
        same(run[name].values, result.saved[field])
    same(run.saved_cycle.values, np.arange(3, 41, 3))
    assert run.ensemble.dims == ("saved_cycle", "member", "x")
    manifest = json.loads(run.attrs["manifest"])
    assert (run.attrs["format_version"], run.attrs["seed"]) == (1, 0)
    assert manifest["method"]["halfwidth"] == 3
    assert manifest["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize("key", [5, -1, slice(2, 12, 4), slice(None, None, -3), [9, 1], slice(0)])
def test_any_index_reads_across_segments(whole, key):
    everything = fastda.open_run(whole).ensemble.values
    same(fastda.open_run(whole).ensemble[key, 2, ::5].values, everything[key, 2, ::5])


def test_opening_reads_nothing_and_works_during_the_run(tmp_path, monkeypatch):
    seen = []

    def watching(ensemble, steps):
        seen.append(len(fastda.open_run(tmp_path).spread.values))
        with pytest.raises(ValueError, match="in use"):
            fastda.resume(tmp_path, model=MODEL)
        with pytest.raises(ValueError, match="in use"):
            twin(tmp_path, overwrite=True)
        return ensemble

    options = {"steps": 1, "out": tmp_path, "checkpoint_every": 2}
    fastda.assimilate(watching, METHOD, np.eye(3), [None] * 5, **options)
    assert seen == [0, 0, 2, 2, 4]
    monkeypatch.setattr(segments, "read", pytest.fail)
    assert fastda.open_run(tmp_path).state_mean.shape == (5, 3)


def test_extending_equals_running_longer(tmp_path, whole):
    twin(tmp_path / "short", cycles=17)
    result, wanted = fastda.resume(tmp_path / "short", cycles=40), twin(None)
    xarray.testing.assert_identical(fastda.open_run(tmp_path / "short"), fastda.open_run(whole))
    for resumed in (result, fastda.resume(whole)):
        same(resumed.rmse, wanted.rmse)
        same(resumed.ensemble, wanted.ensemble)
        assert (resumed.mean_rmse, resumed.model_steps) == (wanted.mean_rmse, wanted.model_steps)
    with pytest.raises(ValueError, match="at least the 40"):
        fastda.resume(whole, cycles=30)


def test_given_observations_and_ones_own_model_resume(tmp_path, rng):
    first, model = rng.standard_normal((6, 21)).astype(np.float32), MODEL.advance
    observations = [fastda.Observations(rng.standard_normal(21), std=3, time=t) for t in range(9)]
    for name, cycles in (("whole", None), ("part", 4)):
        fastda.assimilate(model, METHOD, first, observations, cycles=cycles, out=tmp_path / name)
    part = tmp_path / "part"
    with pytest.raises(ValueError, match="model of your own"):
        fastda.resume(part)
    with pytest.raises(ValueError, match="only with its observations"):
        fastda.resume(part, model=model)
    with pytest.raises(ValueError, match="same 4 cycles"):
        fastda.resume(part, model=model, observations=observations[1:])
    result = fastda.resume(part, model=model, observations=observations, cycles=100)
    assert result.ensemble.dtype == fastda.open_run(part).state_mean.dtype == np.float32
    assert_same_run(part, tmp_path / "whole")


@pytest.mark.parametrize("folder", ["checkpoints", "segments"])
@pytest.mark.parametrize("damage", ["truncate", "empty", "overwrite"])
def test_a_damaged_last_file_is_passed_over(tmp_path, whole, folder, damage):
    twin(tmp_path / "run", cycles=30)
    last = max((tmp_path / "run" / folder).iterdir())
    data = bytearray(last.read_bytes())
    start = data.index(fastda.open_run(whole).rmse.values[25].tobytes())
    data[start] ^= 1
    last.write_bytes({"truncate": data[:start], "empty": b"", "overwrite": data}[damage])
    with pytest.warns(RuntimeWarning, match=f"{last.name}.*last good checkpoint, cycle 20"):
        fastda.resume(tmp_path / "run", cycles=40)
    assert_same_run(tmp_path / "run", whole)


@pytest.mark.parametrize("failing", ["0000000021-0000000030.nc", "0000000030.npz"])
def test_a_full_disk(tmp_path, whole, monkeypatch, failing):
    def fsync(descriptor):
        if list(tmp_path.glob(f"run/*/.{failing}*")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            twin(tmp_path / "run")
    fastda.resume(tmp_path / "run")
    assert_same_run(tmp_path / "run", whole)


def test_a_run_is_replaced_only_when_asked(whole):
    (whole / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="already holds a run"):
        twin(whole, cycles=5)
    with pytest.raises(ValueError, match="members"):
        twin(whole, members=0, overwrite=True)
    assert fastda.open_run(whole).sizes["cycle"] == 40
    twin(whole, cycles=5, overwrite=True)
    assert fastda.open_run(whole).sizes["cycle"] == 5
    assert (whole / "notes.txt").read_text() == "mine"


def test_segments_that_were_moved_away_stop_nothing(whole):
    min((whole / "segments").iterdir()).unlink()
    assert fastda.resume(whole, cycles=45).cycles == 45
    with pytest.warns(RuntimeWarning, match="cycles 1 to 10"):
        same(fastda.open_run(whole).cycle.values, np.arange(11, 46))


@pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")
def test_a_blow_up_keeps_all_output_before_it(tmp_path):
    method = fastda.ETKF(halfwidth=3, inflation=3)
    with pytest.raises(fastda.DivergenceError) as caught:
        fastda.twin_experiment(MODEL, method, obs_every=21, out=tmp_path)
    assert caught.value.cycle > 2
    with pytest.raises(fastda.DivergenceError, match=f"cycle {caught.value.cycle}:"):
        fastda.resume(tmp_path)
    run = fastda.open_run(tmp_path)
    assert run.sizes["cycle"] == run.sizes["saved_cycle"] == caught.value.cycle - 1
    same(run.rmse.values, caught.value.result.rmse)


@pytest.mark.parametrize("function", [fastda.open_run, fastda.resume])
def test_what_is_not_a_run_of_ours(whole, tmp_path, function):
    with pytest.raises(ValueError, match="holds no run"):
        function(tmp_path / "nowhere")
    manifest = whole / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 4}))
    with pytest.raises(ValueError, match="format version 4"):
        function(whole)
    manifest.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        function(whole)


def test_format_1_opens_whole_and_resumes(tmp_path):
    """The fixture was written by the release that defined the format. Never regenerate it."""
    directory = shutil.copytree(FORMAT_1, tmp_path / "run")
    run = fastda.open_run(directory).load()
    assert dict(run.sizes) == {"cycle": 6, "saved_cycle": 3, "x": 12, "member": 5, "rank": 6}
    assert run.rank_histogram.sum() == 6 * 12
    close(run.ensemble.mean("member"), run.state_mean)
    close(run.ensemble.std("member", ddof=1), run.state_spread)
    close(((run.state_mean - run.truth) ** 2).mean("x") ** 0.5, run.rmse.sel(cycle=[2, 4, 6]))
    (directory / "checkpoints" / "0000000006.npz").unlink()
    with np.load(FORMAT_1 / "checkpoints" / "0000000003.npz") as stored:
        assert np.array_equal(fastda.resume(directory, cycles=3).ensemble, stored["ensemble"])
    assert fastda.resume(directory, cycles=8).cycles == 8
    again = fastda.open_run(directory)
    close(again.truth[:3], run.truth, 1e-9)  # its noise too, so the random streams came back
    # The filter's own rules may improve, but the estimate must stay well within its spread.
    assert (again.state_mean[:3] - run.state_mean).std() < 0.25 * run.state_spread.mean()
