from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
from helpers import close, random_ensemble, same

FILES = "--ensemble first.npy --observations obs.csv"


@pytest.fixture
def ring(cli, rng):
    """Files for 12 variables, and the same data as objects."""
    first, values = random_ensemble(rng, 6, 12), rng.standard_normal((4, 6))
    np.save("first.npy", first)
    rows = [f"{0.05 * (t + 1):g},{2 * i},{v}\n" for (t, i), v in np.ndenumerate(values)]
    Path("obs.csv").write_text("time,index,value\n" + "".join(rng.permutation(rows)))
    return first, [fastda.Observations(row, indices=range(0, 12, 2), std=2) for row in values]


def test_cycles_with_a_built_in_model(cli, ring):
    report = cli(f"assimilate {FILES} --obs-std 2 --model lorenz96 --analysis last.nc --json")
    result = fastda.assimilate(fastda.Lorenz96(12), fastda.IterativeEAKF(), *ring, steps=5)
    same(xarray.load_dataset("last.nc").ensemble.values, result.ensemble)
    assert (report["rmse"], report["spread"], report["cycles"]) == (None, result.mean_spread, 4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["decay_a:step", "decay_b.py:step"])
def test_ones_own_model_resumes_from_anywhere(cli, ring, model, monkeypatch):
    Path(model[:7] + ".py").write_text(
        "def step(ensemble, steps):\n    return ensemble * 0.9**steps\n"
    )
    flags = f"--model {model} --dt 0.025 --method eakf --halfwidth 2 --obs-std 2"
    cli(f"assimilate {FILES} {flags} --cycles 2 --out run --analysis last.npy")
    monkeypatch.chdir("run")
    cli("resume . --cycles 4")
    method = fastda.EAKF(halfwidth=2)
    result = fastda.assimilate(lambda e, n: e * 0.9**n, method, *ring, steps=2)
    same(np.load("../last.npy"), result.ensemble)
    close(fastda.open_run(".").time, [0.05, 0.1, 0.15, 0.2])
    assert len(cli("plot .").split()) == 3


def test_a_single_analysis_keeps_the_layout_of_a_netcdf_file(cli, rng):
    grid = fastda.Grid((4, 5), periodic=(False, True), variables=2)
    forecast = random_ensemble(rng, 6, *grid.shape).astype(np.float32)
    u, v = (xarray.DataArray(forecast[:, i], dims=("member", "lat", "lon")) for i in range(2))
    data = xarray.Dataset({"v": v.transpose("lon", "member", "lat"), "u": u.T, "depth": u[0]})
    data.assign_attrs(title="mine").expand_dims("time").to_netcdf("forecast.nc")
    Path("obs.csv").write_text("x,y,variable,value,std\n4.5,1.25,1,3,0.5\n")
    line = (
        "assimilate --ensemble forecast.nc --observations obs.csv --analysis out.nc --halfwidth 1"
    )
    assert "--variables" in cli(line, 2)
    assert "--dimensions" in cli(f"{line} --variables u,v", 2)
    line += " --variables u,v --dimensions lat,lon --bounded y"
    cli(line)
    observations = fastda.Observations([3], positions=[[1.25, 4.5]], variable=1, std=0.5)
    wanted = fastda.LETKF(halfwidth=1).analyze(forecast, observations, grid=grid)
    written = xarray.load_dataset("out.nc").squeeze("time")
    assert (written.title, written.v.dims) == ("mine", data.v.dims)
    same(written.depth.values, data.depth.values)
    same(
        written[["u", "v"]].to_dataarray().transpose("member", "variable", "lat", "lon").values,
        wanted,
    )
    assert "--overwrite" in cli(line, 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--observations obs.csv", "--ensemble is required"),
        (f"{FILES} --model lorenz96", "no 'std' column"),
        (f"{FILES} --obs-std 1", "give --analysis"),
        (f"{FILES} --obs-std 1 --analysis out.npy", "has 4 times"),
        (f"{FILES} --analysis out.txt", "must end in"),
        (f"{FILES} --obs-std 1 --model lorenz96 --dt 0.03", "obs.csv, line"),
        (f"{FILES} --obs-std 1 --model lorenz96 --bounded x", "on a ring"),
        ("--ensemble obs.csv --observations obs.csv --analysis a.nc", "cannot be read as a .npy"),
        ("--ensemble absent.npy --observations obs.csv --analysis a.nc", "absent.npy"),
    ],
)
def test_bad_input(cli, ring, flags, message):
    assert message in cli(f"assimilate {flags}", 2)


def test_a_fill_value_is_an_error_for_a_model_of_arrays(cli, ring):
    ring[0][2, 3] = np.nan
    data = xarray.Dataset({"state": (("member", "x"), ring[0])})
    data.to_netcdf("first.nc", encoding={"state": {"_FillValue": -999}})
    assert "index (2, 3)" in cli(
        "assimilate --ensemble first.nc --observations obs.csv --model lorenz96", 2
    )


def test_an_error_in_ones_own_model_says_where(cli, ring):
    Path("faulty.py").write_text("def step(ensemble, steps):\n    return ensemble @ ensemble\n")
    message = cli(f"assimilate {FILES} --obs-std 1 --model faulty:step --dt 0.05", 2)
    assert "faulty.py, line 2" in message
