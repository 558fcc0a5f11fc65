"""Half-widths and inflation that set themselves, on a state with levels."""

import dataclasses
import warnings

import numpy as np
import pandas
import pytest
import xarray

import fastda
import layered
from helpers import close

pytestmark = pytest.mark.filterwarnings("error")
ADAPTIVE = fastda.AdaptiveInflation()
AUTO = {"halfwidth": "auto", "vertical_halfwidth": "auto", "inflation": ADAPTIVE}
METHODS = [fastda.LETKF(**AUTO), fastda.EAKF(**AUTO), fastda.IterativeEAKF()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda own: type(own).__name__)
LAYOUT = fastda.Layout(periodic="x")


@pytest.fixture(scope="module")
def twin():
    return layered.twin(5, 100)


@each_method
@pytest.mark.slow
def test_it_locks_on_and_its_radii_can_be_fixed(twin, method):
    first, tables, truths = twin
    result = layered.run(method, first, tables)
    assert layered.error(result, truths) < 0.25
    assert 100 < float(result.halfwidth.removesuffix(" km")) < 1200
    assert 10 < float(result.vertical_halfwidth.removesuffix(" m")) < 150  # levels hardly correlate
    radii = {"halfwidth": result.halfwidth, "vertical_halfwidth": result.vertical_halfwidth}
    fixed = layered.run(dataclasses.replace(method, **radii), first, tables)
    assert layered.error(fixed, truths) < 0.25
    assert fixed.halfwidth is fixed.vertical_halfwidth is None


def test_the_radius_is_a_length():
    near, far = (
        layered.run(METHODS[0], *layered.twin(6, 8, spacing=spacing)[:2])
        for spacing in (20.0, 2000.0)
    )
    close(near.ensemble.flow.values, far.ensemble.flow.values, 1e-6)
    assert 100 * float(near.halfwidth[:-3]) == pytest.approx(float(far.halfwidth[:-3]))


@pytest.mark.parametrize(("level", "kind"), [(("lev", "hPa"), float), (("lev", "1"), str)])
def test_other_levels_get_a_vertical_radius_that_the_option_takes(level, kind):
    first, tables, _ = layered.twin(7, 3, level=level)
    chosen = layered.run(METHODS[0], first, tables).vertical_halfwidth
    assert isinstance(chosen, kind)
    own, fixed = (
        fastda.LETKF(halfwidth="300 km", vertical_halfwidth=vertical).analyze(
            first, tables[0], layout=LAYOUT, memory={}
        )
        for vertical in ("auto", layered.run(METHODS[0], first, tables[:1]).vertical_halfwidth)
    )
    assert abs(own.flow - first.flow).max() > 1
    assert abs(own.flow - fixed.flow).mean() < 0.2 * abs(own.flow - first.flow).mean()


def test_a_radius_that_the_ensemble_suggests_is_corrected_by_the_observations(rng):
    """The members span the first truth, and only half of the second."""
    x = 2 * np.pi * np.arange(400) / 400
    waves = np.array([f(k * x) for k in range(1, 9) for f in (np.sin, np.cos)])
    ensemble, chosen = rng.standard_normal((8, 16)) @ waves, []
    for truth in (rng.dirichlet(np.ones(8)) @ ensemble, rng.standard_normal(16) @ waves):
        observations = fastda.Observations(rng.normal(truth, 0.3), std=0.3)
        fastda.LETKF(halfwidth="auto").analyze(
            ensemble, observations, memory={}, report=(own := {})
        )
        chosen.append(own["halfwidth"])
    assert chosen[1] < 0.5 * chosen[0]


@each_method
def test_a_stored_run_resumes_to_the_same_bits(twin, method, tmp_path):
    first, tables, _ = twin
    whole = layered.run(method, first, tables[:9])
    layered.run(method, first, tables, cycles=4, out=tmp_path)
    resumed = fastda.resume(tmp_path, model=layered.model, observations=tables, cycles=9)
    xarray.testing.assert_identical(resumed.ensemble, whole.ensemble)
    assert resumed.halfwidth == whole.halfwidth


def test_commands_learn_from_one_to_the_next_as_a_run_does(twin, cli):
    first, tables, _ = twin
    flags = "--halfwidth auto --vertical-halfwidth auto --periodic x --overwrite"
    line = f"assimilate --ensemble f.nc --observations t.csv --analysis a.nc {flags}"
    state = first
    for table in tables[:4]:
        layered.model(state, 1).to_netcdf("f.nc")
        table.to_csv("t.csv", index=False)
        report = cli(f"{line} --inflation adaptive --inflation-state s.npz --json")
        state = xarray.load_dataset("a.nc")
    result = layered.run(METHODS[0], first, tables[:4])
    close(state.flow.values, result.ensemble.flow.values, 1e-6)
    assert report["halfwidth"] == result.halfwidth
    assert report["vertical_halfwidth"] == result.vertical_halfwidth
    assert "--inflation-state" in cli(line, 2)
    printed = cli(f"{line} --inflation-state t.npz").splitlines()[0]
    cli(line.replace(flags, f"{printed.split('; chose ')[1].split(';')[0]} --overwrite"))


def test_what_cannot_choose_or_remember_says_so(twin):
    first, tables, _ = twin
    for kind in (fastda.ETKF, fastda.EnKF):
        with pytest.raises(ValueError, match="cannot choose its own"):
            kind(halfwidth="auto")
    with pytest.raises(ValueError, match="memory"):
        fastda.LETKF(halfwidth="auto").analyze(first, tables[0])


@pytest.mark.parametrize("vertical", [None, "40 m"])
@pytest.mark.slow
def test_inflation_leaves_alone_what_the_observations_do_not_constrain(vertical):
    """The model has an error, so the flow needs much of it."""
    first, tables, truths = layered.twin(8, 80)

    def biased(dataset, steps):
        return (new := layered.model(dataset, steps)).assign(flow=new.flow + 0.25)

    method = fastda.LETKF(halfwidth="150 km", vertical_halfwidth=vertical, inflation=ADAPTIVE)
    result = layered.run(method, first, tables, biased)
    with pytest.warns(fastda.LostTrackWarning):
        plain = layered.run(dataclasses.replace(method, inflation=1), first, tables, biased)
    assert layered.error(result, truths) < 0.5 * layered.error(plain, truths)
    assert (result.ensemble.still.var("member") < first.still.var("member")).all()
    kept = layered.run(dataclasses.replace(method, updates={"flow": "flow"}), first, tables, biased)
    close(kept.ensemble.still.values, first.still.values)


def test_a_uniform_state_with_a_small_first_spread_may_widen_to_its_misfit(rng):
    truth = rng.normal(0, 0.1, 300).cumsum()
    cycles = [fastda.Observations([x + rng.normal(0, 0.1)], indices=[0], std=0.1) for x in truth]
    with warnings.catch_warnings(action="ignore"):
        result = fastda.assimilate(
            lambda members, steps: members,
            fastda.LETKF(inflation=ADAPTIVE),
            rng.normal(0, 1e-3, (10, 1)),
            cycles,
            steps=1,
            truth=truth[:, None],
            window=200,
        )
    assert result.mean_rmse < 0.2


def test_plain_arrays_report_grid_points():
    result = fastda.twin_experiment(fastda.Lorenz96(), fastda.EAKF(**AUTO), obs_every=2, cycles=200)
    assert 4 < result.halfwidth < 30
    assert result.vertical_halfwidth is None
    assert result.rmse[100:].mean() < 0.22


@pytest.mark.parametrize(("speed", "forecasts"), [(0, (3, 3.2)), (17, (1.3, 1.9))])
def test_passes_are_skipped_where_an_update_outruns_the_halfwidth(rng, speed, forecasts):
    first = xarray.Dataset({n: (("member", "x"), rng.standard_normal((8, 40))) for n in "ab"})
    table = pandas.DataFrame({"x": range(0, 40, 10), "variable": "a", "std": 3.0})
    tables = [table.assign(value=rng.normal(0, 3, 4)) for _ in range(60)]
    method = fastda.IterativeEAKF(halfwidth=2, inflation=1)
    result = fastda.assimilate(lambda d, steps: d.roll(x=speed), method, first, tables, steps=1)
    assert forecasts[0] <= result.model_steps / 60 < forecasts[1]
