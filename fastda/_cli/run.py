"""Run a twin experiment (OSSE)."""

import argparse
import dataclasses
import warnings

from .._api.runs import twin_experiment
from .._errors import DivergenceError, LostTrackWarning
from .._filters.base import Filter
from .._models.lorenz96 import Lorenz96
from . import building, flags
from .output import DONE, report_run, show, summary, verdict


def add_options(parser: argparse.ArgumentParser) -> None:
    flags.add_twin(parser)
    add = flags.add_verification(parser)
    add("--scores", action=flags.SWITCH)
    flags.add_output(parser)


def execute(options: flags.Options) -> int:
    if not options:
        return _demonstrate()
    model, method, twin = building.build_twin(options)
    twin |= flags.pick(options, "seed", "scores", "leads", "free_run") | flags.output_options(
        options
    )
    if own := building.own_code(options) + ["static"] * ("static" in options):
        twin["notes"] = flags.notes(building.with_twin_defaults(options), *own)
    return report_run(lambda: twin_experiment(model, method, **twin), options, options.get("out"))


def _demonstrate() -> int:
    model, method, twin = building.build_twin({})
    assert isinstance(method, Filter) and isinstance(model, Lorenz96)
    smoothed = summary(twin_experiment(model, method, **twin, progress=True))
    with warnings.catch_warnings(action="ignore", category=LostTrackWarning):
        try:
            plain = summary(
                twin_experiment(model, dataclasses.replace(method, smoothing=None), **twin)
            )
        except DivergenceError as error:
            plain = summary(error.result, blew_up=True)
    show(
        f"Lorenz-96 with {model.size} variables and F={model.forcing:g}, half of them observed; "
        "an ETKF with 20 members\n"
        f"  with spectrum smoothing:  {verdict(smoothed)}\n"
        f"  without smoothing:        {verdict(plain)}"
    )
    return DONE
