"""What the command does, called from Python."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
from fastda._formats import npz
from helpers import close, random_ensemble, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
ADAPTIVE = fastda.LETKF(halfwidth=2, inflation=fastda.AdaptiveInflation())


def test_member_files_with_what_was_learnt(cli, rng):
    dataset, table, memory = oceans.ocean(rng, 5), oceans.stations(rng), {}
    method = fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation())
    Path("0").mkdir()
    for k in range(5):
        dataset.isel(member=k).to_netcdf(f"0/m{k}.nc")
    for turn in range(3):
        files = sorted(Path(str(turn)).iterdir())
        report = fastda.analyze_files(method, files, table, str(turn + 1), inflation_state="s.npz")
        dataset = method.analyze(dataset, table, memory=memory, report=(wanted := {}))
    close(xarray.load_dataset("3/m4.nc").temp, dataset.temp[4])
    assert report["halfwidth"] == wanted["halfwidth"]
    pandas.testing.assert_frame_equal(report["feedback"], wanted["feedback"])
    with pytest.raises(ValueError, match="go together"):
        fastda.analyze_files(method, files, table, "4")


def test_what_a_release_learnt_on_a_plain_grid_keeps_its_places(cli, rng):
    """It was stored in a Grid's order, and a mesh has another."""
    grid, memory = fastda.Grid((8, 16)), {}
    forecast = random_ensemble(rng, 6, *grid.shape)
    table = pandas.DataFrame({"index": range(0, 50, 2), "value": 9.0, "std": 0.5})
    observations = fastda.Observations(table.value, indices=table["index"], std=0.5)
    ADAPTIVE.analyze(forecast, observations, grid=grid, memory=memory)
    learnt = {name: memory[name] for name in ("log_inflation", "means")}
    learnt["log_inflation"] *= 20
    npz.write(Path("s.npz"), learnt)
    np.save("e.npy", forecast)
    fastda.analyze_files(ADAPTIVE, "e.npy", table, "a.npy", inflation_state="s.npz")
    wanted = ADAPTIVE.analyze(forecast, observations, grid=grid, memory=learnt)
    close(np.load("a.npy"), wanted)
    assert abs(wanted - ADAPTIVE.analyze(forecast, observations, grid=grid, memory={})).max() > 0.01


def test_a_run_on_a_ring_and_its_resumption(cli, rng):
    first, x = random_ensemble(rng, 6, 12), ("x", 5.0 * np.arange(12), {"units": "km"})
    xarray.Dataset({"u": (("member", "x"), first)}, {"x": x}).to_netcdf("e.nc")
    Path("o.csv").write_text("step,x (m),value\n3,57500,1\n6,5000,2\n9,0,-999\n")
    given = functools.partial(fastda.Lorenz96, forcing=6), fastda.EAKF(halfwidth=2), "e.nc", "o.csv"
    options = {"obs_std": 0.5, "missing": -999, "notes": {"mine": 1}}
    fastda.assimilate_files(*given, **options, analysis="a.nc", out="run", cycles=1)
    result = fastda.resume_files("run", cycles=3)
    cycles = [fastda.Observations([v], positions=[[x]], std=0.5) for x, v in ((11.5, 1), (1, 2))]
    wanted = fastda.assimilate(given[0](12), given[1], first, [*cycles, None], steps=3)
    close(result.ensemble, wanted.ensemble)
    same(xarray.load_dataset("a.nc").u.values, result.ensemble)
    assert json.loads(Path("run/run.json").read_text())["notes"]["mine"] == 1
    with pytest.raises(TypeError, match="no option 'truth'"):
        fastda.assimilate_files(*given, truth=[])


def test_ones_own_method_gets_arrays(cli, rng):
    first = random_ensemble(rng, 6, 4, 5).round().astype(np.int32)
    xarray.Dataset({"h": (("member", "y", "x"), first)}).to_netcdf("e.nc")
    table = pandas.DataFrame({"index": [7], "value": 3.0, "std": 1})

    def nudge(ensemble, observations):
        return ensemble + observations.values[0] / 2

    assert fastda.analyze_files(nudge, "e.nc", table, "a.npy")["variables"]["h"]["used"] == 1
    same(np.load("a.npy"), first + 1.5)
    with pytest.raises(ValueError, match="no floating variable"):
        fastda.analyze_files(fastda.LETKF(), "e.nc", table, "a.nc")
