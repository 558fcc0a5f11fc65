"""`--help` is the reference for the command line."""

import os
import re
import shlex
import subprocess
import sys

import pytest

import restarts
from fastda._cli.flag_help import ENTRIES
from fastda._cli.main import _parsers, long_name

TOP, PARSERS = _parsers()


@pytest.mark.parametrize("command", PARSERS)
def test_every_flag_has_help_in_whole_sentences(command):
    for action in PARSERS[command]._actions[1:]:
        name = long_name(action)
        assert re.fullmatch(r"[A-Z].{15,}\.", action.help), name
        assert not action.help.startswith(("Default", "Required")), name
    assert PARSERS[command].format_help().isascii()


def test_the_help_names_only_flags_and_commands_that_exist():
    actions = [action for parser in PARSERS.values() for action in parser._actions[1:]]
    assert set(ENTRIES) == set(map(long_name, actions))
    flags = {flag for action in actions for flag in action.option_strings}
    for name, text in ENTRIES.items():
        assert set(re.findall(r"--[a-z-]+", text)) <= flags, name
        for command in set(" ".join(re.findall(r"\[([a-z ]+)\]", text)).split()) - {"all"}:
            assert name in map(long_name, PARSERS[command]._actions), (name, command)


@pytest.mark.parametrize("command", PARSERS)
def test_every_command_has_an_example_that_parses(command):
    text = PARSERS[command].description.replace("\\\n", " ")
    examples = re.findall(r"^  fastda (.*)", text, re.MULTILINE)
    assert {TOP.parse_args(shlex.split(line)).command for line in examples} == {command}


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--help", "--ensemble ocean.nc"])
def test_a_reader_that_has_gone_is_no_error(flags, tmp_path):
    restarts.ocean().to_netcdf(tmp_path / "ocean.nc")
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "fastda", "inspect", "--quiet", *flags.split()]
    with open(writing, "wb") as pipe:
        done = subprocess.run(
            command, stdout=pipe, stderr=subprocess.PIPE, cwd=tmp_path, timeout=300
        )
    assert (done.returncode, done.stderr) == (0, b"")
