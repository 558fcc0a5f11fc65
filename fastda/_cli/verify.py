"""Verify an ensemble, a run or feedback against observations."""

import argparse
from pathlib import Path

from .._api.verifying import verify
from . import assimilate_flags, building, flags
from .output import DONE, as_records, as_text, print_json, show, write_table


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="*", metavar="PATH")
    add("--ensemble", **assimilate_flags.FILES)
    add("--observations", **assimilate_flags.FILES)
    add("--adapter", metavar="MODULE:NAME")
    add("--by", **assimilate_flags.NAMES)
    add("--out", metavar="FILE")
    add("--plots", metavar="DIR")
    add("--overwrite", action=flags.SWITCH)
    add("--seed", type=int, metavar="N")
    add("--calendar", metavar="NAME")
    add("--memory", metavar="SIZE")
    assimilate_flags.add_the_state(parser)
    assimilate_flags.add_the_table(parser)


def execute(options: flags.Options) -> int:
    paths, given = options.get("paths") or [], flags.pick(options, "ensemble", "observations")
    if len(given) != (0 if paths else 2):
        raise ValueError(
            "give a run's directory, or feedback files, or --ensemble and --observations"
        )
    out = flags.new_file(options, [*paths, *(path for own in given.values() for path in own)])
    keywords = flags.pick(options, "by", "plots", "seed", "calendar", "memory")
    keywords |= building.table_options(options) | {"adapter": building.load_adapter(options)}
    layout = building.build_layout(options)
    keywords |= {"layout": layout} if layout != type(layout)() or layout.grids else {}
    source = paths[0] if len(paths) == 1 else paths or given["ensemble"]
    scores = verify(source, given.get("observations"), **keywords)
    if out:
        write_table(Path(out), scores)
    if options.get("json"):
        print_json({"scores": as_records(scores)})
    else:
        show(as_text(scores))
    return DONE
