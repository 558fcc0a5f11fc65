"""Make an initial ensemble from one model state."""

import argparse
from pathlib import Path
from typing import cast

from .._api.perturbing import perturb
from .._ensemble.rules import OTHERS
from . import building, flags
from .assimilate_flags import add_the_state
from .output import DONE, print_json, show

_PASSED_ON = "members", "snapshots", "scale", "seed", "layered", "out", "overwrite"
_OF_AN_ANALYSIS = "vectors", "drop_missing_members"


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input and output").add_argument
    add("--state", metavar="FILE")
    add("--adapter", metavar="MODULE:NAME")
    add("--members", type=int, metavar="K")
    add("--seed", type=int, metavar="N")
    add("--bounds", action="append", metavar="LOW:HIGH")
    add("--out", metavar="DIR")
    add("--overwrite", action=flags.SWITCH)
    add = parser.add_argument_group(
        "perturbations from random fields", "Each takes one value, or NAME=VALUE,... by variable."
    ).add_argument
    add("--std", action="append")
    add("--length", action="append", metavar="L")
    add("--vertical-length", action="append", metavar="L")
    add = parser.add_argument_group("perturbations from a long run").add_argument
    add("--snapshots", action="extend", nargs="+", metavar="FILE")
    add("--scale", type=float, metavar="F")
    add_the_state(parser)


def _by_variable(name: str, given: list[str]) -> object:
    """One value, or NAME=VALUE for several."""
    flag, found = f"--{name.replace('_', '-')}", dict[str, object]()
    for text in (text for own in given for text in str(own).split(",")):
        variable, _, value = (part.strip() for part in text.rpartition("="))
        if variable in found:
            raise ValueError(f"{flag} is given twice{variable and f' for {variable}'}")
        found[variable] = None if value.lower() == "none" else flags.number_or_text(value)
    if "" in found and len(found) > 1:
        raise ValueError(f"{flag} must be one value, or NAME=VALUE for each variable")
    return found.get("", found)


def execute(options: flags.Options) -> int:
    for name in (name for name in ("state", "out") if name not in options):
        raise ValueError(f"--{name} is required")
    for name in (name for name in _OF_AN_ANALYSIS if options.get(name)):
        raise ValueError(f"--{name.replace('_', '-')} is for an analysis, and not for perturb")
    keywords = flags.pick(options, *_PASSED_ON)
    for name, given in flags.pick(options, "std", "length", "vertical_length").items():
        keywords[name] = _by_variable(name, given)
    paths = perturb(
        options["state"],
        bounds={name or OTHERS: own for name, own in building.ranges(options).items()},
        layout=building.build_layout(options),
        adapter=building.load_adapter(options),
        progress=not options.get("quiet"),
        **keywords,
    )
    written = list(map(str, cast(list[Path], paths)))
    if options.get("json"):
        print_json({"members": len(written), "paths": written})
    else:
        show(f"{len(written)} members: {written[0]} to {written[-1]}")
    return DONE
