"""Draw a stored run: its error and spread, its fields and their spectra."""

import argparse

from .._plots.stored_run import plot_run
from . import flags
from .output import DONE, print_json


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", metavar="DIR")
    parser.add_argument("--out", metavar="FOLDER", help="for the pictures (default: DIR/plots)")


def execute(options: flags.Options) -> int:
    paths = [str(path) for path in plot_run(flags.directory(options), out=options.get("out"))]
    if options.get("json"):
        print_json({"files": paths})
    else:
        print("\n".join(paths))
    return DONE
