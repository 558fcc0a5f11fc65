"""One analysis from files to files: open, understand, place, analyse, write."""

import contextlib
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import xarray

from .._analysis.context import Context
from .._analysis.report import Report
from .._blocks import file_state, one_time, single, steps
from .._blocks.as_arrays import PlainState, plain_layout
from .._blocks.budget import Budget
from .._blocks.file_state import FileState
from .._blocks.in_memory import InMemory
from .._blocks.learnt_state import LearntState, is_older
from .._blocks.on_disk import OnDisk
from .._blocks.runners import open_runner
from .._checks import PathLike
from .._filters.function import FunctionFilter, Method, as_filter
from .._filters.inflation import AdaptiveInflation
from .._filters.iterative import IterativeEAKF
from .._filters.plain_method import for_arrays, scheme_of
from .._formats.staging import Changes, Staging, Whole, changes, on_threads
from .._formats.tables.feedback_csv import write_feedback
from .._plots.maps import plot_analysis
from .._states.asking import with_asked
from .._states.layout import Layout
from .._states.outline import Outline
from .._system import atomic, compiling
from .._system.memory import give_back
from .._tables.on_a_grid import read_in_frame
from .._tables.table import Table
from .options import Files, Resources


def analyze(
    method: Method,
    files: Files,
    seed: int | np.random.Generator | None,
    learnt_path: Path | None,
    maps: PathLike | None,
    resources: Resources,
    map_level: int | str | None = None,
) -> Report:
    if map_level is not None and maps is None:
        raise ValueError("--map-level needs --maps")
    _check_method(method, learnt_path)
    others = {"feedback": files.feedback, "maps": maps, "inflation-state": learnt_path}
    with open_state(files) as state:
        outputs = {flag: Path(path) for flag, path in others.items() if path is not None}
        state.check_targets(outputs, files.tables, files.overwrite)
        started, learnt = compiling.clock(), None
        asks_more = bool(files.feedback or maps or resources.memory or resources.scheduler)

        def plain() -> Layout | None:
            return (
                None
                if asks_more
                else plain_layout(state, scheme_of(method), files.observations, files.reading)
            )

        if learnt_path:
            learnt = LearntState(learnt_path, was_plain=lambda: plain() is not None)
        context = Context(seed, learnt.memory if learnt else None)
        if isinstance(as_filter(method), FunctionFilter):
            report = _by_a_function(method, state, plain(), files, context)
        else:
            most_axes = learnt.most_axes if learnt else 3
            problem = single.understand(
                scheme_of(method),
                state.numbered,
                files.observations,
                files.reading,
                False,
                most_axes,
                keeps_all=is_older(context.memory),
            )
            one_time.settle(problem[1], problem[0].timeline, files.layout)
            assert state.analysis
            staging = Staging(state.files, state.analysis)
            with contextlib.ExitStack() as later, staging.open():
                report = _in_copies(state, staging, *problem, context, resources, maps is not None)
                if maps is not None:
                    _draw(
                        state,
                        staging,
                        problem[0],
                        report,
                        staging.beside(Path(maps)),
                        map_level or 0,
                    )
                if path := outputs.get("feedback"):
                    own = staging.beside(path)
                    staged = later.enter_context(atomic.staging(own)) if own == path else own
                    write_feedback(staged, report["feedback"])
    if learnt:
        learnt.keep()
    return report | {"seconds": compiling.clock() - started}


def open_state(files: Files) -> contextlib.AbstractContextManager[FileState]:
    codes = files.reading.codes
    return file_state.opened(files.ensemble, files.layout, files.layered, codes, files.analysis)


def _check_method(method: Method, learnt: Path | None) -> None:
    if isinstance(method, IterativeEAKF):
        raise ValueError("the iterative method runs the model again, so it needs --model")
    options = getattr(method, "keywords", None) or vars(as_filter(method))
    automatic = "auto" in (options.get("halfwidth"), options.get("vertical_halfwidth"))
    if (automatic or isinstance(options.get("inflation"), AdaptiveInflation)) != bool(learnt):
        raise ValueError(
            "in a single analysis, adaptive inflation and --inflation-state FILE go together; a "
            "half-width of auto needs that file too"
        )


def _in_copies(
    state: FileState,
    staging: Staging,
    outline: Outline,
    table: Table,
    context: Context,
    resources: Resources,
    keeps_the_forecast: bool,
) -> Report:
    budget = Budget(outline, table, resources.memory, outline.dataset.nbytes * state.files.is_array)
    if budget.needs_blocks(on_a_cluster=bool(resources.scheduler)):
        block, threads = budget.blocks()
        with open_runner(resources.scheduler, threads, resources.progress) as run:
            on_disk = OnDisk(outline, staging.scratch, run, block)
            report = steps.analyze(outline, table, None, context, on_disk, reports=True).report()
            give_back()
            clipped = state.write(staging, {n: own.isel for n, own in on_disk.results.items()}, run)
    else:
        plain = {} if staging.is_array else state.plain(outline.names)
        with staging.copying(without=plain):
            old = {name: outline.dataset[name].variable.load() for name in outline.names}
            plain = state.plain(plain, exact=True)
            in_memory = InMemory(outline, in_place=() if keeps_the_forecast else plain)
            report = steps.analyze(outline, table, None, context, in_memory, reports=True).report()
        new = dict[str, Changes]()
        for name, before in old.items():
            values = in_memory.arrays[name].astype(before.dtype, copy=False)
            after = xarray.Variable(before.dims, values, fastpath=True)  # or it imports dask.array
            new[name] = Whole(after, plain[name]) if name in plain else changes(after, before)
        clipped = state.write(staging, new, on_threads)
    return report | {"clipped": report["clipped"] + clipped}


def _draw(
    state: FileState,
    staging: Staging,
    outline: Outline,
    report: Report,
    maps: PathLike,
    level: int | str,
) -> None:
    if staging.is_array:
        raise ValueError("--maps needs netCDF or Zarr, for the ensemble and for the analysis")
    # The user has heard what there is to say of these files.
    layout = dataclasses.replace(outline.layout, variables=outline.names)
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        file_state.opened(staging.paths, state.given_layout, False, (), staging.paths[0]) as new,
    ):
        analysis = with_asked(new.numbered.dataset, new.files.spare, outline.names)
        drawn = plot_analysis(
            outline.dataset, analysis, maps, feedback=report["feedback"], layout=layout, level=level
        )
    if not drawn:
        raise ValueError("--maps needs a field of one or two dimensions, besides its levels")


def _by_a_function(
    method: Method, state: FileState, layout: Layout | None, files: Files, context: Context
) -> Report:
    if layout is None:
        raise ValueError(
            "a single analysis of a Dataset takes one of fastda's filters; call yours yourself"
        )
    plain, report = PlainState(state, layout), Report()
    # It only matters whether the times differ, in whatever unit.
    times = read_in_frame(
        files.observations, plain.frame, dataclasses.replace(files.reading, time_unit="s")
    )
    observations, *later = [one for one in times if len(one)] or times[:1]
    if later:
        raise one_time.several_times(1 + len(later))
    posterior = as_filter(for_arrays(method, plain.valid)).analyze(
        plain.values,
        observations,
        grid=plain.frame.grid,
        seed=context.rng,
        memory=context.memory,
        report=report,
    )
    variables = dict(zip(plain.valid, report["variables"]))
    return report | {"variables": variables, "clipped": report["clipped"] + plain.write(posterior)}
