"""Continue a stored run from its last checkpoint."""

import argparse
import functools
from pathlib import Path

from .._api.files import resume_files
from .._api.runs import resume
from .._cycling.storage.describe import is_custom, rebuild
from .._cycling.storage.directory import Directory, file_notes
from .._formats.npy import read_npy
from . import building, clock_flags, flags, program_flags
from .output import report_run

_OF_A_PROGRAM = "model_command", "workers", "timeout", "replace_lost"
_OF_A_BRANCH = "out", "from_cycle", "overwrite", "leads", "free_run", "analysis", "feedback"
_STORED_VALUES = (
    "A flag that is left out keeps its value in the stored run. The defaults below\n"
    "apply only if --method names another filter."
)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", metavar="DIR")
    add = parser.add_argument
    add("--cycles", type=int, metavar="J")
    add("--model", metavar="MODULE:NAME")
    add("--model-command", metavar="WORDS")
    add("--workers", type=int, metavar="N")
    add("--scheduler", metavar="ADDRESS")
    add("--memory", metavar="SIZE")
    add("--adapter", metavar="MODULE:NAME")
    add("--timeout", type=flags.number_or_text, metavar="SECONDS")
    add("--replace-lost", action=flags.SWITCH)
    add("--time-unit", metavar="UNIT")
    add("--observations", action="extend", nargs="+", metavar="FILE")
    add = parser.add_argument_group("branching into a new run").add_argument
    add("--out", metavar="DIR")
    add("--from-cycle", type=int, metavar="J")
    add("--overwrite", action=flags.SWITCH)
    add("--analysis", metavar="FILE")
    add("--feedback", metavar="FILE")
    add("--model-noise", type=float, metavar="STD")
    add("--noise-length", type=flags.number_or_text, metavar="L")
    flags.add_verification(parser)
    flags.add_filter(parser, has_levels=True, note=_STORED_VALUES)


def execute(options: flags.Options) -> int:
    directory = flags.directory(options)
    manifest = Directory(directory).read_manifest()
    notes = file_notes(manifest)
    command, folder = notes.get("command", {}), notes.get("folder", ".")
    of_files = "observations" in command
    for name in (
        ()
        if of_files
        else flags.pick(
            options, "observations", "memory", "scheduler", "adapter", "analysis", "feedback"
        )
    ):
        raise ValueError(f"--{name} is only for a run that fastda assimilate started")
    keywords: flags.Options = {"progress": not options.get("quiet")} | flags.pick(options, "cycles")
    keywords |= flags.pick(options, *_OF_A_BRANCH)
    of_the_filter = flags.pick(options, *building.METHOD_OPTIONS)
    noise = flags.pick(options, *clock_flags.NOISE_OPTIONS)
    for name in sorted((of_the_filter | noise).keys() - {"method"}) if "out" not in options else ():
        raise ValueError(
            f"--{name.replace('_', '-')} needs --out, a new directory, since a stored run cannot "
            "change its options"
        )
    stored = None if is_custom(manifest["method"]) else rebuild(manifest["method"])
    if stored or of_the_filter.get("method") in flags.METHODS:
        command = {k: v for k, v in command.items() if k not in building.METHOD_OPTIONS}
    if stored and of_the_filter:
        command["method"] = next(n for n, kind in flags.METHODS.items() if type(stored) is kind)
    command |= flags.pick(options, "model") | of_the_filter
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
        raise ValueError(
            f"--{min(changed).replace('_', '-')} is for a run that was started with --model-command"
        )
    elif ":" in command.get("model", ""):
        build = building.with_own_step if of_files else building.build_model
        keywords["model"] = build(flags.pick(options, "time_unit") | command, model_folder)
    elif (
        "model" in options
        and building.kind_of(options["model"]).__name__ != manifest["model"]["type"]
    ):
        raise ValueError(f"--model must be the model of the stored run, got {options['model']}")
    if noise:
        keywords |= clock_flags.noise(noise, None)
    elif "noise_sampler" in command:
        keywords["model_noise"] = building.load_sampler(command, folder)
    if "method" in command:
        keywords["method"] = building.build_method(command, method_folder, True, stored)
    if of_files:
        keywords |= flags.pick(options, "observations", "time_unit", "memory")
        keywords["scheduler"] = options.get("scheduler", "" if "workers" in options else None)
        own = "adapter" in options
        keywords["adapter"] = building.load_adapter(
            options if own else command, "." if own else folder
        )
    elif "static" in command:
        keywords["static"] = read_npy(Path(folder, command["static"]))
    if "out" in options:
        kept = *building.METHOD_OPTIONS, "model", "model_command", *program_flags.OPTIONS
        dropped = dict.fromkeys([*kept, *["noise_sampler"] * bool(noise)])
        keywords["notes"] = {"fastda": {"command": dropped | flags.pick(command | changed, *kept)}}
    go = resume_files if of_files else resume
    return report_run(
        functools.partial(go, directory, **keywords), options, options.get("out", directory)
    )
