"""The user's own function as a method."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import xarray

import fastda
import reference
from helpers import close, random_ensemble, same

MODEL = fastda.Lorenz96(24)
TWIN = {"members": 8, "obs_every": 2, "cycles": 30}
MODULE = """
import fastda

def mine(ensemble, observations, halfwidth=3, boost=1.0):
    return fastda.LETKF(halfwidth=halfwidth, inflation=boost).analyze(ensemble, observations)

def broken(ensemble, observations):
    return ensemble[1:]
"""


def letkf(ensemble, observations, halfwidth=3, inflation=1.05):
    return fastda.LETKF(halfwidth=halfwidth, inflation=inflation).analyze(ensemble, observations)


def stochastic(ensemble, observations, rng, memory, halfwidth=3):
    memory["calls"] = memory.get("calls", np.int64(0)) + 1
    method = fastda.EnKF(halfwidth=halfwidth, inflation=1 + 1 / memory["calls"])
    return method.analyze(ensemble, observations, seed=rng)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_function_that_calls_the_letkf_gives_its_run(dtype):
    options = TWIN | {"dtype": dtype, "scores": True, "save": ("mean", "spread")}
    own, ours = (
        fastda.twin_experiment(MODEL, method, **options)
        for method in (letkf, fastda.LETKF(halfwidth=3, inflation=1.05))
    )
    same(own.ensemble, ours.ensemble)
    for name in ("rmse", "spread", "innovation", "used", "crps"):
        close(getattr(own, name), getattr(ours, name), 1e-12 if dtype == "float64" else 1e-5)
    close(own.saved["spread"], ours.saved["spread"], 1e-5)


@pytest.mark.parametrize("grid", [fastda.Grid(9, periodic=False), fastda.Grid((4, 5), variables=2)])
def test_it_does_so_on_any_grid_with_missing_values(rng, grid):
    def cycle(values):
        return fastda.Observations(values, indices=rng.integers(grid.size, size=6), std=0.5)

    cycles = [cycle(np.where(rng.random(6) < share, np.nan, 1)) for share in (0, 0.4, 1, 0.4)]
    first, options = random_ensemble(rng, 7, *grid.shape), {"steps": 1, "grid": grid}
    method = fastda.LETKF(halfwidth=2, inflation=fastda.AdaptiveInflation())
    own, ours = (
        fastda.assimilate(lambda e, steps: np.sin(e), m, first, [*cycles, None], **options)
        for m in (method.analyze, method)
    )
    same(own.ensemble, ours.ensemble)
    same(own.used, ours.used)


@pytest.mark.parametrize("form", ["indices", "positions", "dense", "sparse", "function"])
def test_the_observations_give_what_a_filter_needs(rng, form):
    grid = fastda.Grid((4, 6), periodic=(False, True), variables=2)
    indices, first = rng.choice(grid.size, 5), random_ensemble(rng, 7, *grid.shape)
    places, matrix = np.tile(reference.grid_points(grid.points), (2, 1)), np.eye(grid.size)[indices]
    how = {
        "indices": {"indices": indices},
        "positions": {"variable": indices // 24},
        "dense": {"operator": matrix},
        "sparse": {"operator": scipy.sparse.csr_array(matrix)},
        "function": {"operator": lambda members: members.reshape(7, -1)[:, indices]},
    }[form] | ({} if form == "indices" else {"positions": places[indices]})
    errors, kept, seen = np.eye(5) + 0.2, [0, 2, 3, 4], []
    given = fastda.Observations([1, np.nan, 2, 3, 4], covariance=errors, **how)

    def look(ensemble, observations):
        seen.append(observations)
        return ensemble

    fastda.assimilate(lambda e, steps: e, look, first, [given], steps=1, grid=grid)
    [handed], own = seen, places[indices[kept]]
    assert (handed.values.tolist(), len(handed), handed.grid) == ([1, 2, 3, 4], 4, grid)
    close(handed.observe(first), first.reshape(7, -1)[:, indices[kept]])
    close(handed.covariance, errors[np.ix_(kept, kept)])
    for to, others in (("state", places), ("observations", own)):
        wanted = reference.taper(own, others, 2, grid.points, grid.periodic)
        close(fastda.gaspari_cohn(handed.distances(to), 2), wanted)
    close(given.observe(first, grid=grid)[:, kept], handed.observe(first))
    close(given.distances(grid=grid)[kept], handed.distances())


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("spoil", "kind", "message"),
    [
        (lambda e: e.T, ValueError, r"returned shape \(24, 8\); it must return \(8, 24\)"),
        (lambda e: None, TypeError, "returned None"),
        (lambda e: (e, 1.0), ValueError, "rectangular"),
        (lambda e: e + 0j, TypeError, "real numbers"),
        (
            lambda e: np.where(np.arange(8)[:, None] == 5, np.nan, e),
            fastda.DivergenceError,
            "member 5",
        ),
    ],
)
def test_a_bad_result_is_named_and_loses_nothing(tmp_path, stored, spoil, kind, message):
    def faulty(ensemble, observations, memory):
        memory["cycle"] = memory.get("cycle", 0) + 1
        posterior = letkf(ensemble, observations)
        ensemble[:] = np.nan  # its own copy
        return spoil(posterior) if memory["cycle"] == 12 else posterior

    with pytest.raises(kind, match=message) as caught:
        fastda.twin_experiment(MODEL, faulty, **TWIN, out=tmp_path if stored else None)
    assert "faulty" in str(caught.value)
    assert "cycle 12" in str(caught.value)
    before = fastda.twin_experiment(MODEL, letkf, **TWIN | {"cycles": 11})
    assert caught.value.cycle == 12
    same(caught.value.result.rmse, before.rmse)
    same(caught.value.result.ensemble, before.ensemble)
    if stored:
        same(fastda.open_run(tmp_path).rmse.values, before.rmse)
        mended = fastda.resume(tmp_path, method=letkf)
        same(mended.ensemble, fastda.twin_experiment(MODEL, letkf, **TWIN).ensemble)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda ensemble: ensemble, r"must take \(ensemble, observations\)"),
        (lambda ensemble, observations, radius: ensemble, "radius"),
        (lambda e, o, memory: memory.update(past=[e]) or e, r"put a list in memory\['past'\]"),
    ],
)
def test_a_function_that_cannot_be_a_method(method, message):
    with pytest.raises(TypeError, match=message):
        fastda.twin_experiment(MODEL, method, **TWIN)


def test_its_own_error_says_where_and_when():
    with pytest.raises(ZeroDivisionError) as caught:
        fastda.twin_experiment(MODEL, lambda ensemble, observations: 1 / 0, **TWIN)
    assert "test_function.py, line" in caught.value.__notes__[0]
    assert caught.value.__notes__[1] == "in cycle 1"


def test_a_stored_run_resumes_with_its_random_numbers_and_memory(tmp_path):
    method, part = functools.partial(stochastic, halfwidth=np.float32(2)), tmp_path / "part"
    fastda.twin_experiment(MODEL, method, **TWIN, out=tmp_path / "whole")
    fastda.twin_experiment(MODEL, method, **TWIN | {"cycles": 13}, out=part)
    assert json.loads(fastda.open_run(part).manifest)["method"]["keywords"] == {"halfwidth": 2}
    with pytest.raises(ValueError, match=r"method of your own, \S*stochastic"):
        fastda.resume(part)
    with pytest.raises(ValueError, match="the run's keywords"):
        fastda.resume(part, method=stochastic)
    fastda.resume(part, method=method, cycles=30)
    xarray.testing.assert_equal(fastda.open_run(part), fastda.open_run(tmp_path / "whole"))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_tuning_over_its_keywords(tmp_path, workers):
    def closure(ensemble, observations, **options):
        return fastda.LETKF(**options).analyze(ensemble, observations)

    space = {"halfwidth": [0.3, 3], "inflation": [1.05, 1.5], "members": [8]}
    options = {"cycles": 40, "obs_every": 2, "seeds": 2, "fresh_seeds": 1, "workers": workers}
    own = fastda.tune(MODEL, closure, space, **options, out=tmp_path)
    ours = fastda.tune(MODEL, fastda.LETKF(), space, **options)
    assert own.best == ours.best
    close(own.table.rmse, ours.table.rmse)
    assert own.method.keywords == {name: own.best[name] for name in ("halfwidth", "inflation")}


def test_tuning_names_what_a_function_does_not_take():
    with pytest.raises(ValueError, match="did you mean 'inflation'"):
        fastda.tune(MODEL, letkf, {"inflaton": [1]}, workers=1)
    with pytest.raises(ValueError, match="sets smoothing, which the method does not take"):
        fastda.tune(MODEL, letkf)


def test_on_the_command_line(cli, rng, monkeypatch):
    Path("Own_Filters.py").write_text(MODULE)
    twin, own = "--size 24 --members 8 --json", "--method Own_Filters:mine --halfwidth 2"
    wanted = cli(f"run {twin} --cycles 20 --method letkf --halfwidth 2 --inflation 1.1")
    cli(f"run {twin} --cycles 9 {own} --keyword boost=1.1 --out run")
    with monkeypatch.context() as patch:
        patch.chdir("run")
        close(cli("resume . --cycles 20 --json")["rmse"], wanted["rmse"])
    found = cli(f"tune {twin} --cycles 20 {own} --grid boost=1.05,9 --seeds 1 --workers 2")
    assert found["best"] == {"boost": 1.05}
    assert "no keyword 'inflation'; it has halfwidth, boost" in cli(f"run {own} --inflation 2", 2)
    assert "cycle 1, the method Own_Filters:broken" in cli("run --method Own_Filters.py:broken", 2)
    assert "--keyword is for" in cli("run --keyword boost=2", 2)

    np.save("first.npy", first := random_ensemble(rng, 6, 12))
    Path("obs.csv").write_text("index,value,std\n0,1,0.5\n")
    cli(
        f"assimilate --ensemble first.npy --observations obs.csv --bounded x --analysis a.npy {own}"
    )
    one, grid = fastda.Observations([1], indices=[0], std=0.5), fastda.Grid(12, periodic=False)
    same(np.load("a.npy"), fastda.LETKF(halfwidth=2).analyze(first, one, grid=grid))
