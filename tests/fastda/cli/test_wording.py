"""Errors name arguments in Python, and flags on the command line."""

import ast
import re
from pathlib import Path

import pytest

import fastda
import restarts
from fastda._cli.main import main
from fastda._cli.wording import with_flags


@pytest.mark.parametrize(
    ("message", "wanted"),
    [
        ("pass overwrite=True to replace it", "pass --overwrite to replace it"),
        ("see Layout(grid=...), or memory=", "see --grid-file, or --memory"),
        ("as with obs_std={'sst': 0.5}", "as with --obs-std sst=0.5"),
        ("obs_std must be positive", "--obs-std must be positive"),
        ("/data/obs_std/memory=1.nc lacks 'obs_std'", None),
        ("its log ends:\n    memory=3", None),
    ],
)
def test_arguments_become_flags(message, wanted):
    names = "overwrite", "grid_file", "memory", "obs_std"
    assert with_flags(message, names) == (wanted or message)


def test_only_the_command_line_knows_of_flags():
    for path in Path(fastda.__file__).parent.rglob("*.py"):
        if not {"_cli", "_studies"} & set(path.parts):
            each = (getattr(node, "value", None) for node in ast.walk(ast.parse(path.read_text())))
            texts = [own for own in each if isinstance(own, str)]
            assert not [own for own in texts if re.search(r"(?<![\w-])--[a-z]{2}", own)], path


def test_verbose_shows_the_phases(cli, capsys):
    restarts.of_step(restarts.table(1), 1).to_csv("t.csv", index=False)
    line = ["assimilate", "--ensemble", *map(str, restarts.write(restarts.ocean()))]
    line += ["--observations", "t.csv", "--halfwidth", "200km", "--analysis", "new", "--overwrite"]
    for flags in (["-v"], []):
        assert main(line + flags) == 0
        assert ("the update took" in capsys.readouterr().err) == bool(flags)
