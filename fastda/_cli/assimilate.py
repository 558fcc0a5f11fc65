"""Assimilate observations, once or in cycles with a model."""

from .._analysis.report import Report
from .._api.files import analyze_files, assimilate_files
from .._cycling.result import Result
from . import building, clock_flags, flags, program_flags
from .assimilate_flags import add_options as add_options
from .output import report_analysis, report_run, tell_of_losses

_OF_FILES = (
    *("ensemble", "observations", "static", "layered", "seed", "memory", "scheduler"),
    *("analysis", "increments", "feedback", "influence", "maps", "map_level", "inflation_state"),
)
_NEED_A_MODEL = (
    *("out", "cycles", "forcing", "length", "dt", "steps", "window", "time_unit"),
    *("analyze_every", "lag", "start", "leads", "free_run", *clock_flags.NOISE_OPTIONS),
)


def execute(options: flags.Options) -> int:
    for name in sorted({"ensemble", "observations"} - options.keys()):
        raise ValueError(f"--{name} is required")
    if options.get("map_level", "").lstrip("-").isdecimal():
        options["map_level"] = int(options["map_level"])
    keywords: flags.Options = {
        "layout": building.build_layout(options),
        "adapter": building.load_adapter(options),
    }
    keywords |= flags.pick(options, *_OF_FILES)
    keywords |= flags.output_options(options) | building.table_options(options)
    for name in (
        flags.pick(options, *program_flags.OPTIONS) if "model_command" not in options else ()
    ):
        raise ValueError(f"--{name.replace('_', '-')} needs --model-command")
    return (_cycle if options.keys() & {"model", "model_command"} else _analyze)(options, keywords)


def _analyze(options: flags.Options, keywords: flags.Options) -> int:
    for name in flags.pick(options, *_NEED_A_MODEL):
        raise ValueError(
            f"--{name.replace('_', '-')} needs --model or --model-command, since it is for a "
            "cycling run"
        )
    method = building.build_method({"method": "letkf"} | options, named=True)
    report = analyze_files(method, **keywords, **flags.pick(options, "calendar"))
    tell_of_losses(report)
    return report_analysis(report, options)


def _cycle(options: flags.Options, keywords: flags.Options) -> int:
    is_program = "model_command" in options
    method = building.build_method(building.default_method(options) | options, named=True)
    model = program_flags.build(options) if is_program else building.with_own_step(options, ".")
    keywords |= flags.pick(options, "steps", "cycles", "window", "time_unit", "leads", "free_run")
    keywords |= building.cycle_options(options, model)
    of_a_program = "model_command", "adapter", *program_flags.OPTIONS
    keywords["notes"] = flags.notes(options, *building.own_code(options), "dt", *of_a_program)
    unsized = model if is_program else building.builtin(options) or model

    def run() -> Result:
        report = Report()
        result = assimilate_files(unsized, method, report=report, **keywords)
        tell_of_losses(report)
        return result

    return report_run(run, options, options.get("out"))
