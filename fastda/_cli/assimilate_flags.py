"""The flags of `fastda assimilate`, in the order in which a newcomer needs them."""

import argparse
from collections.abc import Callable

from . import flags, program_flags

NAMES: flags.Options = {"action": "extend", "type": flags.names, "metavar": "NAMES"}
FILES: flags.Options = {"action": "extend", "nargs": "+", "metavar": "FILE"}


def add_options(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    flags.add_filter(parser, has_levels=True)
    add_the_state(parser)
    add = add_the_table(parser)
    add("--average", action=flags.SWITCH)
    add = parser.add_argument_group("states larger than memory").add_argument
    add("--memory", metavar="SIZE")
    add("--scheduler", metavar="ADDRESS")
    program_flags.add_options(parser)
    flags.add_model(parser, sized=False)
    flags.add_cycles(parser)
    flags.add_verification(parser)
    flags.add_output(parser)


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("--ensemble", **FILES)
    add("--adapter", metavar="MODULE:NAME")
    add("--observations", **FILES)
    add("--static", **FILES)
    add = parser.add_argument_group(
        "output", "A cycling run writes a file in each cycle if its path contains {cycle}."
    ).add_argument
    add("--analysis", metavar="FILE")
    add("--increments", metavar="FILE")
    add("--feedback", metavar="FILE")
    add("--influence", metavar="FILE")
    add("--maps", metavar="DIR")
    add("--map-level", metavar="LEVEL")
    add("--inflation-state", metavar="FILE")


def add_the_state(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the model's files",
        "These override what is detected. NAMES are separated by commas.",
    ).add_argument
    add("--variables", **NAMES)
    add("--grid-file", **FILES)
    add("--mask", **NAMES)
    add("--land", type=float, metavar="VALUE")
    add("--vectors", **NAMES)
    add("--units", action="append", metavar="NAME=UNIT")
    add("--standard-names", action="append", metavar="NAME=CF_NAME")
    add("--member", metavar="NAME")
    add("--time", metavar="NAME")
    for name in ("latitude", "longitude", "x", "y", "level"):
        add(f"--{name}", **NAMES)
    add("--periodic", **NAMES)
    add("--bounded", **NAMES)
    add("--dimensions", **NAMES)
    add("--layered", action=flags.SWITCH)
    add("--drop-missing-members", action=flags.SWITCH)


def add_the_table(
    parser: argparse.ArgumentParser, with_values: bool = True
) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("reading the observations").add_argument
    add("--rename", action="append", metavar="OLD=NEW")
    add("--obs-std", type=flags.number_or_text, metavar="STD")
    add("--obs-std-factor", type=flags.number_or_text, metavar="F")
    add("--time-window", metavar="SPAN")
    add("--ground", metavar="NAME")
    add("--lapse-rate", type=float, metavar="K/KM")
    add("--max-height-difference", metavar="LENGTH")
    add("--dayfirst", action=flags.SWITCH)
    add("--timezone", metavar="ZONE")
    add("--encoding", metavar="NAME")
    if with_values:
        add("--good-flags", action="extend", type=flags.names, metavar="FLAGS")
        add("--missing", action="append", type=float, metavar="VALUE")
        add("--obs-type", metavar="COLUMN")
        add("--station", metavar="COLUMN")
        flags.add_withhold(add)
    return add
