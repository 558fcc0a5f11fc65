"""Compute the paper's three tables and five figures afresh."""

import argparse
import time
from pathlib import Path

from .._studies.paper.cells import Cell
from .._studies.paper.reproduce import reproduce
from . import flags
from .output import DONE, print_json, say


def integers(text: str) -> list[int]:
    return [int(item) for item in text.split(",")]


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", help="(default: reproduction)")
    add("--seed", type=int, metavar="N", help="changes all the seeds (0)")
    add("--seeds", type=int, help="how many each median is over (3)")
    add("--retune", action=flags.SWITCH, help="search for the parameters again; it can resume")
    for name in Cell._fields:
        add(
            f"--{name.replace('_', '-')}",
            action="extend",
            type=integers,
            metavar="LIST",
            help="only these cells",
        )
    flags.add_workers(parser)


def execute(options: flags.Options) -> int:
    out, started = Path(options.get("out", "reproduction")), time.perf_counter()
    chosen = flags.pick(options, "seed", "seeds", "retune") | flags.worker_options(options)
    tables = reproduce(out, only=flags.pick(options, *Cell._fields), **chosen)
    if options.get("json"):
        print_json({"directory": str(out), "seconds": time.perf_counter() - started})
    else:
        print(tables, end="")
        say(f"the tables and figures are in {out}")
    return DONE
