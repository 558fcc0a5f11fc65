"""Show the errors and biases that were learnt, with the worst stations first."""

import argparse
from pathlib import Path

from .._api.verifying import learnt_stations
from . import flags
from .output import DONE, as_records, as_text, print_json, write_table

_SHOWN = 20


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", nargs="?", metavar="PATH", help="a stored run, or a file of --inflation-state")
    add("--out", metavar="FILE", help="a CSV file for all the stations")
    add("--plots", metavar="DIR", help="for a picture of them")
    add("--overwrite", action=flags.SWITCH, help="replace that file")


def execute(options: flags.Options) -> int:
    out = flags.new_file(options, [source := flags.directory(options)])
    table = learnt_stations(source, plots=options.get("plots"))
    if out:
        write_table(Path(out), table)
    if options.get("json"):
        print_json({"stations": as_records(table)})
    else:
        print(as_text(table[:_SHOWN]) + f"\nand {len(table) - _SHOWN} more" * (len(table) > _SHOWN))
    return DONE
