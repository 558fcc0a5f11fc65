"""Make a first ensemble from one state."""

import argparse
from pathlib import Path
from typing import cast

from .._api.perturbing import perturb
from .._ensemble.rules import OTHERS
from . import building, flags
from .assimilate_flags import add_the_state
from .output import DONE, print_json

_EXAMPLES = """
from smooth random fields:
  fastda perturb --state restart.nc --members 20 --std temp=0.5,salt=0.1 \\
      --length 300km --vertical-length 100m --out members

from the snapshots of a long run:
  fastda perturb --state restart.nc --snapshots history*.nc --scale 0.5 --out members

The members are copies of the state's file, and their mean is the state."""
_AS_THEY_ARE = "members", "snapshots", "scale", "seed", "layered", "out", "overwrite"
_OF_AN_ANALYSIS = "vectors", "drop_missing_members"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --state FILE (--std STD | --snapshots FILE...) --out DIR [options]"
    parser.description = f"{parser.description}\n{_EXAMPLES}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    add = parser.add_argument_group("the state and its members").add_argument
    add("--state", metavar="FILE", help="netCDF, Zarr, GRIB, .npy or a folder")
    add("--adapter", metavar="MODULE:NAME", help="your own reader and writer of the state")
    add("--members", type=int, metavar="K", help="(20)")
    add("--seed", type=int, metavar="N", help="(0)")
    add(
        "--bounds",
        action="append",
        metavar="LOW:HIGH",
        help="of the members; an end may be empty, and NAME= before it picks a variable",
    )
    add("--out", metavar="DIR", help="for member-000.nc and so on")
    add("--overwrite", action=flags.SWITCH, help="replace the members that are there")
    add = parser.add_argument_group("from random fields; each may be NAME=VALUE,...").add_argument
    add("--std", action="append", help="the standard deviation; names choose the variables")
    add("--length", action="append", metavar="L", help="such as 300km, or in grid points")
    add(
        "--vertical-length",
        action="append",
        metavar="L",
        help="such as 100m or 3levels; for pressure, in its logarithm",
    )
    add = parser.add_argument_group("from a long run").add_argument
    add("--snapshots", action="extend", nargs="+", metavar="FILE", help="one or more to a file")
    add("--scale", type=float, metavar="F", help="a factor on their perturbations (1)")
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
    keywords = flags.pick(options, *_AS_THEY_ARE)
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
        print(f"{len(written)} members: {written[0]} to {written[-1]}")
    return DONE
