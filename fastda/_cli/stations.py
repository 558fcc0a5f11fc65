"""List the estimated observation errors and station biases."""

import argparse
from pathlib import Path

from .._api.verifying import learnt_stations
from . import flags
from .output import DONE, as_records, as_text, print_json, show, write_table

_SHOWN = 20


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", nargs="?", metavar="PATH")
    add("--out", metavar="FILE")
    add("--plots", metavar="DIR")
    add("--overwrite", action=flags.SWITCH)


def execute(options: flags.Options) -> int:
    out = flags.new_file(options, [source := flags.directory(options)])
    table = learnt_stations(source, plots=options.get("plots"))
    if out:
        write_table(Path(out), table)
    if options.get("json"):
        print_json({"stations": as_records(table)})
    else:
        show(as_text(table[:_SHOWN]) + f"\nand {len(table) - _SHOWN} more" * (len(table) > _SHOWN))
    return DONE
