"""Adaptive inflation and the automatic half-widths, a block at a time."""

import contextlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray
from xarray.testing import assert_allclose

import fastda
import models
import oceans
import restarts
from fastda._analysis.config import FilterConfig
from fastda._ensemble.stores import partition
from fastda._formats import npz
from fastda._formats.file_array import FileArray
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used", "ignore:a stride")
ADAPTIVE = fastda.AdaptiveInflation()
RECOMMENDED = {"halfwidth": "auto", "vertical_halfwidth": "auto", "inflation": ADAPTIVE}


def as_a_whole(wanted=True):
    patch = mock.patch.object(FilterConfig, "needs_the_whole_state", "this test")
    return patch if wanted else contextlib.nullcontext()


def cycled(method, growth=1.3, whole=(), change=lambda own, cycle: own, **given):
    """Five cycles, of which those numbered in `whole` hold the whole state."""
    rng, learnt = np.random.default_rng(0), {}
    dataset = oceans.ocean(rng)
    for cycle in range(5):
        table, report = oceans.stations(rng), {}
        table["value"] += 2 * rng.standard_normal(len(table))
        with as_a_whole(cycle in whole):
            forecast = change(dataset, cycle)
            dataset = method.analyze(
                forecast, table, learnt=learnt, report=report, **given
            ).compute()
        for name in ("temp", "ssh", "u"):
            mean = dataset[name].mean("member", skipna=False)
            dataset[name] = (dataset[name] - mean) * growth + mean + rng.standard_normal()
    return dataset, report


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.3, 1.01, 0.9])
@pytest.mark.parametrize(
    ("kind", "options", "given"),
    [
        (fastda.LETKF, {}, {}),
        (fastda.LETKF, {"vertical_halfwidth": "100 m", "relaxation": 0.3}, {}),
        (fastda.EAKF, {"updates": {"ssh": ["ssh"]}, "outlier_threshold": 2}, {}),
        (fastda.LETKF, {"k_factor": 1}, {"layout": fastda.Layout(average=True)}),
        (fastda.LETKF, {}, {"static": oceans.ocean(np.random.default_rng(0), 5)}),
    ],
)
def test_inflation_in_blocks_is_that_of_the_whole_state(kind, options, given, growth):
    method = kind(halfwidth="2000 km", inflation=ADAPTIVE, **options)
    wanted = cycled(method, growth, range(5), **given)[0]
    assert_allclose(cycled(method, growth, **given)[0], wanted, rtol=0, atol=1e-7)
    assert (
        abs(cycled(kind(halfwidth="2000 km", **options), growth, **given)[0] - wanted).u.max()
        > 0.01
    )


def test_either_goes_on_from_the_other_while_cells_dry_and_the_grid_turns():
    def change(dataset, cycle):
        dataset = dataset.assign(ssh=dataset.ssh.fillna(dataset.temp.max("depth")))
        dataset = dataset.assign(ssh=dataset.ssh.where((dataset.lon != 30) | (cycle != 2)))
        return dataset.isel(lat=slice(None, None, -1)) if cycle == 3 else dataset

    method = fastda.LETKF(halfwidth="2000 km", vertical_halfwidth="100 m", inflation=ADAPTIVE)
    wanted = cycled(method, whole=range(5), change=change)[0]
    for whole in [(), (0, 2), (1, 3, 4)]:
        assert_allclose(cycled(method, whole=whole, change=change)[0], wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "given"),
    [({}, {}), ({"stride": 2}, {}), ({}, {"static": oceans.ocean(np.random.default_rng(0), 5)})],
)
def test_the_recommended_filter_does_not_depend_on_the_blocks(options, given):
    method = fastda.LETKF(**RECOMMENDED, **options)
    wanted, report = cycled(method, **given)
    fastda.set_threads(1)
    found, chosen = cycled(method, change=lambda own, cycle: own.chunk(lat=3, lon=5), **given)
    assert_allclose(found, wanted, rtol=0, atol=1e-7)
    for name in ("halfwidth", "vertical_halfwidth"):
        assert chosen[name] == report[name]


def test_the_sample_suggests_what_the_whole_state_does():
    from scipy.ndimage import gaussian_filter

    rng, axes = np.random.default_rng(0), {"depth": 10.0 * np.arange(12)}
    axes |= {"lat": np.arange(-30.0, 30), "lon": np.arange(80.0)}
    values = 30 * gaussian_filter(rng.standard_normal((21, 12, 60, 80)), (0, 1.5, 2, 2))
    dataset = xarray.Dataset({"f": (("member", *axes), values)}, axes)
    dataset.depth.attrs["units"] = "m"
    table = dataset.f[0].to_series().sample(900, random_state=0).rename("value").reset_index()
    reports = {}, {}
    for whole, report in enumerate(reports):
        with as_a_whole(whole):
            given = dataset.isel(member=slice(1, None)), table.assign(std=0.5)
            fastda.LETKF(**RECOMMENDED).analyze(*given, learnt={}, report=report)
    for name in ("halfwidth", "vertical_halfwidth"):
        one, other = (float(own[name].split()[0]) for own in reports)
        assert 0.8 < one / other < 1.25


def test_levels_that_differ_among_members():
    method = fastda.LETKF(halfwidth="30 km", inflation=ADAPTIVE)
    rows = oceans.rows(variable="temp", lat=[0.4, 0.5], lon=0.2, depth=40, value=20.0, std=0.05)
    first = models.roms()
    first["temp"] += models.noise(5, 7, 8, seed=1) * first.mask_rho.values
    found = method.analyze(first, rows, learnt={})
    with as_a_whole():
        wanted = method.analyze(first, rows, learnt={})
    plain = fastda.LETKF(halfwidth="30 km").analyze(first, rows)
    assert abs(found - wanted).temp.max() < 0.1 * abs(plain - wanted).temp.max()


def test_on_disk_from_command_to_command_and_in_a_resumed_run(cli, monkeypatch):
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 1)
    monkeypatch.setattr(partition, "_ENOUGH_BLOCKS", 6)
    monkeypatch.setattr(npz, "_LARGE", 0)
    method, first, rows = fastda.LETKF(**RECOMMENDED), restarts.ocean(), restarts.table(3)
    wanted = fastda.assimilate(lambda dataset, steps: dataset, method, first, rows).ensemble
    paths = given = restarts.write(first)
    for step in (1, 2, 3):
        own = method, given, restarts.of_step(rows, step), f"a{step}"
        fastda.analyze_files(*own, memory="1GB", inflation_state="learnt.npz")
        given = [f"a{step}" / path for path in paths]
    assert_allclose(restarts.read("a3"), wanted, rtol=0, atol=1e-7)
    assert isinstance(npz.read(Path("learnt.npz"))["values.0"], FileArray)

    rows.to_csv("t.csv", index=False)
    model = fastda.ExternalModel(restarts.COPY)
    fastda.assimilate_files(model, method, paths, "t.csv", memory="1GB", out="run", cycles=2)
    found = fastda.resume_files("run", model=model, cycles=3).ensemble
    xarray.testing.assert_equal(found, restarts.read("a3"))


def test_an_array_in_a_file_outlasts_its_name(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(npz, "_LARGE", 0)
    values, rows = rng.standard_normal((11, 7, 3)), np.array([3, 4, 5, 0, 0, 9])
    (array := FileArray.temporary(tmp_path, values.shape))[np.arange(11)[::-1]] = values[::-1]
    npz.write(path := tmp_path / "a.npz", {"values.0": array, "other": values})
    with np.load(path) as plain:
        same(plain["values.0"], values)
    stored = npz.read(path)
    path.unlink()
    close(stored["values.0"][rows], stored["other"][rows], 0)


def test_memory_is_the_older_name_of_learnt(rng):
    method, old, new = fastda.LETKF(halfwidth=2, inflation=ADAPTIVE), {}, {}
    given = rng.standard_normal((5, 9)), fastda.Observations([3.0], indices=[1], std=1)
    same(method.analyze(*given, memory=old), method.analyze(*given, learnt=new))
    assert old.keys() == new.keys() > set()
    with pytest.raises(TypeError, match="learnt"):
        method.analyze(*given, memory={}, learnt={})
    with pytest.raises(TypeError, match="a size is for"):
        method.analyze(*given, memory="1GB")
