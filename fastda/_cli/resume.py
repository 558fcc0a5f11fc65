"""Go on with a stored run from its last good checkpoint."""

import argparse
import functools
from pathlib import Path

from .._api.files import resume_files
from .._api.runs import resume
from .._cycling.storage.directory import Directory, file_notes
from .._formats.npy import read_npy
from . import building, flags, program_flags
from .output import report_run

_OF_A_PROGRAM = "model_command", "workers", "timeout", "replace_lost"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", metavar="DIR")
    add = parser.add_argument
    add("--cycles", type=int, metavar="J", help="a new total, to extend the run")
    add("--model", metavar="MODULE:NAME", help="where your own model is now")
    add("--method", metavar="MODULE:NAME", help="where your own method is now")
    add("--model-command", metavar="WORDS", help="your program now, from where the run began")
    add("--workers", type=int, metavar="N", help="for its members, in the place of the run's")
    add("--scheduler", metavar="ADDRESS", help="or a Dask cluster")
    add("--memory", metavar="SIZE", help="in the place of the run's, which changes the round-off")
    add("--adapter", metavar="MODULE:NAME", help="where your own adapter is now")
    add("--timeout", type=flags.number_or_text, metavar="SECONDS", help="likewise")
    add("--replace-lost", action=flags.SWITCH, help="likewise")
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
    notes = file_notes(manifest)
    command, folder = notes.get("command", {}), notes.get("folder", ".")
    of_files = "observations" in command
    for name in (
        () if of_files else flags.pick(options, "observations", "memory", "scheduler", "adapter")
    ):
        raise ValueError(f"--{name} is only for a run that fastda assimilate started")
    keywords: flags.Options = {"progress": not options.get("quiet")} | flags.pick(options, "cycles")
    command |= flags.pick(options, "model", "method")
    model_folder, method_folder = (
        "." if name in options else folder for name in ("model", "method")
    )
    changed = flags.pick(options, *_OF_A_PROGRAM)
    if "model_command" in command:
        changed |= flags.pick(options, "scheduler")
        if changed.keys() & {"workers", "scheduler"}:
            command = {k: v for k, v in command.items() if k not in ("workers", "scheduler")}
        keywords["model"] = program_flags.build(
            flags.pick(options, "time_unit") | command | changed, folder
        )
    elif changed:
        raise ValueError(f"--{min(changed).replace('_', '-')} is for a run of --model-command")
    elif ":" in command.get("model", ""):
        build = building.with_own_step if of_files else building.build_model
        keywords["model"] = build(flags.pick(options, "time_unit") | command, model_folder)
    elif (
        "model" in options
        and building.kind_of(options["model"]).__name__ != manifest["model"]["type"]
    ):
        raise ValueError(f"--model must be the run's own, and not {options['model']}")
    if "noise_sampler" in command:
        keywords["model_noise"] = building.load_sampler(command, folder)
    if "method" in command:
        keywords["method"] = building.build_method(command, method_folder, named=True)
    if of_files:
        keywords |= flags.pick(options, "observations", "time_unit", "memory")
        keywords["scheduler"] = options.get("scheduler", "" if "workers" in options else None)
        own = "adapter" in options
        keywords["adapter"] = building.load_adapter(
            options if own else command, "." if own else folder
        )
    elif "static" in command:
        keywords["static"] = read_npy(Path(folder, command["static"]))
    go = resume_files if of_files else resume
    return report_run(functools.partial(go, directory, **keywords), options, directory)
