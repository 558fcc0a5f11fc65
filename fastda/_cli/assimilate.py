"""Assimilate observations from a file: in cycles with --model, or else in one analysis."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._analysis import bounds
from .._files.columns import is_code
from .._files.ensembles import SUFFIXES, EnsembleFile, NoPlainGrid
from .._files.frame import Frame
from .._files.netcdf import is_netcdf
from .._files.observations import read_in_frame
from .._files.reading import Reading
from .._files.sniffing import is_zarr, speaks_of_labels
from .._filters.base import Filter
from .._filters.function import Method, as_filter
from .._observations import Observations
from .._runs.api import assimilate
from .._runs.options import Cycling
from .._runs.result import Result
from .._runs.timing import checked_clock, reading_for
from .._system import compiling
from .._system.memory import available
from . import building, inflation_state, timing
from . import options as flags
from .assimilate_flags import add_options as add_options
from .output import report_analysis, report_run, with_clipped

_READING = "observations", "obs_std", "missing", "steps", "model", "forcing", "length"
_WRITING = "analysis", "ensemble", "variables", "dimensions", "layered", "bounded"
_NEED_LABELS = (
    *("feedback", "maps", "vertical_halfwidth", "updates", "average", "drop_missing_members"),
    *("member", "latitude", "longitude", "x", "y", "level", "periodic", "time"),
    *("memory", "scheduler"),
)
_NEED_A_MODEL = (
    *("out", "cycles", "forcing", "length", "dt", "steps", "window", "time_unit"),
    *("analyze_every", "lag", "start", *timing.NOISE_OPTIONS),
)
_LARGE = 6  # times its file: a plain grid that would need more memory than there is


def load_problem(
    options: flags.Options, frame: Frame, folder: str
) -> tuple[Any, list[Observations]]:
    """The model and the observations, for a new run and again for a resumed one."""
    grid, builtin = frame.grid, ":" not in options["model"]
    model = building.with_own_step(options | ({"size": grid.size} if builtin else {}), folder)
    if builtin and model.grid != grid:
        raise ValueError(f"{options['model']} needs one variable on a ring, but got {grid}")
    cycling = Cycling(steps=options.get("steps"), cycles=None, **timing.timing(options, model))
    reading = timing.reading(options)
    clock = checked_clock(model, cycling, reading.spelling)
    return model, _read(
        options, frame, reading_for(model, cycling, clock, reading.spelling, reading), folder
    )


def _read(
    options: flags.Options, frame: Frame, reading: Reading, folder: str
) -> list[Observations]:
    paths = [Path(folder, name) for name in flags.listed(options["observations"])]
    return read_in_frame(paths, frame, reading)


def _method(options: flags.Options, file: EnsembleFile) -> Method:
    """Our filters keep to the file's valid ranges in every cycle, as to bounds."""
    variables = file.values.shape[1]
    names = file.names if len(file.names) == variables else list(map(str, range(variables)))
    method = building.build_method(options, variables=names)
    if not isinstance(method, Filter) or not np.isfinite(file.ranges).any():
        return method
    low, high = bounds.limits(method.bounds or (None, None), variables)
    valid = np.transpose(file.ranges)
    return dataclasses.replace(
        method, bounds=list(zip(np.fmax(low, valid[0]), np.fmin(high, valid[1])))
    )


def _checked_target(options: flags.Options) -> Path | None:
    if "analysis" not in options:
        return None
    path = Path(options["analysis"])
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--analysis must end in .nc or .npy, got {path}")
    if not path.parent.is_dir():
        raise ValueError(f"--analysis: there is no directory {path.parent}")
    if path.exists() and not options.get("overwrite"):
        raise ValueError(f"{path} exists; pass --overwrite to replace it")
    return path


def _plain_grid(options: flags.Options) -> EnsembleFile | None:
    """The ensemble as a plain grid, unless the flags or the files call for a Dataset."""
    halfwidth = options.get("halfwidth")
    has_unit = isinstance(halfwidth, str) and halfwidth not in ("none", "auto")
    if has_unit or len(options["ensemble"]) > 1 or flags.pick(options, *_NEED_LABELS):
        return None
    path, out = Path(options["ensemble"][0]), Path(options.get("analysis", ""))
    if is_zarr(path) or out.suffix.lower() == ".zarr":
        return None
    if is_netcdf(path):
        large = "model" not in options and _LARGE * path.stat().st_size > available()
        if large or any(speaks_of_labels(Path(name)) for name in options["observations"]):
            return None
    try:
        return open_ensemble(options, ".")
    except NoPlainGrid:
        return None


def execute(options: flags.Options) -> int:
    for name in sorted({"ensemble", "observations"} - options.keys()):
        raise ValueError(f"--{name} is required")
    output = flags.output_options(options)
    if "model" in options and "inflation_state" in options:
        raise ValueError("--inflation-state is for a single analysis; a run keeps its own")
    for name in () if "model" in options else flags.pick(options, *_NEED_A_MODEL):
        raise ValueError(f"--{name.replace('_', '-')} needs --model")
    for name in flags.pick(options, "memory", "scheduler") if "model" in options else ():
        raise ValueError(f"--{name} is for a single analysis; a run holds its whole state")
    file = _plain_grid(options)
    if "model" not in options and "analysis" not in options:
        raise ValueError("give --analysis FILE for a single analysis, or --model to run cycles")
    if file is None:
        from . import labelled

        return labelled.execute(options)
    target = _checked_target(options)
    frame = file.frame(options.get("bounded", []))
    grid = frame.grid
    if (codes := options.get("missing")) and (coded := is_code(file.values, codes)).any():
        _checks.finite_members(
            f"{options['ensemble'][0]} (--missing is NaN)", np.where(coded, np.nan, file.values)
        )
    if "model" not in options:
        return _analyze_once(options, file, frame, target)
    method = _method({"method": "iterative"} | options, file)
    model, observations = load_problem(options, frame, ".")
    if any(one.steps is None and one.time is None for one in observations):
        raise ValueError(
            f"--steps is required: {', '.join(options['observations'])} gives no time or step"
        )
    output |= flags.pick(options, "cycles", "window", "seed") | building.cycle_options(
        options, model
    )
    notes = flags.notes(
        options, *_READING, *timing.TIME_OPTIONS, *_WRITING, *building.own_code(options)
    )
    notes["fastda"]["frame"] = frame.described()

    def run() -> Result:
        first = file.values.reshape(-1, *grid.shape)
        result = assimilate(model, method, first, observations, grid=grid, notes=notes, **output)
        if target:
            return with_clipped(result, file.write_like(target, result.ensemble))
        return result

    return report_run(run, options, options.get("out"))


def open_ensemble(options: flags.Options, folder: str) -> EnsembleFile:
    names = options.get("variables", []), options.get("dimensions", [])
    return EnsembleFile(
        Path(folder, *flags.listed(options["ensemble"])), *names, options.get("layered", False)
    )


def _analyze_once(
    options: flags.Options, file: EnsembleFile, frame: Frame, target: Path | None
) -> int:
    assert target
    remembered = inflation_state.recall(options)
    method = as_filter(_method({"method": "letkf"} | options, file))
    # It only matters whether the times differ, in whatever unit.
    times = _read(options, frame, dataclasses.replace(timing.reading(options), time_unit="s"), ".")
    observations, *later = [one for one in times if len(one)] or times[:1]
    if later:
        raise ValueError(
            f"{', '.join(options['observations'])} has {1 + len(later)} times, and a single "
            "analysis takes one; give --model to run cycles"
        )
    started = compiling.clock()
    forecast, report = file.values.reshape(-1, *frame.grid.shape), dict[str, Any]()
    posterior = method.analyze(
        forecast,
        observations,
        grid=frame.grid,
        seed=options.get("seed"),
        memory=remembered,
        report=report,
    )
    report["seconds"] = compiling.clock() - started
    report["clipped"] += file.write_like(target, posterior)
    inflation_state.keep(options, remembered)
    names = file.names if len(file.names) == frame.grid.variables else range(frame.grid.variables)
    report["variables"] = dict(zip(map(str, names), report["variables"]))
    return report_analysis(report, options, target)
