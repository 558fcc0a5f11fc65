"""A run whose ensemble and observations are files."""

import contextlib
import dataclasses
import functools
import itertools
from pathlib import Path

import xarray

from .._analysis.config import FilterConfig
from .._analysis.report import Report
from .._api.runs import assimilate
from .._checks import Paths, distinct_paths
from .._ensemble.asking import with_asked
from .._ensemble.grid.plain_grid import Frame
from .._ensemble.layout import Layout
from .._ensemble.roles import member_dimension
from .._ensemble.state_time import Timeline
from .._errors import warn
from .._filters.function import Method
from .._filters.plain_method import config_of, for_arrays
from .._formats.changing import put_text
from .._formats.npz import Stored
from .._formats.staging import Staging, changes
from .._formats.tables.feedback_csv import write_feedback
from .._grid import Grid
from .._models.base import BuiltinModel
from .._models.custom import AnyModel, own_grid, time_step
from .._models.external import ExternalModel
from .._obs.tables.on_a_grid import read_in_frame
from .._observations import Observations
from .._pipeline.as_arrays import PlainState, plain_layout
from .._pipeline.file_state import FileState
from .._pipeline.on_files import open_state
from .._pipeline.options import Files
from .._system import atomic
from .._time.clock import Clock
from .._time.dates import Dates
from .feeding.run_clock import checked_clock, in_unit, reading_for
from .on_a_dataset import LabelledRun
from .options import Audience, Cycling, Output
from .plan import start_labelled
from .result import Result
from .resuming import resume_run, resumed_part
from .storage import labels
from .storage.describe import rebuild
from .storage.directory import Directory, file_notes
from .storage.settings import Settings


def start(
    model: AnyModel, method: Method, files: Files, report: Report | None, options: Stored
) -> Result:
    """`options` are keywords of `assimilate`."""
    for name in options.keys() - {
        f.name for kind in (Cycling, Output, Audience) for f in dataclasses.fields(kind)
    }:
        raise TypeError(f"assimilate_files has no option {name!r}")
    notes = options.get("notes") or {}
    notes = notes if isinstance(notes, dict) else {"notes": notes}
    command = notes.get("fastda", {}).get("command", {}) | files.described()
    own = {"command": command, "folder": str(Path.cwd())}
    options = options | {"notes": notes | {"fastda": own}}
    feedback = [] if files.feedback is None else [Path(files.feedback)]
    with open_state(files) as state:
        state.check_targets(dict(zip(["feedback"], feedback)), files.tables, files.overwrite)
        layout = None
        # A program gets netCDF if that is what it wrote.
        if not feedback and (state.files.is_array or not isinstance(model, ExternalModel)):
            layout = plain_layout(state, config_of(method), files.observations, files.reading)
        if layout:
            return _on_arrays(model, method, state, layout, files, options)
        report = Report() if report is None and feedback else report
        result = _on_a_dataset(_made(model, None), method, state, files, report, options)
        return _written(result, state, files, report)


def _written(
    result: Result, state: FileState | None, files: Files, report: Report | None
) -> Result:
    with contextlib.ExitStack() as outputs:
        if files.feedback is not None and report:
            Path(files.feedback).parent.mkdir(exist_ok=True)  # it may be the analysis's
            staged = outputs.enter_context(atomic.staging(Path(files.feedback)))
            write_feedback(staged, report["feedback"])
        return _with_clipped(result, _write_dataset(state, result) if state else 0)


def _is_unmade(model: object) -> bool:
    kind = model.func if isinstance(model, functools.partial) else model
    return isinstance(kind, type) and issubclass(kind, BuiltinModel)


def _made(model: AnyModel, grid: Grid | None) -> AnyModel:
    if not (callable(model) and _is_unmade(model)):
        return model
    made = model(size=grid.size) if grid else model()
    if grid and made.grid != grid:
        raise ValueError(f"{type(made).__name__} needs one variable on a ring, but got {grid}")
    return made


def _split(model: AnyModel, files: Files, options: Stored) -> tuple[Cycling, Output, Audience]:
    def of(kind: type) -> Stored:
        return {f.name: options[f.name] for f in dataclasses.fields(kind) if f.name in options}

    cycling: Stored = {"steps": None, "cycles": None} | of(Cycling)
    if files.reading.time_unit and cycling.get("dt") is None:
        cycling["dt"] = in_unit(model, files.reading.time_unit)
    return Cycling(**cycling), Output(**of(Output)), Audience(**of(Audience))


def _with_clipped(result: Result, more: int) -> Result:
    return dataclasses.replace(result, clipped=result.clipped + more)


def _observations(
    model: AnyModel, files: Files, frame: Frame, cycling: Cycling, clock: Clock
) -> list[Observations]:
    reading = reading_for(model, cycling, clock, files.reading.spelling, files.reading)
    return read_in_frame(files.observations, frame, reading)


def _on_arrays(
    model: AnyModel, method: Method, state: FileState, layout: Layout, files: Files, options: Stored
) -> Result:
    grid = None if _is_unmade(model) else own_grid(model, None)
    if layout.bounded is None and (_is_unmade(model) or (grid and all(grid.periodic))):
        layout = dataclasses.replace(layout, bounded=())  # the model knows that it wraps
    plain = PlainState(state, layout)
    model = _made(model, plain.frame.grid)
    cycling, *_ = _split(model, files, options)
    clock = checked_clock(model, cycling, files.reading.spelling)
    observations = _observations(model, files, plain.frame, cycling, clock)
    if any(one.steps is None and one.time is None for one in observations):
        raise ValueError(
            f"--steps is required: {', '.join(map(str, files.tables))} gives no time or step"
        )
    options["notes"]["fastda"]["frame"] = plain.frame.described()
    options["dt"] = cycling.dt
    given = model, for_arrays(method, plain.valid), plain.values, observations
    result = assimilate(*given, grid=plain.frame.grid, static=plain.static, **options)
    return _with_clipped(result, plain.write(result.ensemble) if state.analysis else 0)


def _on_a_dataset(
    model: AnyModel,
    method: Method,
    state: FileState,
    files: Files,
    report: Report | None,
    options: Stored,
) -> Result:
    dataset, layout = _whole(state), state.numbered.layout
    if isinstance(model, ExternalModel) and (state.numbered.parts or state.files.is_array):
        raise ValueError(
            "a program takes a .npy file on a plain grid, with no feedback; or netCDF with a name "
            "for each variable"
        )
    if layout.drop_missing_members and state.analysis:
        raise ValueError("--drop-missing-members with --analysis is for a single analysis")
    cycling, output, audience = _split(model, files, options | {"static": state.numbered.static})
    run = LabelledRun(
        dataset.load(),
        layout,
        model,
        method,
        files.observations,
        None,
        cycling,
        files.reading,
        spare=state.files.spare,
    )
    return start_labelled(run, cycling, output, audience, None, report, files.feedback is not None)


def _whole(state: FileState) -> xarray.Dataset:
    """All that a model needs of each member."""
    return state.numbered.dataset.assign(state.files.others_that_differ())


def _write_dataset(state: FileState, result: Result) -> int:
    """The last posterior, and its date if the files have one."""
    if not state.analysis:
        return 0
    new, old = result.ensemble, _whole(state)
    assert isinstance(new, xarray.Dataset)
    old = with_asked(
        old, state.files.spare, [n for n in state.files.spare if "member" in new[n].dims]
    )
    names = [
        str(n) for n, own in old.data_vars.items() if not new.variables[n].equals(own.variable)
    ]
    unfit = [
        str(name)
        for name in (*names, *(set(new.data_vars) - set(old.variables)))
        if name not in old
        or new[name].sizes != old[name].sizes
        or old[name].dtype.kind not in "fiu"
    ]
    names = [name for name in names if name not in unfit]
    layout = state.numbered.layout
    timeline = Timeline.of(old, layout, member_dimension(old, layout))
    texts = {}
    if timeline and timeline.calendar and (dates := result.date) is not None:
        moved = timeline.at(old, Dates.from_objects(dates[-1:]))
        for name in timeline.names(old):
            kind = old[name].dtype.kind
            if kind == "f" or (kind in "iu" and not (moved[name].values % 1).any()):
                new, names = new.assign({name: moved[name].variable}), [*names, name]
            elif kind in "SUO":
                texts[name] = str(moved[name].values.astype(str).flat[0])
            else:
                warn(f"the last date is no whole number in {name}, which keeps the first")
    if unfit := [name for name in unfit if not timeline or name not in timeline.names(old)]:
        warn(f"the files have no place for what the model made of {', '.join(unfit)}")
    staging = Staging(state.files, state.analysis)
    with staging.open():
        each = {n: changes(new[n].variable, old[n].variable, may_dry=True) for n in names}
        clipped = state.write(staging, each)
        for path, (name, text) in itertools.product(staging.paths, texts.items()):
            if not staging.is_array:
                put_text(path, name, text)
        return clipped


def resume(
    path: Path,
    cycles: int | None,
    own: Stored,
    moved: Paths | None,
    time_unit: str | None,
    progress: bool,
) -> Result:
    """`own` has the user's code, under the keywords of `fastda.resume`."""
    directory = Directory(path)
    manifest = directory.read_manifest()
    notes = file_notes(manifest)
    if "observations" not in notes.get("command", {}):
        raise ValueError(f"{path} is no run on files; go on with fastda.resume")
    files = Files.rebuilt({"time_unit": time_unit} | notes["command"], notes.get("folder", "."))
    files = dataclasses.replace(files, observations=distinct_paths(moved)) if moved else files
    go = functools.partial(resume_run, directory, Audience(progress), cycles=cycles, **own)
    if manifest["grid"]["type"] == labels.TYPE:
        report = None if files.feedback is None else Report()
        with open_state(files) if files.static else contextlib.nullcontext() as state:
            static = state.numbered.static if state else None
            result = go(
                observations=files.observations, reading=files.reading, report=report, static=static
            )
        with open_state(files) if files.analysis else contextlib.nullcontext() as state:
            return _written(result, state, files, report)
    frame = Frame.rebuilt(rebuild(manifest["grid"]), notes.get("frame"))
    model, settings = (
        resumed_part("model", manifest["model"], own["model"]),
        Settings(**manifest["settings"]),
    )
    cycling = Cycling(steps=settings.steps, cycles=None, analyze_every=settings.analyze_every)
    observations = _observations(model, files, frame, cycling, settings.clock(time_step(model)))
    fixed = None
    if files.static:
        with open_state(files) as state:
            fixed = _plain_again(state, files).static
    result = go(observations=observations, static=fixed)
    if not files.analysis:
        return result
    with open_state(files) as state:
        return _with_clipped(result, _plain_again(state, files).write(result.ensemble))


def _plain_again(state: FileState, files: Files) -> PlainState:
    if not (layout := plain_layout(state, FilterConfig(), files.observations, files.reading)):
        raise ValueError(f"{files.ensemble} no longer holds a plain grid, as at the run's start")
    return PlainState(state, layout)
