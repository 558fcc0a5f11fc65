"""A cycle is a forecast and then the single analysis, wherever the members are."""

import logging
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from xarray.testing import assert_allclose, assert_equal

import fastda
import restarts
from helpers import same, seeds
from restarts import COPY, PROGRAM, STATE, of_step

METHOD = fastda.LETKF(halfwidth="200 km")
FORMS = "file", "groups", "directory", "binary"
pytestmark = pytest.mark.usefixtures("cli")  # for its scratch folder


def drawn(seed):
    """A filter, and its static members."""
    rng = np.random.default_rng(seed)
    options = {
        "halfwidth": "200 km",
        "vertical_halfwidth": rng.choice([None, "40 m"]),
        "k_factor": rng.choice([None, 2]),
        "bounds": rng.choice([None, {"temp": (9, None)}]),
        "inflation": rng.choice([1.0, 1.1]),
    }
    own = [
        {"stride": 2},
        {"static_weight": 0.5},
        {"control": True},
        {"inflation": fastda.AdaptiveInflation()},
        {"relaxation": 0.5},
        {"perturbation_relaxation": 0.5},
    ][seed % 6]
    kind = fastda.EAKF if seed % 12 == 4 else fastda.LETKF
    return kind(**options | own), restarts.ocean(99, 5) if "static_weight" in own else None


def by_hand(method, dataset, rows, static=None, model=restarts.function):
    """The last forecast and analysis, and all the feedback."""
    learnt, feedback = {}, []
    for step in rows.step.unique():
        forecast, report = model(dataset, 1), {}
        given = {"static": static, "report": report, "learnt": learnt}
        dataset = method.analyze(forecast, of_step(rows, step), **given)
        feedback.append(report["feedback"])
    return forecast, dataset, pandas.concat(feedback, ignore_index=True)


def same_feedback(found, wanted):
    pandas.testing.assert_frame_equal(found[wanted.columns], wanted, check_dtype=False)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_cycles_in_memory_and_on_dask_equal_single_analyses(seed, on_dask):
    (method, static), first, rows = drawn(seed), restarts.ocean(seed), restarts.table(3, seed)
    _, wanted, feedback = by_hand(method, first, rows, static)
    given = {"static": static, "report": (report := {})}
    if on_dask:  # where it stays if there is a scheduler
        first = first.chunk(lat=3, lon=4)
        given["scheduler"] = None if method.control else "synchronous"
    found = fastda.assimilate(restarts.function, method, first, rows, **given).ensemble
    assert_allclose(found, wanted, rtol=0, atol=1e-9)
    same_feedback(report["feedback"], feedback)


@pytest.mark.parametrize("seed", seeds(6, quick=1))
def test_cycles_in_files_equal_single_analyses(seed):
    (method, static), first, rows = drawn(seed), restarts.ocean(seed), restarts.table(2, seed)
    forecast, wanted, feedback = by_hand(method, first, rows, static)
    rows.to_csv("t.csv", index=False)
    fastda.assimilate_files(
        *(fastda.ExternalModel(PROGRAM), method, restarts.write(first), "t.csv"),
        static=static and restarts.write(static, stem="s"),
        memory=[None, "1GB"][seed % 2],
        analysis="new",
        increments="change",
        feedback="f.csv",
    )
    assert_allclose(restarts.read("new"), wanted, rtol=0, atol=1e-9)
    assert_allclose(restarts.read("change"), (wanted - forecast).fillna(0), rtol=0, atol=1e-9)
    same_feedback(pandas.read_csv("f.csv"), feedback)


@pytest.mark.parametrize("is_program", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_each_form_of_member_is_cycled_and_resumed(form, is_program):
    first, rows = restarts.ocean(), restarts.table(2)
    rows.to_csv("t.csv", index=False)
    model = fastda.ExternalModel(COPY) if is_program else restarts.function
    paths = restarts.write(first, form)
    own = {"adapter": restarts.Binary()} if form == "binary" else {}
    given = {"analysis": "new", "increments": "change", "out": "run", "memory": "1GB", **own}
    fastda.assimilate_files(model, METHOD, paths, "t.csv", cycles=1, **given)
    fastda.resume_files("run", cycles=2, model=model, **own)
    still = {"model": lambda dataset, steps: dataset} if is_program else {}
    assert_allclose(restarts.read("new", form), by_hand(METHOD, first, rows, **still)[1])
    assert [restarts.mark_of("new" / path) for path in paths] == [0, 1, 2, 3]
    assert_equal(restarts.read(".", form), first)
    assert len(list(Path("change").iterdir())) == 4


@pytest.mark.parametrize("flags", ["", "--memory 1GB"])
@pytest.mark.parametrize("form", FORMS[1:])
def test_each_form_of_member_on_the_command_line(cli, form, flags):
    first, rows = restarts.ocean(), of_step(restarts.table(1), 1)
    rows.to_csv("t.csv", index=False)
    paths = restarts.write(first, form)
    line = f"--ensemble {' '.join(map(str, paths))} --observations t.csv --halfwidth 200km"
    if form == "binary":
        assert "--adapter" in cli(f"assimilate {line} --analysis new", 2)
        line += " --adapter restarts:Binary"
    assert "temp" in cli(f"inspect {line}")
    cli(f"assimilate {line} --analysis new {flags}")
    assert_allclose(restarts.read("new", form), METHOD.analyze(first, rows))
    assert [restarts.mark_of("new" / path) for path in paths] == [0, 1, 2, 3]
    cli(f"assimilate {line} --analysis new {flags} --overwrite")


def test_an_adapter_that_is_wrong_is_named():
    class Idle(restarts.Binary):
        def write(self, dataset, path):
            pass

    paths, rows = restarts.write(restarts.ocean(), "binary"), of_step(restarts.table(1), 1)
    with pytest.raises(TypeError, match="adapter must have read"):
        fastda.analyze_files(METHOD, paths, rows, "new", adapter="binary")
    with pytest.warns(UserWarning, match="adapter's write left"):
        fastda.analyze_files(METHOD, paths, rows, "idle", adapter=Idle)
    paths[2].write_bytes(b"cut short")
    with pytest.raises(ValueError, match=r"adapter cannot read m2\.bin"):
        fastda.analyze_files(METHOD, paths, rows, "new", adapter=restarts.Binary)
    assert not Path("new").exists()


@pytest.mark.parametrize("kind", ["array", "function", "program"])
@pytest.mark.slow
def test_asking_for_an_output_changes_no_result(kind):
    if kind == "array":
        np.save("m.npy", np.random.default_rng(0).normal(3, 1, (6, 12)))
        rows = pandas.DataFrame({"step": [1, 2, 2], "x": [1, 5, 9], "value": 2.0, "std": 0.5})
        given = fastda.Lorenz96(12), fastda.LETKF(halfwidth=2, inflation=1.1), "m.npy"
    else:
        model = restarts.function if kind == "function" else fastda.ExternalModel(COPY)
        rows, given = restarts.table(2), (model, METHOD, restarts.write(restarts.ocean()))
    rows.to_csv("t.csv", index=False)
    suffix = ".npy" * (kind == "array")
    outputs = {"increments": f"change{suffix}", "feedback": "f.csv", "influence": "dfs.nc"}
    plain = fastda.assimilate_files(*given, "t.csv")
    full = fastda.assimilate_files(*given, "t.csv", maps="maps", out="run", **outputs)
    (same if kind == "array" else assert_equal)(full.ensemble, plain.ensemble)
    assert all(map(Path.exists, map(Path, outputs.values()))) and list(Path("maps").iterdir())
    assert len(pandas.read_csv("f.csv")) == len(rows)


@pytest.mark.parametrize("model", [restarts.function, fastda.ExternalModel(COPY)])
@pytest.mark.slow
def test_an_output_with_the_cycle_in_its_name_is_written_in_each(model):
    restarts.table(2).to_csv("t.csv", index=False)
    given = model, METHOD, restarts.write(restarts.ocean()), "t.csv"
    each = {"analysis": "a{cycle:02}", "feedback": "f{cycle}.csv", "influence": "i{cycle}.nc"}
    fastda.assimilate_files(*given, **each)
    for cycle in (1, 2):
        wanted = fastda.assimilate_files(*given, cycles=cycle, influence=f"last{cycle}.nc")
        assert_equal(restarts.read(f"a0{cycle}"), wanted.ensemble[list(STATE)])
        assert_equal(*map(xarray.load_dataset, (f"i{cycle}.nc", f"last{cycle}.nc")))
        assert list(pandas.read_csv(f"f{cycle}.csv").step) == [cycle] * 8


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (METHOD, {"lag": 1}),
        (METHOD, {"analyze_every": 2}),
        (METHOD, {"model_noise": fastda.ModelNoise(std=0.1)}),
        (fastda.IterativeEAKF(halfwidth="200 km"), {}),
        (fastda.EnKF(), {"layout": fastda.Layout(drop_missing_members=True)}),
    ],
)
@pytest.mark.slow
def test_a_program_and_a_function_agree_in_the_options_of_a_run(method, options):
    first = restarts.ocean(members=5)
    if "layout" in options:
        first = first.where(first.member != 1)
    restarts.table(2).to_csv("t.csv", index=False)
    paths = restarts.write(first)
    found, wanted = (
        fastda.assimilate_files(model, method, paths, "t.csv", save=["mean"], **options)
        for model in (fastda.ExternalModel(COPY), lambda dataset, steps: dataset)
    )
    assert_allclose(found.ensemble, wanted.ensemble)
    assert found.saved.keys() == wanted.saved.keys() > set()
    for name, own in found.saved.items():
        assert_allclose(own, wanted.saved[name])


def test_a_window_takes_each_row_to_the_nearest_analysis():
    start, rows = np.datetime64("2020-01-01", "ns"), restarts.table(2)
    minutes = 360 * rows.step + np.resize([-50, 0, 40], len(rows))
    dated = rows.drop(columns="step").assign(time=start + pandas.to_timedelta(minutes, "min"))
    first, layout = restarts.ocean(), fastda.Layout(time_window="1h")
    given = restarts.function, METHOD, first.assign_coords(time=start), dated
    found = fastda.assimilate(*given, dt="6h", analyze_every=1, layout=layout).ensemble
    assert_allclose(found.drop_vars("time"), by_hand(METHOD, first, rows)[1])


def test_the_log_says_where_the_members_are_and_what_took_the_time(cli, caplog):
    restarts.table(1).to_csv("t.csv", index=False)
    given = fastda.ExternalModel(COPY), METHOD, restarts.write(restarts.ocean()), "t.csv"
    fastda.assimilate_files(*given, memory="1GB")
    assert not caplog.text
    with caplog.at_level(logging.INFO, "fastda"):
        fastda.assimilate_files(*given, memory="1GB")
    for words in ("stay on disk", "the forecast took", "the update took", "cycle 1 took"):
        assert words in caplog.text


def test_a_doubt_about_the_files_is_told_once():
    first = restarts.ocean()
    restarts.table(3).to_csv("t.csv", index=False)
    paths = restarts.write(first)
    xarray.Dataset({"extra": 1.0}).to_netcdf(paths[1], "a")
    with pytest.warns(UserWarning, match="extra of") as told:
        fastda.assimilate_files(fastda.ExternalModel(COPY), METHOD, paths, "t.csv")
    assert sum("extra of" in str(own.message) for own in told) == 1
