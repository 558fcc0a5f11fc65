"""Score an ensemble against observations; or show the scores of a stored run or of feedback."""

import argparse
from pathlib import Path

from .._api.verifying import verify
from . import assimilate_flags, building, flags
from .output import DONE, as_records, as_text, print_json, write_table


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="*", metavar="PATH", help="a stored run's directory, or feedback files")
    add("--ensemble", **assimilate_flags.FILES, help="or members, or a single state")
    add("--observations", **assimilate_flags.FILES, help="to score those against")
    add("--adapter", metavar="MODULE:NAME", help="your own reader of the members")
    add("--by", **assimilate_flags.NAMES, help="of obs_type,level (both), and cycle or station")
    add("--out", metavar="FILE", help="a CSV file for the scores")
    add("--plots", metavar="DIR", help="for pictures of them")
    add("--overwrite", action=flags.SWITCH, help="replace that file")
    add("--seed", type=int, metavar="N", help="(0)")
    add("--calendar", help="of the table's dates, if the ensemble has none")
    add("--memory", metavar="SIZE", help="the most to use, such as 4GB")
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
        print(as_text(scores))
    return DONE
