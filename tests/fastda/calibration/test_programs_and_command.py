"""Calibrating a program, and `fastda calibrate`."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
from fastda._cli.main import main
from helpers import close, same

VALUES = [0.5, -1.0]


@pytest.fixture
def prior(rng):
    return rng.standard_normal((6, 2))


def program(script, **options):
    """By default it predicts its parameters."""
    words = ["sh", "-c", f"{script}; cp {{input}} {{output}}"]
    return fastda.ExternalModel(words, **{"workers": 1, "retries": 0} | options)


def run(model, prior, **options):
    return fastda.calibrate(model, prior, VALUES, 0.1, 2, **options)


@pytest.mark.parametrize("form", ["input.npy", "input.txt", "input.nc"])
def test_a_program_gives_what_a_function_does(prior, form):
    given = xarray.DataArray(prior, dims=("member", "x")) if form == "input.nc" else prior
    same(
        np.asarray(run(program("true", input_name=form), given).ensemble),
        run(np.copy, prior).ensemble,
    )


@pytest.mark.parametrize(
    ("failure", "why"),
    [
        ("echo no water; exit 3", "no water"),
        ("echo 1D0 > {output}; exit", "has 1 numbers, and not 2"),
        ("echo 1, nan > {output}; exit", "must be finite"),
        pytest.param("sleep 9", "member 1", marks=pytest.mark.slow),
    ],
)
def test_a_program_that_fails_loses_only_that_member(prior, failure, why):
    model = program(f"if [ {{member}} = 1 ]; then {failure}; fi", timeout=1)
    with pytest.warns(UserWarning, match=why) as told:
        found = run(model, prior)
    assert len(told) == 1 and found.failed.tolist() == [1]
    same(found.ensemble, run(np.copy, np.delete(prior, 1, 0)).ensemble)


def test_a_resumed_program_repeats_no_member_that_had_finished(prior, tmp_path):
    (stop := tmp_path / "stop").touch()
    ran, out = tmp_path / "ran", tmp_path / "run"
    model = program(f"[ -e {stop} -a {{member}} -gt 1 ] && exit 1; echo {{member}} >> {ran}")
    with pytest.raises(ChildProcessError, match="members 2, 3, 4, 5"):
        run(model, prior, out=out)
    stop.unlink()
    same(run(model, prior, out=out).ensemble, run(np.copy, prior).ensemble)
    assert ran.read_text().split() == list("012345" * 3)
    assert not list(out.glob("members-*"))


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("well,value,std\na,0.5,0.1\nb,-1,0.1\n", ""),
        ("well;value\na;0.5\nb;-1\n", "--obs-std 0.1"),
        ("head\n0.5\n-1\n", "--covariance r.npy --rename head=value"),
    ],
)
def test_the_command_with_a_function(cli, prior, table, flags):
    np.save("prior.npy", prior)
    np.save("r.npy", 0.01 * np.eye(2))
    Path("obs.csv").write_text(table)
    line = f"calibrate --prior prior.npy --observations obs.csv --model numpy:copy {flags}"
    line += " --iterations 2 --bounds 1=-5: --analysis new.npy"
    expected = run(np.copy, prior)
    close(cli(f"{line} --json")["misfit"], expected.misfit)
    close(np.load("new.npy"), expected.ensemble)
    assert "--overwrite" in cli(line, 2)
    assert "replace the input" in cli(line.replace("new.npy", "prior.npy --overwrite"), 2)
    assert "--workers is for --model-command" in cli(f"{line} --workers 2", 2)


@pytest.mark.parametrize("one_file", [pytest.param(True, marks=pytest.mark.slow), False])
def test_the_command_with_a_program_and_netcdf(cli, capsys, prior, one_file):
    dataset = xarray.Dataset({"predictions": (("member", "x"), prior), "depth": ("x", [1.0, 2])})
    each = [dataset] if one_file else [dataset.isel(member=k) for k in range(6)]
    for k, own in enumerate(each):
        own.assign_attrs(title=f"file {k}").to_netcdf(f"m{k}.nc")
    np.save("obs.npy", VALUES)
    line = "calibrate --observations obs.npy --obs-std 0.1 --iterations 2 --json --retries 0"
    line += f" --analysis new{'.nc' * one_file} --prior"
    command = "--model-command=sh -c '[ {member} != 4 ] && cp {input} {output}'"
    assert main([*line.split(), *(f"m{k}.nc" for k in range(len(each))), command]) == 0
    assert json.loads(capsys.readouterr().out)["failed"] == [4]
    written = [
        xarray.load_dataset(p) for p in sorted(Path().glob("new.nc" if one_file else "new/m*"))
    ]
    found = np.vstack([own.predictions for own in written])
    same(found, run(np.copy, np.delete(prior, 4, 0)).ensemble)
    assert written[-1].title == f"file {len(each) - 1}"
    same(written[-1].depth.values, [1.0, 2.0])


@pytest.mark.slow
def test_a_stored_calibration_is_plotted(cli, prior):
    run(np.copy, prior, out="run")
    assert Path(cli("plot run").strip()).stat().st_size
