"""The flags of a model that is a program."""

import argparse
import contextlib
import shlex
from collections.abc import Callable

from .._models.external import ExternalModel
from . import clock_flags, flags

# Their names in Python, where those differ.
_RENAMED = {"work_dir": "directory", "keep_work": "keep"}
OPTIONS = (
    *("workers", "retries", "timeout", "replace_lost", "may_dry", "template", "fill"),
    *("input_name", "output_name", *_RENAMED),
)


def add_options(
    parser: argparse.ArgumentParser, cycles: bool = True
) -> Callable[..., argparse.Action]:
    """With `cycles` the program is a forecast model, and otherwise a calibration's."""
    add = parser.add_argument_group("model as an external program").add_argument
    add("--model-command", metavar="WORDS")
    add("--workers", type=int, metavar="N")
    add("--retries", type=int, metavar="N")
    add("--timeout", type=flags.number_or_text, metavar="SECONDS")
    if cycles:
        add("--replace-lost", action=flags.SWITCH)
        add("--may-dry", action=flags.SWITCH)
    add("--template", metavar="DIR")
    add("--fill", action="append", metavar="NAME")
    add("--input-name", metavar="NAME")
    add("--output-name", metavar="NAME")
    add("--work-dir", metavar="DIR")
    add("--keep-work", action=flags.SWITCH)
    return add


def build(options: flags.Options, folder: str = ".") -> ExternalModel:
    """`folder` is where its relative paths start."""
    for name in flags.pick(options, "model", "forcing", "length"):
        raise ValueError(f"--{name} does not go with --model-command")
    try:
        words = shlex.split(options["model_command"])
    except ValueError as error:
        raise ValueError(f"--model-command cannot be split into words: {error}") from None
    chosen = flags.pick(options, *OPTIONS, "scheduler")
    dt = clock_flags.own_step(options) or (1.0 if "time_unit" in options else None)
    with contextlib.chdir(folder):
        return ExternalModel(words, dt=dt, **{_RENAMED.get(n, n): own for n, own in chosen.items()})
