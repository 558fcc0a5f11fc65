"""Tune a filter's options on twin experiments."""

import argparse
import time
from decimal import Decimal, InvalidOperation

from .._studies.tuning import tune
from . import building, flags
from .output import DONE, print_json, show


def add_options(parser: argparse.ArgumentParser) -> None:
    flags.add_twin(parser)
    add = parser.add_argument_group("search").add_argument
    add("--grid", action="append", type=_axis, metavar="NAME=VALUES")
    add("--seeds", type=int, metavar="N")
    add("--fresh-seeds", type=int, metavar="N")
    add("--out", metavar="DIR")
    flags.add_workers(parser)


def _axis(text: str) -> tuple[str, list[object]]:
    name, equals, values = text.partition("=")
    name = name.strip().replace("-", "_")
    items = values.split(",")
    try:
        if ":" in values:  # in decimals, so that the last value is neither missed nor 1.2000001
            first, last, step = map(Decimal, values.split(":"))
            items = [str(first + i * step) for i in range(int((last - first) // step) + 1)]
    except (ValueError, InvalidOperation, ZeroDivisionError):
        items = []
    if not (equals and values and items):
        raise argparse.ArgumentTypeError(f"{text!r} is neither NAME=A,B,C nor NAME=FIRST:LAST:STEP")
    return name, [flags.literal(item) for item in items]


def execute(options: flags.Options) -> int:
    if "grid" not in options:
        for name in flags.pick(options, "halfwidth", "inflation", "sigma"):
            raise ValueError(
                f"the default search sets --{name}; to fix it, list the other options with --grid"
            )
    model, method, twin = building.build_twin(options)
    space: dict[str, list[object]] | None = None
    if "grid" in options:
        space = {}
        for name, values in options["grid"]:
            space.setdefault(building.option_name(name, method), []).extend(values)
    twin |= flags.pick(options, "seed", "seeds", "fresh_seeds", "out") | flags.worker_options(
        options
    )
    started = time.perf_counter()
    found = tune(model, method, space, **twin)
    seconds, judged = time.perf_counter() - started, len(found.fresh_rmse)
    if options.get("json"):
        report = {"best": found.best, "rmse": found.rmse, "fresh_rmse": found.fresh_rmse}
        print_json(report | {"lost": found.lost, "runs": len(found.table), "seconds": seconds})
    else:
        show("best: " + ", ".join(f"{name}={value}" for name, value in found.best.items()))
        show(f"median RMSE {found.rmse:.3g} on {judged} fresh seeds; {found.lost} of them diverged")
        show(f"{len(found.table)} runs in {seconds:.1f} s")
    return DONE
