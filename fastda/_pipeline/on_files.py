"""One analysis from files to files: open, understand, place, analyse, write."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import xarray

from .._analysis.context import Context
from .._analysis.report import Report
from .._ensemble.layout import Layout
from .._ensemble.spec import StateSpec
from .._filters.function import FunctionFilter, Method, as_filter
from .._filters.inflation import AdaptiveInflation
from .._filters.iterative import IterativeEAKF
from .._filters.plain_method import config_of, for_arrays
from .._formats.staging import Changes, Staging, Whole, changes, on_threads
from .._obs.table import ObsTable
from .._obs.tables.on_a_grid import read_in_frame
from .._plots.maps import SURFACE
from .._system import atomic, compiling
from .._system.memory import give_back
from . import file_state, one_time, single, steps
from .as_arrays import PlainState, plain_layout
from .budget import Budget
from .engine import Engine
from .extra_outputs import ExtraOutputs
from .file_state import FileState
from .in_memory import InMemory
from .learnt import LearntState, is_older
from .on_disk import OnDisk
from .options import Extras, Files, Resources
from .runners import open_runner


def analyze(
    method: Method,
    files: Files,
    seed: int | np.random.Generator | None,
    extras: Extras,
    resources: Resources,
) -> Report:
    if extras.map_level is not None and extras.maps is None:
        raise ValueError("--map-level needs --maps")
    outputs = extras.paths | ({} if files.feedback is None else {"feedback": Path(files.feedback)})
    _check_method(method, outputs.get("inflation-state"))
    if "influence" in outputs:
        config_of(method).check_influence(reports=True)
    with _with_an_analysis(files, outputs.get("increments")) as files, open_state(files) as state:
        state.check_targets(outputs, files.tables, files.overwrite)
        started, learnt = compiling.clock(), None
        asks_more = outputs.keys() - {"inflation-state"} or resources.memory or resources.scheduler

        def plain() -> Layout | None:
            given = state, config_of(method), files.observations, files.reading
            return None if asks_more else plain_layout(*given)

        if path := outputs.get("inflation-state"):
            learnt = LearntState(path, was_plain=lambda: plain() is not None)
        context = Context(seed, learnt.memory if learnt else None)
        if isinstance(as_filter(method), FunctionFilter):
            report = _by_a_function(method, state, plain(), files, context)
        else:
            spec, table = single.understand(
                config_of(method),
                state.numbered,
                files.observations,
                files.reading,
                most_axes=learnt.most_axes if learnt else 3,
                keeps_all=is_older(context.memory),
            )
            one_time.settle(table, spec.timeline, files.layout)
            assert state.analysis
            staging = Staging(state.files, state.analysis)
            beside = ExtraOutputs(state, staging, outputs, files)
            with contextlib.ExitStack() as later, staging.open():
                report = _in_copies(state, staging, spec, table, context, resources, outputs)
                beside.write(
                    spec, report, SURFACE if extras.map_level is None else extras.map_level, later
                )
    if learnt:
        learnt.keep()
    return report | {"seconds": compiling.clock() - started}


@contextlib.contextmanager
def _with_an_analysis(files: Files, increments: Path | None) -> Iterator[Files]:
    """If only the increments are wanted, the analysis is written where nobody sees it."""
    if files.analysis is not None:
        yield files
    elif increments is None:
        raise ValueError("give --analysis FILE for a single analysis, or --model to run cycles")
    else:
        folder = next(own for own in increments.absolute().parents if own.is_dir())
        with tempfile.TemporaryDirectory(atomic.PARTIAL, ".", folder) as scratch:
            yield dataclasses.replace(files, analysis=Path(scratch, increments.name))


def open_state(files: Files) -> contextlib.AbstractContextManager[FileState]:
    given = files.ensemble, files.layout, files.layered, files.reading.codes
    return file_state.opened(*given, files.analysis, files.static)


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
    spec: StateSpec,
    table: ObsTable,
    context: Context,
    resources: Resources,
    outputs: Collection[str],
) -> Report:
    def analyse(engine: Engine) -> Report:
        given = spec, table, None, context, engine
        return steps.analyze(*given, True, "influence" in outputs).report()

    budget = Budget(spec, table, resources.memory, spec.dataset.nbytes * state.files.is_array)
    if budget.needs_blocks(on_a_cluster=bool(resources.scheduler)):
        block, threads = budget.blocks()
        with open_runner(resources.scheduler, threads, resources.progress) as run:
            on_disk = OnDisk(spec, staging.scratch, run, block)
            report = analyse(on_disk)
            give_back()
            clipped = state.write(staging, {n: own.isel for n, own in on_disk.results.items()}, run)
    else:
        plain = {} if staging.is_array else state.plain(spec.names)
        with staging.copying(without=plain):
            old = {name: spec.dataset[name].variable.load() for name in spec.names}
            plain = state.plain(plain, exact=True)
            in_memory = InMemory(spec, in_place=() if "maps" in outputs else plain)
            report = analyse(in_memory)
        new = dict[str, Changes]()
        for name, before in old.items():
            values = in_memory.arrays[name].astype(before.dtype, copy=False)
            after = xarray.Variable(before.dims, values, fastpath=True)  # or it imports dask.array
            new[name] = Whole(after, plain[name]) if name in plain else changes(after, before)
        clipped = state.write(staging, new, on_threads)
    return report | {"clipped": report["clipped"] + clipped}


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
