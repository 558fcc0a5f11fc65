"""Leads, a free run and withheld rows, beside a run that they leave alone."""

import pickle
import sys
import warnings

import numpy as np
import pandas
import pytest
import xarray
from pandas.testing import assert_frame_equal

import drifting
import fastda
from drifting import FIGURES
from helpers import ROOT, close, same

BUOYS = fastda.Layout(obs_type="platform", withhold=["buoy"])
LETKF = fastda.LETKF(halfwidth="5000 km")
RECOMMENDED = fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation())
BESIDE = {"leads": [1, 3], "free_run": True}
RING = fastda.Lorenz96(12, dt=0.02)


@pytest.fixture(scope="module")
def rows():
    return drifting.table()


def line(result, **which):
    found = fastda.verify(result, by="variable")
    [own] = found[(found[list(which)] == pandas.Series(which)).all(axis=1)][FIGURES].values
    return own


def test_the_scores_are_those_of_a_loop_of_ones_own(rows):
    first = drifting.members()
    result = fastda.assimilate(drifting.model, LETKF, first, rows, save="ensemble", **BESIDE)
    analyses, temp = result.saved["ensemble"], rows[rows.variable == "temp"]
    for lead in (0, 1, 3):
        later = temp[temp.step > lead]
        each = {"own": [], "free": []}
        for step, own in later.groupby("step"):
            start = analyses.isel(saved_cycle=step - lead - 1)
            each["own"].append(drifting.seen(drifting.model(start, lead), own))
            each["free"].append(drifting.seen(drifting.model(first, step), own))
        for kind, seen in zip(["forecast" if lead else "analysis", "free"], each.values()):
            expected = drifting.scores(np.hstack(seen), later.value.values)
            close(line(result, kind=kind, lead=lead, variable="temp"), expected)
    skill = result.skill.set_index(["kind", "lead", "variable"]).sort_index()
    close(skill.skill["forecast"], 1 - skill.rmse["forecast"] / skill.rmse["free"].loc[[1, 3]])
    assert_frame_equal(pickle.loads(pickle.dumps(result)).verification, result.verification)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (RECOMMENDED, {"model_noise": 0.01}),
        (fastda.EnKF(), {"analyze_every": 2, "model_noise": 0.01}),
        (fastda.IterativeEAKF(), {"analyze_every": 2}),
    ],
    ids=["recommended", "windows", "iterative"],
)
def test_the_analyses_keep_their_bits(method, options, rows):
    rows = rows[(rows.step != 3) | (rows.platform == "buoy") | ("analyze_every" not in options)]
    given, apart, report = (
        (drifting.stirred, method, drifting.members()),
        rows.platform == "buoy",
        {},
    )
    result = fastda.assimilate(
        *given, rows, layout=BUOYS, report=report, leads=[1, 2], free_run=True, **options
    )
    plain = fastda.assimilate(*given, rows[~apart], **options)
    assert result.ensemble.identical(plain.ensemble)
    same(result.innovation, plain.innovation)
    assert (result.model_steps, result.halfwidth) == (plain.model_steps, plain.halfwidth)
    same(report["feedback"].status.values == "withheld", apart.values)
    assert result.verification.query("kind == 'analysis'")["count"].sum() == apart.sum()


def test_a_withheld_row_is_compared_at_its_own_time(rows):
    first, report = drifting.members(), {}
    rows = rows[(rows.step == 4) | ((rows.step == 1) & (rows.platform == "buoy"))]
    fastda.assimilate(
        drifting.model, LETKF, first, rows, layout=BUOYS, analyze_every=4, report=report
    )
    early = report["feedback"].query("step == 1")
    close(early.forecast_mean, drifting.seen(drifting.model(first, 1), early).mean(axis=0))


def ring(cycles=9, **options):
    rng, truth = np.random.default_rng(0), RING.initial_state(seed=0)
    first, given = truth + rng.standard_normal((6, 12)), []
    for _ in range(cycles):
        truth = RING.advance(truth, 2)
        given.append(fastda.Observations(rng.normal(truth, 0.5), std=0.5, steps=2, **options))
    return first, given


def test_a_run_on_arrays_reads_no_observation_early_and_runs_no_further():
    (first, given), read, ends = ring(), [], []

    def model(ensemble, steps, time):
        ends.append(time + steps - 2 * len(read))
        return RING.advance(ensemble, steps)

    stream = (read.append(own) or own for own in given)
    options = {"leads": [2, 6], "free_run": True, "save": "ensemble"}
    result = fastda.assimilate(model, fastda.EAKF(halfwidth=3), first, stream, **options)
    assert max(ends) == 0
    values = np.ravel([own.values for own in given[3:]])
    seen = np.hstack([RING.advance(own, 6) for own in result.saved["ensemble"][:-3]])
    close(line(result, kind="forecast", lead=6), drifting.scores(seen, values))
    free = np.hstack([RING.advance(first, 2 * n) for n in range(4, 10)])
    close(line(result, kind="free", lead=6), drifting.scores(free, values))


@pytest.mark.parametrize("every", [None, 4])
@pytest.mark.parametrize("method", [fastda.EnKF(halfwidth=3), fastda.IterativeEAKF(), RECOMMENDED])
def test_a_run_on_arrays_keeps_its_bits(method, every):
    first, given = ring(8, obs_type=["a", "a", "b"] * 4)
    kept, options = np.arange(12) % 3 < 2, {"analyze_every": every, "model_noise": 0.02}
    fewer = [
        fastda.Observations(own.values[kept], indices=np.flatnonzero(kept), std=0.5, steps=2)
        for own in given
    ]
    beside = {"layout": fastda.Layout(withhold="b"), "leads": [2, 6], "free_run": True}
    result = fastda.assimilate(RING, method, first, given, **options, **beside)
    plain = fastda.assimilate(RING, method, first, fewer, **options)
    same(result.ensemble, plain.ensemble)
    assert plain.verification is None
    assert result.verification.query("kind == 'analysis'")["count"].item() == 32


@pytest.mark.slow
def test_withheld_stations_rank_filters_as_the_truth_does():
    twin = {
        "members": 20,
        "steps": 10,
        "cycles": 400,
        "window": 400,
        "obs_std": 0.5,
        "withhold": 0.25,
    }
    each = [
        fastda.LETKF(halfwidth=c, inflation=r)
        for c, r in ((6, 1.1), (2, 1.3), (1, 1.3), (0.5, 1.1))
    ]
    with warnings.catch_warnings(action="ignore"):
        results = [fastda.twin_experiment(fastda.Lorenz96(60), own, **twin) for own in each]
    at_stations = [line(own, kind="analysis")[2] for own in results]
    same(np.argsort(at_stations), np.argsort([own.mean_rmse for own in results]))


@pytest.mark.parametrize("form", ["arrays", "a Dataset", "a DataArray"])
def test_a_resumed_run_has_the_same_scores_though_its_table_was_shorter(form, rows, tmp_path):
    model, method, first = drifting.stirred, RECOMMENDED, drifting.members()
    options, whole, short = {"layout": BUOYS, **BESIDE}, rows, rows[rows.step < 3]
    if form == "a DataArray":
        model, first, whole = drifting.model, first.temp, rows[rows.variable == "temp"]
        short = whole[whole.step < 3]
    if form == "arrays":
        model, (first, whole) = RING, ring()
        options, short = (
            {"layout": fastda.Layout(withhold=0.3), "leads": [2, 6], "free_run": True},
            whole[:5],
        )
    expected = fastda.assimilate(model, method, first, whole, **options)
    with warnings.catch_warnings(action="ignore"):
        fastda.assimilate(model, method, first, short, out=tmp_path, **options)
    resumed = fastda.resume(tmp_path, model=model, observations=whole)
    assert_frame_equal(resumed.verification, expected.verification)
    for by in ("cycle", "station"):
        assert_frame_equal(fastda.verify(tmp_path, by=by), fastda.verify(expected, by=by))


@pytest.mark.slow
def test_a_programs_forecasts_leave_its_cycles_files_alone(cli, tmp_path):
    rng = np.random.default_rng(0)
    first = xarray.Dataset({"h": (("member", "x"), rng.normal(size=(3, 12))), "count": 0})
    for k in range(3):
        first.isel(member=k).to_netcdf(f"m{k}.nc")
    table = pandas.DataFrame({"step": np.repeat([1, 2, 3], 6), "x": [*range(0, 12, 2)] * 3})
    table = table.assign(value=rng.normal(size=18), std=1.0)
    table.to_csv("obs.csv", index=False)
    words = [
        sys.executable,
        ROOT / "tests" / "program.py",
        *["{input}", "{output}", "{member}", "{steps}", "{start}"],
        tmp_path,
    ]
    program, members = fastda.ExternalModel(words), [f"m{k}.nc" for k in range(3)]
    given, beside = (fastda.LETKF(halfwidth=2), members, "obs.csv"), {"leads": 2, "free_run": True}
    with pytest.warns(UserWarning, match="leads has 2"):
        fastda.assimilate_files(program, *given, out="run", cycles=2, analysis="second", **beside)
    result = fastda.resume_files("run", model=program, cycles=3, out="longer", analysis="last")
    # The background is the first step of the free run, and of each forecast.
    assert len((tmp_path / "calls").read_text().splitlines()) == 3 * (3 + 2 + 1)
    assert not list(tmp_path.glob("*/members-*"))
    from program import advance

    def function(dataset, steps):
        return dataset.assign(h=dataset.h.copy(data=advance(dataset.h.values, steps)))

    expected = fastda.assimilate(function, given[0], first, table, **beside)
    close(result.verification[FIGURES], expected.verification[FIGURES])
    for name, cycle in (("second", 2), ("last", 3)):
        assert xarray.load_dataset(f"{name}/m1.nc")["count"] == cycle
    close(xarray.load_dataset("last/m1.nc").h, expected.ensemble.h[1])


def test_a_plain_grids_files_withhold_by_a_column(cli):
    first, given = ring(6)
    np.save("first.npy", first)
    table = pandas.DataFrame(
        {"step": np.repeat(np.arange(2, 13, 2), 12), "index": [*range(12)] * 6}
    )
    table = table.assign(
        value=np.ravel([own.values for own in given]), std=0.5, kind=[1, 1, 2] * 24
    )
    table.sample(frac=1, random_state=0).to_csv("obs.csv", index=False)
    table[table.kind == 1].to_csv("fewer.csv", index=False)
    run = "assimilate --ensemble first.npy --model lorenz96 --dt 0.02 --method eakf --json"
    beside = "--obs-type kind --withhold 2 --leads 4 --free-run --feedback f.csv"
    done = cli(f"{run} --observations obs.csv --analysis a.npy {beside}")
    cli(f"{run} --observations fewer.csv --analysis b.npy")
    same(np.load("a.npy"), np.load("b.npy"))
    apart = pandas.read_csv("f.csv").query("status == 'withheld'")
    assert set(apart.kind) == {2}
    [own] = (own for own in done["verification"] if own["kind"] == "analysis")
    close(own["rmse"], np.sqrt(np.mean((apart.analysis_mean - apart.value) ** 2)))


def test_durations_are_leads_and_one_that_meets_no_row_is_told_of():
    (first, given), method = ring(), fastda.EAKF(halfwidth=3)
    with pytest.warns(UserWarning, match="leads has 3, but no observation"):
        result = fastda.assimilate(RING, method, first, given, dt="1h", leads=["3h", "4h"])
    own = result.verification.query("kind == 'forecast'")
    assert (own.lead.item(), own.lead_time.item()) == (4, pandas.Timedelta("4h"))
    with pytest.raises(ValueError, match="leads is a duration, so dt must be"):
        fastda.assimilate(RING, method, first, given, leads="4h")
    with pytest.raises(ValueError, match="leads must be at least 1"):
        fastda.assimilate(RING, method, first, given, leads=[0])


def test_a_free_run_that_blows_up_does_not_end_the_run():
    given = [fastda.Observations(np.zeros(3), std=1e-3, steps=1)] * 14
    first = 2 + np.random.default_rng(0).standard_normal((5, 3))

    def model(ensemble, steps):
        return np.where(abs(ensemble) > 100, np.inf, 2 * ensemble)

    with pytest.warns(fastda.LostTrackWarning, match="the free run blew up") as heard:
        result = fastda.assimilate(model, fastda.ETKF(), first, given, free_run=True)
    assert result.cycles == 14 and len(heard) == 1
    assert result.skill.query("kind == 'forecast'").skill.item() > 0.8


def test_a_run_says_when_it_is_worse_than_its_free_run():
    rows = drifting.table(steps=range(1, 13))
    given, options = (
        (drifting.model, LETKF, drifting.members()),
        {"layout": BUOYS, "free_run": True},
    )
    with warnings.catch_warnings(action="error"):
        fastda.assimilate(*given, rows, **options)
    biased = rows.assign(
        value=rows.value + 1.0 * ((rows.platform == "float") & (rows.variable == "ssh"))
    )
    with pytest.warns(fastda.LostTrackWarning) as heard:
        fastda.assimilate(*given, biased, **options)
    [told] = (str(own.message) for own in heard if "free run" in str(own.message))
    assert "temp against buoy has" in told


@pytest.mark.parametrize("form", ["arrays", "a Dataset"])
@pytest.mark.parametrize("cause", ["increments", "model"])
def test_a_run_says_when_increments_push_an_unobserved_variable_away(form, cause):
    first = np.random.default_rng(0).standard_normal((10, 1, 6)) * np.ones((2, 1))
    pushes, change = (
        cause == "increments",
        np.array([[-1.0], [0]] if cause == "increments" else [[0], [1.0]]),
    )
    method, options = fastda.ETKF(relaxation=1), {"steps": 1}
    table = pandas.DataFrame({"variable": "a", "x": range(6), "value": 0.0, "std": 0.3})
    if form == "arrays":
        given = first, [fastda.Observations(table.value, indices=table.x, std=0.3)] * 12
        options["grid"] = fastda.Grid(6, variables=2)
    else:
        both = xarray.DataArray(first, {"name": ["a", "b"]}, ("member", "name", "x"))
        change = xarray.DataArray(change[:, 0], {"name": ["a", "b"]}).to_dataset("name")
        given = both.to_dataset("name"), [table] * 12
    with warnings.catch_warnings(record=True, action="always") as heard:
        fastda.assimilate(lambda x, steps: x + change, method, *given, **options)
    told = [str(own.message) for own in heard if "kept pushing" in str(own.message)]
    assert len(told) == pushes
    assert all(
        f"increments of {'b' if form == 'a Dataset' else 'variable 1'}," in own for own in told
    )


def test_the_pictures_keep_units_apart_and_speak_of_no_truth(rows, tmp_path, monkeypatch):
    from matplotlib.text import Text

    from fastda._plots import canvas

    fastda.assimilate(
        drifting.model,
        LETKF,
        drifting.members(),
        rows,
        layout=BUOYS,
        out=tmp_path,
        save=[],
        **BESIDE,
    )
    words = {}
    monkeypatch.setattr(
        canvas,
        "save",
        lambda figure, path: (
            words.update({path.stem: [own.get_text() for own in figure.findobj(Text)]}) or path
        ),
    )
    fastda.plot_run(tmp_path)
    assert set(words) == {
        "errors",
        "skill",
        "departures",
        "profiles",
        "stations",
        "rank_histograms",
    }
    assert "truth" not in str(words).lower() and "spread" not in words["errors"]
    for name in ("skill", "departures", "stations"):
        assert {"temp (degC)", "ssh (m)"} <= set(words[name])
