"""`fastda assimilate` on files with coordinates, masks and named variables."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray

from .._analysis.context import Context
from .._files.datasets import ModelFiles
from .._files.observations import distinct
from .._files.stations import write_feedback
from .._files.writing import Staging, changes
from .._filters.function import as_filter
from .._labelled import analysis
from .._labelled.coordinates import member_dimension
from .._labelled.layout import Layout
from .._labelled.timeline import Timeline
from .._runs import single
from .._runs.labelled import LabelledRun
from .._runs.options import Audience, Cycling, Output
from .._runs.plan import start_labelled
from .._runs.result import Result
from .._studies.maps import plot_analysis
from .._system import atomic, compiling
from .._time.dates import Dates
from . import building, inflation_state, streaming, timing
from . import options as flags
from .output import report_analysis, report_run, say, with_clipped

_LAYOUT = [field.name for field in dataclasses.fields(Layout)]
_NOTED = "observations", "obs_std", "missing", "steps", "ensemble", "member", "time", "analysis"


def _files(options: flags.Options, folder: str) -> ModelFiles:
    paths = distinct([Path(folder, name) for name in options["ensemble"]])
    return ModelFiles(paths, options.get("member"))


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


def _check_targets(options: flags.Options, files: ModelFiles) -> None:
    """Before any work is done."""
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


def _tell_of_losses(report: dict[str, Any]) -> None:
    counted = "used", "rejected as an outlier"
    if aside := [f"{n} {why}" for why, n in report["status"].items() if why not in counted]:
        say(f"observations set aside: {', '.join(aside)}")
    if report["partly_missing"]:
        say(f"{report['partly_missing']} values are missing in some members, and left alone")
    if report["dropped_members"]:
        say(f"members left out, counted from 0: {report['dropped_members']}")


def _stage_feedback(
    options: flags.Options, report: dict[str, Any], outputs: contextlib.ExitStack
) -> None:
    if "feedback" in options:
        write_feedback(
            outputs.enter_context(atomic.staging(Path(options["feedback"]))), report["feedback"]
        )


def _write(staging: Staging, new: xarray.Dataset, old: xarray.Dataset, names: Sequence[Any]) -> int:
    return staging.write(
        {n: (new[n].dims, changes(new[n].variable, old[n].variable)) for n in names}
    )


def execute(options: flags.Options) -> int:
    with contextlib.closing(_files(options, ".")) as files:
        layout = _layout(options, files)
        _check_targets(options, files)
        try:
            return (_cycle if "model" in options else _analyze)(options, files, layout)
        except ValueError as error:
            if len(files.paths) > 1 and "counted from 0" in str(error):
                order = ", ".join(map(str, files.paths))
                error.add_note(f"the members are counted in this order: {order}")
            raise


def _analyze(options: flags.Options, files: ModelFiles, layout: Layout) -> int:
    method = as_filter(building.build_method({"method": "letkf"} | options, variables=None))
    remembered, report, started = (
        inflation_state.recall(options),
        dict[str, Any](),
        compiling.clock(),
    )
    forecast, staging = files.dataset, Staging(files, Path(options["analysis"]))
    outline, table = single.prepare(
        method, forecast, options["observations"], layout, timing.reading(options)
    )
    with contextlib.ExitStack() as outputs:
        outputs.enter_context(staging.open())
        if streaming.is_needed(options, outline, table, method):
            report = streaming.analyze(options, outline, table, staging)
        else:
            for name in outline.names:
                forecast[name].variable.load()
            context = Context(options.get("seed"), remembered)
            posterior = analysis.analyze(outline, table, None, context, report)
            report["clipped"] += _write(staging, posterior, forecast, outline.names)
        report["seconds"] = compiling.clock() - started
        if "maps" in options:
            with contextlib.closing(ModelFiles(staging.paths, options.get("member"))) as new:
                plot_analysis(
                    forecast,
                    new.dataset,
                    options["maps"],
                    feedback=report["feedback"],
                    layout=layout,
                )
        _stage_feedback(options, report, outputs)
    inflation_state.keep(options, remembered)
    _tell_of_losses(report)
    del report["feedback"]
    report["summary"] = report["summary"].to_dict("index")
    return report_analysis(report, options, options["analysis"])


def write_last(options: flags.Options, folder: str, result: Result) -> Result:
    """The last posterior, and its date if the files have one."""
    if "analysis" not in options:
        return result
    with contextlib.closing(_files(options, folder)) as files:
        new, old = result.ensemble, files.dataset
        names = [
            n for n, own in old.data_vars.items() if own.dtype.kind == new[n].dtype.kind == "f"
        ]
        layout = _layout(options, files)
        timeline = Timeline.of(old, layout, member_dimension(old, layout))
        if timeline and timeline.calendar and (dates := result.date) is not None:
            new, name = timeline.at(new, Dates.from_objects(dates[-1:])), timeline.name
            if old[name].dtype.kind == "f" or not (new[name].values % 1).any():
                names.append(name)
            else:
                say(f"warning: the last date is no whole number in {name}, which keeps the first")
        staging = Staging(files, Path(folder, options["analysis"]))
        with staging.open():
            return with_clipped(result, _write(staging, new, old, names))


def _cycle(options: flags.Options, files: ModelFiles, layout: Layout) -> int:
    if "maps" in options or (layout.drop_missing_members and "analysis" in options):
        raise ValueError(
            "--maps, and --drop-missing-members with --analysis, are for a single analysis"
        )
    method = building.build_method({"method": "iterative"} | options, variables=None)
    model, chosen = building.with_own_step(options, "."), flags.output_options(options)
    cycling = Cycling(
        steps=options.get("steps"),
        cycles=options.get("cycles"),
        **flags.pick(options, "seed", "window") | building.cycle_options(options, model),
    )
    given = files.dataset.load(), layout, model, method, options["observations"]
    run = LabelledRun(*given, None, cycling, timing.reading(options))
    notes = flags.notes(options, *building.own_code(options), *_NOTED, *timing.TIME_OPTIONS)
    audience, output = Audience(chosen.pop("progress")), Output(**chosen, notes=notes)

    def go() -> Result:
        report: dict[str, Any] = {}
        result = start_labelled(run, cycling, output, audience, None, report)
        _tell_of_losses(report)
        with contextlib.ExitStack() as outputs:
            _stage_feedback(options, report, outputs)
            return write_last(options, ".", result)

    return report_run(go, options, options.get("out"))
