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
    """A program that `cycles` has a time, and writes a state."""
    add = parser.add_argument_group("a model that is a program").add_argument
    add(
        "--model-command",
        metavar="WORDS",
        help="such as './model {input} {output} {steps}'; also {member}, {start}, {end}, "
        "{directory} and {seed}"
        if cycles
        else "such as './model {input} {output}'; also {member}, {directory} and {seed}",
    )
    add("--workers", type=int, metavar="N", help="members side by side (one for each CPU)")
    add("--retries", type=int, metavar="N", help="of a member that fails (1)")
    add("--timeout", type=flags.number_or_text, metavar="SECONDS", help="or such as 30min")
    if cycles:
        add("--replace-lost", action=flags.SWITCH, help="give a member that still fails the mean")
        add("--may-dry", action=flags.SWITCH, help="the program may leave more values missing")
    add("--template", metavar="DIR", help="copied into each member's directory")
    add("--fill", action="append", metavar="NAME", help="a file of that with placeholders")
    add("--input-name", metavar="NAME", help="of the file that the program reads (input.nc)")
    output = "output.nc" if cycles else "output.npy"
    add("--output-name", metavar="NAME", help=f"of the file that it writes ({output})")
    add("--work-dir", metavar="DIR", help="for the members' directories (--out)")
    add("--keep-work", action=flags.SWITCH, help="do not remove those")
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
