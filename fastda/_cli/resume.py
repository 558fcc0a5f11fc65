"""Go on with a stored run from its last good checkpoint."""

import argparse
from pathlib import Path
from typing import Any

from .._files.frame import Frame
from .._runs.options import Audience
from .._runs.result import Result
from .._runs.resuming import resume_run
from .._storage import labels
from .._storage.describe import rebuild
from .._storage.directory import Directory
from . import building, timing
from . import options as flags
from .assimilate import load_problem, open_ensemble
from .output import report_run, with_clipped


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", metavar="DIR")
    add = parser.add_argument
    add("--cycles", type=int, metavar="J", help="a new total, to extend the run")
    add("--model", metavar="MODULE:NAME", help="where your own model is now")
    add("--method", metavar="MODULE:NAME", help="where your own method is now")
    add("--time-unit", metavar="UNIT", help="of the model's time, if the run was not told")
    add(
        "--observations",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="where the observations are now",
    )


def execute(options: flags.Options) -> int:
    directory = flags.directory(options)
    manifest = Directory(directory).read_manifest()
    notes = manifest["notes"]
    notes = notes["fastda"] if isinstance(notes, dict) and "fastda" in notes else {}
    command, folder = notes.get("command", {}), notes.get("folder", ".")
    needs: dict[str, Any] = {}
    if "model" in options:
        needs["model"] = building.build_model(flags.pick(options, "model"))
        command |= flags.pick(options, "model")
    if "observations" in options:
        if "observations" not in command:
            raise ValueError("--observations is only for a run that fastda assimilate started")
        command["observations"] = [str(Path(name).absolute()) for name in options["observations"]]
    named = manifest["grid"]["type"] == labels.TYPE
    if named and "observations" in command:
        from . import labelled

        paths = [Path(folder, name) for name in command["observations"]]
        needs = {
            "model": building.with_own_step(command, folder),
            "observations": paths,
            "reading": timing.reading(command),
        }
    elif "observations" in command:
        frame = Frame.rebuilt(rebuild(manifest["grid"]), notes.get("frame"))
        model, observations = load_problem(
            flags.pick(options, "time_unit") | command, frame, folder
        )
        needs = {"model": model, "observations": observations}
    elif "model" in command and not needs:
        needs["model"] = building.build_model(command, folder)
    if "noise_sampler" in command:
        needs["model_noise"] = building.load_sampler(command, folder)
    if "method" in options:
        needs["method"] = building.build_method(
            command | flags.pick(options, "method"), variables=None
        )
    elif "method" in command:
        needs["method"] = building.build_method(command, folder, variables=None)

    def run() -> Result:
        cycles, progress = options.get("cycles"), not options.get("quiet")
        result = resume_run(Directory(directory), Audience(progress), cycles=cycles, **needs)
        if named and "analysis" in command:
            return labelled.write_last(command, folder, result)
        if "analysis" in command:
            file, target = open_ensemble(command, folder), Path(folder, command["analysis"])
            return with_clipped(result, file.write_like(target, result.ensemble))
        return result

    return report_run(run, options, directory)
