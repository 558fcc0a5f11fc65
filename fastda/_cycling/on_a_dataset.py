"""Starting and resuming a run whose members have names: a Dataset, or the model's own files."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
import xarray

from .._analysis.report import Report
from .._ensemble.spec import as_dataset
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.budget import has_room_for, with_the_process
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import InFiles, Opening
from .._errors import each_warning_once, warn
from .._formats.member_files import Decoding
from .._formats.npz import Stored
from .._formats.restart import Form
from .._models.custom import time_step
from .._obs.feedback import warn_of_losses
from .._pipeline.request import Request
from .._system import memory
from .._system.cluster import scheduled
from .._system.log import log
from . import noise, plan
from .cycle import Cycle
from .forecasting import Forecaster
from .format_2 import Format2Run
from .holding import FileHolder, Holder, stored_dataset
from .options import Audience, Cycling, Output
from .preparing import Problem, Setup
from .result import Result
from .storage import labels
from .storage.describe import describe, describe_method
from .storage.directory import NEWEST_FORMAT, Directory
from .storage.labels import Labels
from .storage.settings import Settings, checked_seed
from .watching.of_datasets import DatasetRecorder

_COPIES = 6  # of a Dataset in memory, during a cycle


@each_warning_once()
def start(
    store: EnsembleStore,
    problem: Problem,
    cycling: Cycling,
    output: Output,
    audience: Audience,
    report: Report | None,
) -> Result:
    cycling = dataclasses.replace(cycling, seed=checked_seed(cycling.seed))
    with scheduled(problem.resources.scheduler if isinstance(store, InDataset) else None):
        setup = Setup(store, problem, cycling)
        _choose_where(setup, plan.raw_settings(cycling, output, 0, float, False, setup.clock))
        setup.check()
        spec, dataset = setup.spec, setup.store.state.dataset
        known = Labels.of(dataset, spec.member, spec.names, spec.members.tolist())
        cycling = dataclasses.replace(cycling, model_noise=noise.checked(cycling.model_noise, spec))
        dtype = np.result_type(*(own.dtype for own in spec.variables))
        has_truth = problem.truth is not None
        settings = plan.raw_settings(
            cycling, output, len(spec.members), dtype, has_truth, setup.clock
        )
        settings.static = setup.static_checksum()
        settings.check(None, stored=output.out is not None)
        if settings.cycles is None:
            setup.windows.warn_of_gaps(setup.table)
        described = {
            "model": describe(problem.model),
            "method": describe_method(problem.method),
            "grid": _described(setup),
        }
        with _running(setup, settings, known, audience, report) as (cycle, recorder):

            def begin(directory: Directory | None) -> None:
                if directory:
                    known.write(directory, spec.layout.grid)
                cycle.settle()
                if len(spec.dropped):
                    recorder.begin_to_watch()

            return _computed(
                plan.run(recorder, output, audience, described, NEWEST_FORMAT, begin), problem
            )


def _choose_where(setup: Setup, settings: Settings) -> None:
    """Hold the members in memory if they fit and no scheduler is named, or else on Dask."""
    store, spec, resources = setup.store, setup.spec, setup.problem.resources
    request = Request(spec=spec, table=setup.table, observed=setup.problem.observed, in_a_run=True)
    whole = request.need.whole or ("lag" if settings.lag else None)
    if isinstance(store, InFiles):
        if whole and getattr(setup.problem.model, "scheduler", None):  # only the model uses it
            store.opening = store.opening._replace(resources=resources._replace(scheduler=None))
        setup.check_memory(settings.lag or 0)
        return
    assert isinstance(store, InDataset)
    copies = _COPIES + settings.forecasts_under_way
    given, size = store.as_given(), copies * sum(spec.dataset[n].nbytes for n in spec.names)
    if whole and resources.scheduler:
        raise ValueError(f"{whole} needs the whole state in one place, so it cannot use scheduler=")
    setup.check_memory(settings.lag or 0)
    fits = (size < 2**24 and resources.memory is None) or has_room_for(size, resources.memory)
    if resources.scheduler and not spec.is_lazy:
        given = given.chunk({d: -1 if d == spec.member else "auto" for d in given.sizes})
    elif not resources.scheduler and (fits or whole or not spec.is_lazy):
        if not fits:
            raise memory.TooLargeError(
                "a model function gets all the members at once, which needs up to "
                f"{with_the_process(size)} of memory; allow more with memory=, or run the model "
                "as an external program, whose members stay in their files"
            )
        given = given.compute()
    setup.store = store.holding(given)
    setup.spec = spec.of_later_members(setup.store.state.dataset) or setup.understood(setup.store)
    log.info("the run holds its members %s", "on Dask" if setup.spec.is_lazy else "in memory")


def _computed(result: Result, problem: Problem) -> Result:
    """Load the last ensemble while the run's own connection to a cluster is still open."""
    if isinstance(own := problem.resources.scheduler, str) and ":" in own:
        return dataclasses.replace(result, ensemble=result.ensemble.compute())
    return result


def _described(setup: Setup) -> Stored:
    spec, store, problem = setup.spec, setup.store, setup.problem
    given = store.as_given() if isinstance(store, InDataset) else None
    layout = store.layout
    is_stored_apart = isinstance(layout.grid, xarray.Dataset)
    own = {
        "type": labels.TYPE,
        "layout": describe(dataclasses.replace(layout, grid=None) if is_stored_apart else layout),
        "member": spec.member,
        "observed": problem.observed is not None,
        "most_axes": problem.learnt.most_axes,
        "in_files": isinstance(store, InFiles),
        "adapter": isinstance(store, InFiles) and store.opening.decoding.adapter is not None,
    }
    return own | ({"array": given.name} if isinstance(given, xarray.DataArray) else {})


@contextlib.contextmanager
def _running(
    setup: Setup, settings: Settings, known: Labels, audience: Audience, report: Report | None
) -> Iterator[tuple[Cycle, DatasetRecorder]]:
    forecaster, store = Forecaster(setup.problem.model, setup.clock, setup.stamps), setup.store
    holder = (FileHolder if isinstance(store, InFiles) else Holder)(forecaster, known)
    if program := forecaster.program:
        program.is_shared = bool(setup.problem.resources.scheduler)
        program.form = None if isinstance(store, InFiles) else Form.of(as_dataset(store.as_given()))
    cycle, failure, feedback = Cycle(setup, settings, holder), None, setup.feedback
    cycle.may_end_anywhere = audience.callback is not None
    try:
        yield cycle, DatasetRecorder(cycle, settings, known)
    except BaseException as error:
        failure = error
        raise
    finally:
        cycle.store.close()
        holder.close(failure)
        if report is not None:
            report.update(feedback.so_far())
            report.update({} if cycle.influence is None else {"influence": cycle.influence})
    if report is None:
        warn_of_losses(feedback.status, feedback.partly_missing)
        if settings.analyze_every and (count := cycle.figures()["after_end"]):
            warn(f"observations not used: {count} after the end of the run")


@each_warning_once()
def resume(
    directory: Directory,
    manifest: Stored,
    state: Stored,
    settings: Settings,
    problem: Problem,
    static: object,
    opening: Opening | None,
    audience: Audience,
    report: Report | None,
) -> Result:
    """Resume from a checkpoint's `state`. A run on files has the `opening` that it began with."""
    grid, layout = manifest["grid"], labels.read_layout(directory, manifest)
    known = Labels.read(directory, grid["member"])
    with known.first:
        known.first.load()
    problem.learnt.most_axes = grid.get("most_axes", 3 if grid.get("plain") else 0)
    problem.learnt.whole_columns = "most_axes" not in grid and not grid.get("automatic_levels")
    cycling = Cycling(
        steps=settings.steps, cycles=None, analyze_every=settings.analyze_every, seed=settings.seed
    )
    clock = settings.clock(time_step(problem.model))

    def set_up(store: EnsembleStore) -> Setup:
        return Setup(store, problem, cycling, clock, state.get("variables", ()))

    def in_memory(dataset: xarray.Dataset) -> InDataset:
        dataset = (
            dataset.squeeze(grid["member"])
            if grid.get("single") and "ensemble" in state
            else dataset
        )
        [*_, name] = dataset.data_vars
        return InDataset(
            dataset[name].rename(grid["array"]) if "array" in grid else dataset, layout, static
        )

    with scheduled(None if grid.get("in_files") else problem.resources.scheduler):
        store: EnsembleStore
        if "ensemble" in state:
            with labels.read_first(directory) as first:
                older = Format2Run(directory, manifest, set_up(in_memory(first.load())))
            converted, members = older.checkpoint(state)
            if manifest["format_version"] < NEWEST_FORMAT:
                manifest = older.migrated(manifest, settings)
            store, state = in_memory(members), converted
        elif grid.get("in_files"):
            store = _in_files(
                directory, grid, state, opening or Opening(layout, Decoding()), static
            )
        else:
            store = in_memory(stored_dataset(directory, state["members"]))
        setup = set_up(store)
        _choose_where(setup, settings)
        plan.check_static(settings, setup.static_checksum())
        settings.model_noise = noise.checked(settings.model_noise, setup.spec)
        with _running(setup, settings, known, audience, report) as (_, recorder):
            return _computed(
                plan.resume_from(recorder, directory, manifest, state, audience), problem
            )


def _in_files(
    directory: Directory, grid: Stored, state: Stored, opening: Opening, static: object
) -> InFiles:
    if grid["adapter"] and opening.decoding.adapter is None:
        raise ValueError("this run reads its members with an adapter: give adapter= again")
    if not grid["adapter"] and opening.decoding.adapter is not None:
        raise ValueError("this run started without an adapter, so leave out adapter=")
    if static is not None and opening.static is None:
        opening = opening._replace(static=(static, {}))
    store = InFiles([directory.path / name for name in state["members"]["paths"]], opening)
    store.key = state["members"]["key"]
    return store
