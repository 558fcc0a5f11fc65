"""A run on files that hold a plain grid. Its model gets arrays, through the `Loop`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis import influence
from .._analysis.config import FilterConfig
from .._analysis.report import Report
from .._analysis.view import View
from .._ensemble.grid.plain_grid import Frame
from .._ensemble.layout import Layout
from .._ensemble.stores.budget import has_room_for, with_the_process
from .._ensemble.stores.in_files import InFiles
from .._filters.function import Method
from .._filters.plain_method import config_of, for_arrays
from .._formats.npz import Stored
from .._grid import Grid
from .._models.base import BuiltinModel
from .._models.custom import AnyModel, own_grid, time_step
from .._obs.feedback import moments
from .._obs.operators.locating import Located
from .._obs.statuses import EARLY, OUTSIDE
from .._obs.table import table_for
from .._obs.tables import sources
from .._obs.tables.identities import column_of
from .._obs.tables.on_a_grid import InAFrame, read_in_frame
from .._obs.tables.reading import Reading
from .._pipeline import influence_fields
from .._pipeline.as_arrays import PlainState, plain_layout
from .._pipeline.extra_outputs import Analysed
from .._pipeline.learnt import Learnt
from .._pipeline.on_files import open_members
from .._pipeline.options import Files
from .._pipeline.outputs import Outputs
from .._system import memory
from .._time.clock import Clock
from . import footprint, plan
from .cycles import Cycles
from .feedback_log import FeedbackLog
from .feeding.run_clock import checked_clock, reading_for
from .feeding.sources import Feed
from .loop import Loop
from .options import Audience, Cycling, Output
from .result import Result
from .resuming import resumed_part
from .storage.describe import is_custom, rebuild
from .storage.directory import file_notes
from .storage.settings import Settings
from .writing import Destination, RunOutputs


def _is_unmade(model: object) -> bool:
    kind = model.func if isinstance(model, functools.partial) else model
    return isinstance(kind, type) and issubclass(kind, BuiltinModel)


def made(model: AnyModel, grid: Grid | None) -> AnyModel:
    """Instantiate a built-in model's class at the state's size. Other models are returned as is."""
    if not (callable(model) and _is_unmade(model)):
        return model
    own = model(size=grid.size) if grid else model()
    if grid and own.grid != grid:
        raise ValueError(f"{type(own).__name__} needs one variable on a ring, but got {grid}")
    return own


def start(
    model: AnyModel,
    method: Method,
    first: InFiles,
    layout: Layout,
    learnt: Learnt,
    to: Destination,
    cycling: Cycling,
    output: Output,
    audience: Audience,
) -> Result:
    grid, files = None if _is_unmade(model) else own_grid(model, None), to.files
    if layout.bounded is None and (_is_unmade(model) or (grid and all(grid.periodic))):
        layout = dataclasses.replace(layout, bounded=())  # the model's grid is periodic
    if files.resources.scheduler and not getattr(model, "scheduler", None):
        raise ValueError("a run on arrays is in one process, so it cannot use scheduler=")
    if learnt.memory and not learnt.of_a_grid:
        raise ValueError(
            "inflation_state was written by an analysis of a Dataset, and cannot be used by a "
            "run on arrays; give another file"
        )
    plain = PlainState(first, layout)
    model = made(model, plain.frame.grid)
    reading = _reading(model, to, cycling, checked_clock(model, cycling, files.reading.spelling))
    names_matter = bool(output.leads is not None or output.free_run or config_of(method).screens)
    table = _read(files, plain.frame, reading, names_matter)
    if any(one.steps is None and one.time is None for one in table.observations):
        raise ValueError(
            f"steps is required: {', '.join(map(str, files.tables))} gives no time or step"
        )
    cast(Stored, output.notes)["fastda"]["frame"] = plain.frame.described()
    cycling = dataclasses.replace(cycling, static=plain.static, withhold=layout.withhold)
    given = model, for_arrays(method, plain.valid), plain.values, table.observations, None
    run, loop = plan.of_arrays(*given, plain.frame.grid, cycling, output)
    size = footprint.estimate(run.filter, run.grid, run.settings, 0, output.out is not None)
    if files.resources.memory is not None and not has_room_for(size, files.resources.memory):
        raise memory.TooLargeError(
            f"a run on arrays needs up to {with_the_process(size)} of memory, which is over the "
            "limit; allow more with memory="
        )
    loop.analysis.context.memory.update(learnt.memory)
    return run.run(loop, dataclasses.replace(audience, writer=OfArrays(to, table, reading, plain)))


def _read(files: Files, frame: Frame, reading: Reading, names_matter: bool) -> InAFrame:
    """Read the observations, with types and stations only if needed, since that imports pandas."""
    table, layout = read_in_frame(files.observations, frame, reading), files.layout
    if names_matter or layout.withhold or layout.obs_type or layout.station:
        with warnings.catch_warnings(action="ignore"):  # already given at the first reading
            parts = sources.opened(files.observations, (), reading)
        each = [column_of(parts, name, getattr(layout, name)) for name in ("obs_type", "station")]
        if any(own is not None for own in each):
            none = np.full(len(table.rows), "", object)
            names = np.array([none if own is None else own[table.rows] for own in each])
            ends = np.cumsum([len(own) for own in table.observations])
            for own, its in zip(table.observations, np.split(names, ends[:-1], axis=1)):
                own._network.names = its
    return table


def _reading(model: AnyModel, to: Destination, cycling: Cycling, clock: Clock) -> Reading:
    return reading_for(model, cycling, clock, to.files.reading.spelling, to.files.reading)


def resume(
    go: Callable[..., Result],
    manifest: Stored,
    model: AnyModel | None,
    to: Destination,
    progress: bool,
) -> Result:
    frame = Frame.rebuilt(rebuild(manifest["grid"]), file_notes(manifest).get("frame"))
    model, settings = (
        resumed_part("model", manifest["model"], model),
        Settings(**manifest["settings"]),
    )
    cycling = Cycling(steps=settings.steps, cycles=None, analyze_every=settings.analyze_every)
    reading, plain = _reading(model, to, cycling, settings.clock(time_step(model))), None
    config = FilterConfig() if is_custom(own := manifest["method"]) else config_of(rebuild(own))
    reading = dataclasses.replace(reading, guesses_errors=bool(config.obs_errors))
    table = _read(
        to.files, frame, reading, bool(settings.leads or settings.free_run or config.screens)
    )
    if to.files.static or to.outputs.paths:
        with open_members(to.files, to.outputs, None) as first:
            layout = plain_layout(first, FilterConfig(), to.files.observations, to.files.reading)
            if layout is None:
                raise ValueError(
                    f"{first.paths[0]} no longer holds the plain grid that the run started from; "
                    "restore that file"
                )
            plain = PlainState(first, layout)
    audience = Audience(progress, writer=OfArrays(to, table, reading, plain) if plain else None)
    return go(audience, observations=table.observations, static=plain and plain.static)


class OfArrays(RunOutputs):
    """Writes the outputs of a `Loop`. It observes only what they need, and changes no result."""

    def __init__(
        self, to: Destination, table: InAFrame, reading: Reading, plain: PlainState
    ) -> None:
        super().__init__(to)
        self._table, self._reading, self._plain = table, reading, plain
        self._ends = [0]  # of each cycle's values, among those after the start

    def prepare(self, loop: Cycles) -> None:
        super().prepare(loop)
        self._arrays = own = cast(Loop, loop)
        outputs, self._feed = self._to.outputs, cast(Feed, own.source)
        self._forecast: Array | None = None
        if outputs.feedback or outputs.maps:
            spec = self._plain.spec
            table = table_for(self._to.files.observations, spec.dataset, self._reading)
            own.feedback = log = FeedbackLog(Located(spec, table, False, run=None), self._rows_of)
            log.set_aside(~np.isin(np.arange(len(log.status)), self._table.rows), OUTSIDE)
        if own.feedback or self._compares:
            self._feed.listener = self._note_values
            own.analysis.witnesses.append(self._note_forecast)
            own.observers.append(self._note_analysis)

    def _rows_of(self, first: int, last: int) -> Array:
        rows = self._table.rows[self._feed.before_start :]
        return rows[self._ends[first - 1] : self._ends[last]]

    def _note_values(self, values: Array) -> None:
        self._values, self._forecast = values, None
        self._ends.append(self._ends[-1] + len(values))
        if len(self._ends) == 2 and (log := self._arrays.feedback):
            log.status[self._table.rows[: self._feed.before_start]] = EARLY

    @property
    def _rows(self) -> Array:
        return self._rows_of(len(self._ends) - 1, len(self._ends) - 1)

    @property
    def _withheld(self) -> Array:
        verifier = self._arrays.verifier
        return verifier.withheld if verifier else np.zeros(len(self._values), bool)

    def _note(self, stage: str, view: View, members: Array) -> None:
        if log := self._arrays.feedback:
            used = ~self._withheld
            rows, values = self._rows[used], self._values[used]
            log.note(stage, rows, moments(view.read(members[-view.members :], values)))
            if stage == "forecast":
                if screening := self._arrays.screening:
                    log.note_screening(rows, screening.found)
                log.note_rejections(rows, np.arange(len(rows)), view)

    def _note_forecast(self, view: View, forecast: Array) -> None:
        self._note("forecast", view, forecast)
        if self._compares:  # with any control, which comes before the others
            self._forecast = np.vstack([self._arrays.analysis.control_forecast, forecast])

    def _note_analysis(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        apart, log, verifier = self._withheld, self._arrays.feedback, self._arrays.verifier
        if not apart.all() and (view := self._arrays.analysis.view):
            self._note("analysis", view, ensemble)
        if log and verifier:
            rows = self._rows[apart]
            log.note_withheld(rows, log.status[rows], [own[:, apart] for own in verifier.seen])

    def _first(self, given: InFiles) -> InFiles:
        given.array_layout = self._plain.spec.layout
        return given

    def _write_members(self, first: InFiles, into: Path) -> int:
        members, clipped = self._plain.within_valid_ranges(self._arrays.ensemble)
        return clipped + first.like(self._plain.as_dataset(members), into).clipped

    def _analysed(self, report: Report, outputs: Outputs) -> Analysed:
        loop, spec = self._arrays, self._plain.spec

        def members() -> tuple[xarray.Dataset, xarray.Dataset]:
            before = loop.ensemble if self._forecast is None else self._forecast
            return self._plain.as_dataset(before), self._plain.as_dataset(loop.ensemble)

        if outputs.influence:
            found = influence.of_an_analysis(loop.analysis.view, loop.analysis.work.points)
            each = dict.fromkeys(range(len(spec.names)), found[:, None])
            report["influence"] = influence_fields.as_dataset(spec, each)
        learnt = Learnt(loop.analysis.context.memory)
        learnt.of_a_grid = True
        return Analysed(spec, members, report, learnt, spec.member)
