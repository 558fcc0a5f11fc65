"""Make synthetic observations of a nature run, at a table's places and times."""

import argparse
from pathlib import Path

from .._api.verifying import observe
from . import assimilate_flags, building, flags
from .output import DONE, print_json, write_table


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--truth", **assimilate_flags.FILES, help="the nature run; or a file for each time")
    add("--observations", **assimilate_flags.FILES, help="the places, times and errors")
    add("--out", metavar="FILE", help="a CSV file for the table, with its values")
    add("--adapter", metavar="MODULE:NAME", help="your own reader of the truth")
    add("--overwrite", action=flags.SWITCH, help="replace that file")
    add("--seed", type=int, metavar="N", help="of the noise (0)")
    add("--calendar", help="of the table's dates, if the truth has none")
    add("--memory", metavar="SIZE", help="the most to use, such as 4GB")
    assimilate_flags.add_the_state(parser)
    assimilate_flags.add_the_table(parser, with_values=False)


def execute(options: flags.Options) -> int:
    for name in sorted({"truth", "observations", "out"} - options.keys()):
        raise ValueError(f"--{name} is required")
    flags.new_file(options, [*options["truth"], *options["observations"]])
    table = observe(
        options["truth"],
        options["observations"],
        layout=building.build_layout(options),
        adapter=building.load_adapter(options),
        **flags.pick(options, "seed", "calendar", "memory"),
        **building.table_options(options),
    )
    write_table(Path(options["out"]), table)
    if options.get("json"):
        print_json({"rows": len(table), "file": options["out"]})
    else:
        print(f"{len(table)} rows; wrote {options['out']}")
    return DONE
