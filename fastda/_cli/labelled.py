"""`fastda assimilate` on files with coordinates, masks and named variables."""

import dataclasses
import types
from pathlib import Path
from typing import Any

from .._analysis.context import Context
from .._files.datasets import ModelFiles
from .._files.observations import Reading, distinct
from .._files.stations import write_feedback
from .._filters.function import as_filter
from .._labelled.coordinates import member_dimension
from .._labelled.layout import Layout
from .._models.custom import stepping_function
from .._runs import labelled
from .._runs.options import Audience, Cycling, Output
from .._runs.plan import start_labelled
from .._runs.result import Result
from .._studies.maps import plot_analysis
from .._system import compiling
from . import building, memory
from . import options as flags
from .output import report_analysis, report_run, say, with_clipped

_LAYOUT = [field.name for field in dataclasses.fields(Layout)]


def _files(options: flags.Options, folder: str) -> ModelFiles:
    return ModelFiles(
        distinct([Path(folder, name) for name in options["ensemble"]]), options.get("member")
    )


def _layout(options: flags.Options, files: ModelFiles) -> Layout:
    for name in flags.pick(options, "dimensions", "layered"):
        raise ValueError(
            f"--{name} is for a plain grid; name coordinates with --x, --y and --level"
        )
    layout = dataclasses.replace(Layout(**flags.pick(options, *_LAYOUT)), member=files.member)
    if "bounded" not in options:
        return layout
    if layout.periodic is not None or not set(options["bounded"]) <= set(files.dataset.sizes):
        raise ValueError(
            "--bounded must name dimensions of the ensemble, and does not go with --periodic"
        )
    unitless = [str(d) for d in files.dataset.sizes if not files.dataset[d].attrs.get("units")]
    return dataclasses.replace(
        layout, periodic=[d for d in unitless if d not in options["bounded"]]
    )


def reading(options: flags.Options) -> Reading:
    unit = options.get("time_unit") if "model" in options else "s"
    return Reading(options.get("obs_std"), None, options.get("steps"), options.get("missing"), unit)


def load_model(options: flags.Options, folder: str) -> Any:
    model = building.build_model({k: v for k, v in options.items() if k != "dt"}, folder)
    return (
        types.SimpleNamespace(advance=stepping_function(model), dt=options["dt"])
        if "dt" in options
        else model
    )


def _targets(options: flags.Options, files: ModelFiles) -> list[Path]:
    """Checked before any work is done."""
    found = files.targets(Path(options["analysis"])) if "analysis" in options else []
    feedback = [Path(options["feedback"])] if "feedback" in options else []
    inputs = {Path(name).resolve() for name in (*options["observations"], *options["ensemble"])}
    for path in found + feedback:
        if path.resolve() in inputs:
            raise ValueError(f"{path} is an input; choose another name for the output")
        if path.exists() and not options.get("overwrite"):
            raise ValueError(f"{path} exists; pass --overwrite to replace it")
    for path in feedback:
        if not path.parent.is_dir():
            raise ValueError(f"--feedback: there is no directory {path.parent}")
    return found


def _finish(options: flags.Options, report: dict[str, Any]) -> None:
    """Write the feedback, and tell of what was left out."""
    if "feedback" in options:
        write_feedback(Path(options["feedback"]), report["feedback"])
    aside = {
        why: n
        for why, n in report["status"].items()
        if why not in ("used", "rejected as an outlier")
    }
    if aside:
        say(f"observations set aside: {', '.join(f'{n} {why}' for why, n in aside.items())}")
    if report["partly_missing"]:
        say(f"{report['partly_missing']} values are missing in some members, and left alone")
    if report["dropped_members"]:
        say(f"members left out, counted from 0: {report['dropped_members']}")


def execute(options: flags.Options) -> int:
    files = _files(options, ".")
    layout, targets = _layout(options, files), _targets(options, files)
    if "model" in options:
        return _cycle(options, files, layout)
    method = as_filter(building.build_method({"method": "letkf"} | options, variables=None))
    remembered, report, started = memory.recall(options), dict[str, Any](), compiling.clock()
    context = Context(options.get("seed"), remembered)
    try:
        analysis = labelled.analyze(
            method,
            files.dataset,
            options["observations"],
            layout,
            None,
            context,
            report,
            reading(options),
        )
    except ValueError as error:
        if len(files.paths) > 1 and "counted from 0" in str(error):
            error.add_note(
                f"the members are counted in this order: {', '.join(map(str, files.paths))}"
            )
        raise
    report["seconds"] = compiling.clock() - started
    report["clipped"] += files.write(targets, analysis, list(report["variables"]))
    _finish(options, report)
    if "maps" in options:
        plot_analysis(
            files.dataset, analysis, options["maps"], feedback=report["feedback"], layout=layout
        )
    memory.keep(options, remembered)
    del report["feedback"]
    report["summary"] = report["summary"].to_dict("index")
    return report_analysis(report, options, options["analysis"])


def write_last(
    options: flags.Options, folder: str, result: Result, files: ModelFiles | None = None
) -> Result:
    if "analysis" not in options:
        return result
    files = files or _files(options, folder)
    member = member_dimension(files.dataset, Layout(member=files.member))
    names = [
        str(n)
        for n, own in result.ensemble.data_vars.items()
        if member in own.dims and own.dtype.kind == "f"
    ]
    return with_clipped(
        result,
        files.write(files.targets(Path(folder, options["analysis"])), result.ensemble, names),
    )


def _cycle(options: flags.Options, files: ModelFiles, layout: Layout) -> int:
    if "maps" in options or (layout.drop_missing_members and "analysis" in options):
        raise ValueError(
            "--maps, and --drop-missing-members with --analysis, are for a single analysis"
        )
    method = building.build_method({"method": "iterative"} | options, variables=None)
    run = labelled.LabelledRun(
        files.dataset,
        layout,
        load_model(options, "."),
        method,
        options["observations"],
        None,
        reading(options),
    )
    chosen = flags.output_options(options)
    notes = flags.notes(
        options,
        *building.own_code(options),
        "observations",
        "obs_std",
        "missing",
        "time_unit",
        "steps",
        "dt",
        "ensemble",
        "member",
        "analysis",
    )
    audience, output = Audience(chosen.pop("progress")), Output(**chosen, notes=notes)
    cycling = Cycling(
        steps=options.get("steps"),
        cycles=options.get("cycles"),
        **flags.pick(options, "seed", "window", "model_noise"),
    )

    def go() -> Result:
        report: dict[str, Any] = {}
        result = start_labelled(run, cycling, output, audience, None, report)
        _finish(options, report)
        return write_last(options, ".", result, files)

    return report_run(go, options, options.get("out"))
