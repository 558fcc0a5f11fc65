import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

import fastda
from helpers import PAPER_FILTER, python


def test_with_no_flags_smoothing_is_seen_to_rescue_the_filter(tmp_path):
    done = python("-m", "fastda", "run", cwd=tmp_path)
    assert re.search(r"with spectrum smoothing: +RMSE 0\.2\d*, .*follows the truth", done.stdout)
    assert re.search(r"without smoothing: .*(lost the truth|blew up in cycle \d+)", done.stdout)
    assert "1333/1333 cycles" in done.stderr
    assert len(done.stderr.splitlines()) < 4


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_with_rate_and_time_left():
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "wb") as stderr:
        command = [sys.executable, "-m", "fastda", "run", "--cycles", "9"]
        subprocess.run(command, stderr=stderr, stdout=subprocess.DEVNULL, check=True)
        os.write(terminal, b"end")
        assert re.search(r"100%.*9/9 \[[\d:]+<[\d:]+, .*cycles", shown.read(4096).decode())


@pytest.mark.parametrize(
    ("flags", "model", "method", "options"),
    [
        ("", fastda.Lorenz96(), PAPER_FILTER, {}),
        (
            "--sigma 0 --size 30 --forcing 6",
            fastda.Lorenz96(30, 6),
            fastda.ETKF(halfwidth=7, inflation=1.15),
            {},
        ),
        (
            "--method letkf --halfwidth none --seed 3",
            fastda.Lorenz96(),
            fastda.LETKF(inflation=1.15),
            {"seed": 3},
        ),
        (
            "--method iterative --members 9 --obs-every 3",
            fastda.Lorenz96(),
            fastda.IterativeEAKF(),
            {"members": 9, "obs_every": 3},
        ),
        ("--model ks", fastda.KuramotoSivashinsky(), PAPER_FILTER, {"steps": 4}),
    ],
)
def test_flags_run_just_what_was_asked(cli, flags, model, method, options):
    report = cli(f"run --cycles 20 --json {flags}")
    result = fastda.twin_experiment(model, method, **{"obs_every": 2, "cycles": 20} | options)
    assert (report["rmse"], report["spread"]) == (result.mean_rmse, result.mean_spread)
    assert (report["cycles"], report["diverged"]) == (20, result.diverged)
    assert report["seconds"] > 0


def test_a_blow_up_is_status_3(cli):
    assert "blew up in cycle" in cli("run --inflation 100 --obs-every 64", 3)
    report = cli("run --dt 1 --json", 3)
    assert (report["rmse"], report["diverged"], report["blew_up"]) == (None, True, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage"),
        ("run --members 1", "members must be at least 2"),
        ("run --members two", "invalid int"),
        ("run --halfwidth -1", "halfwidth must be positive"),
        ("run --sigma nan", "sigma must be finite"),
        ("run --mem 3", "unrecognized"),
        ("run --passes 2", "for --method iterative"),
        ("run --model ks --forcing 3", "--forcing does not apply"),
        ("run --model nowhere:step", "cannot be loaded"),
        ("run --save mean", "needs --out"),
        ("run --threads 0", "threads must be at least 1"),
        ("run --size 10000000000", "GB of memory"),
        ("run --config absent.toml", "absent.toml"),
        ("resume", "DIR is required"),
        ("plot .", "holds no run"),
    ],
)
def test_bad_input_is_status_2(cli, line, message):
    assert message in cli(line, 2)


def test_a_config_file_gives_options_and_flags_win(cli):
    text = 'cycles = 9\nobs-every = 1\nrotate = true\n[run]\nmethod = "eakf"\nhalfwidth = 3\n'
    Path("run.toml").write_text(text + "[tune]\nseeds = 2\n", encoding="utf-8-sig")
    flags = "--cycles 9 --obs-every 1 --method eakf"
    for extra, same in (
        ("", "--rotate --halfwidth 3"),
        ("--no-rotate --halfwidth 5", "--halfwidth 5"),
    ):
        assert (
            cli(f"run --json --config run.toml {extra}")["rmse"]
            == cli(f"run --json {flags} {same}")["rmse"]
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("memebrs = 3", "no option 'memebrs'; did you mean 'members'"),
        ("smoothing = 0.3", "did you mean 'sigma'"),
        ("[rn]\ncycles = 3", "did you mean 'run'"),
        ("members = 2.5", "members = 2.5"),
        ('rotate = "no"', "true or false"),
        ("members 3", "line 1"),
    ],
)
def test_a_bad_config_file(cli, text, message):
    Path("run.toml").write_text(text)
    assert message in cli("run --config run.toml", 2)


def test_store_resume_and_plot(cli):
    cli("run --cycles 20 --scores --out run")
    assert "already holds a run" in cli("run --out run", 2)
    resumed, whole = cli("resume run --cycles 50 --json"), cli("run --cycles 50 --scores --json")
    assert resumed | {"seconds": 0} == whole | {"seconds": 0}
    files = cli("plot run").split()
    assert [Path(file).stem for file in files] == ["errors", "fields", "spectra", "ranks"]
    assert all(matplotlib.image.imread(file).std() > 0.05 for file in files)


@pytest.mark.parametrize(("save", "pictures"), [("none", 1), ("spread", 1), ("ensemble", 3)])
def test_plots_show_what_was_saved(cli, save, pictures):
    cli(f"run --cycles 1 --save {save} --out run")
    assert len(cli("plot run --json")["files"]) == pictures
