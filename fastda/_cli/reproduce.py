"""Reproduce the spectrum smoothing paper's results."""

import argparse
import time
from pathlib import Path

from .._studies.paper.cells import Cell
from .._studies.paper.reproduce import reproduce
from . import flags
from .output import DONE, print_json, say, show


def integers(text: str) -> list[int]:
    return [int(item) for item in text.split(",")]


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR")
    add("--seed", type=int, metavar="N")
    add("--seeds", type=int, metavar="N")
    add("--retune", action=flags.SWITCH)
    for name in Cell._fields:
        add(f"--{name.replace('_', '-')}", action="extend", type=integers, metavar="LIST")
    flags.add_workers(parser)


def execute(options: flags.Options) -> int:
    out, started = Path(options.get("out", "reproduction")), time.perf_counter()
    chosen = flags.pick(options, "seed", "seeds", "retune") | flags.worker_options(options)
    tables = reproduce(out, only=flags.pick(options, *Cell._fields), **chosen)
    if options.get("json"):
        print_json({"directory": str(out), "seconds": time.perf_counter() - started})
    else:
        show(tables.removesuffix("\n"))
        say(f"the tables and figures are in {out}")
    return DONE
