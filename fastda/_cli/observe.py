"""Simulate observations of a nature run, for an OSSE."""

import argparse
from pathlib import Path

from .._api.verifying import observe
from . import assimilate_flags, building, flags
from .output import DONE, print_json, show, write_table


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--truth", **assimilate_flags.FILES)
    add("--observations", **assimilate_flags.FILES)
    add("--out", metavar="FILE")
    add("--adapter", metavar="MODULE:NAME")
    add("--overwrite", action=flags.SWITCH)
    add("--seed", type=int, metavar="N")
    add("--calendar", metavar="NAME")
    add("--memory", metavar="SIZE")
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
        show(f"{len(table)} observations; wrote {options['out']}")
    return DONE
