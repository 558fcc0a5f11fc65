"""The outputs of a run on files: those of its last analysis, and of each with {cycle} in a path."""

import abc
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import xarray

from .._analysis.report import Report
from .._ensemble.stores import dating
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.in_files import InFiles
from .._formats.copies import Copies
from .._pipeline import extra_outputs
from .._pipeline.extra_outputs import Analysed
from .._pipeline.on_files import commit, open_members, staged_members
from .._pipeline.options import Files
from .._pipeline.outputs import Outputs
from .._system.log import phase
from .._system.transaction import Transaction
from .cycle import Cycle
from .cycles import Cycles
from .forecasting import state_of

Draw: TypeAlias = Callable[..., list[Path]]


class Destination(NamedTuple):
    """Where outputs go. `staging` is the transaction of the final outputs, if there are any."""

    files: Files
    outputs: Outputs
    staging: Transaction | None
    command: str
    draw: Draw


class RunOutputs(abc.ABC):
    """A `Writer`. Increments and maps need a cycle that this process has run."""

    def __init__(self, destination: Destination) -> None:
        self._to, outputs = destination, destination.outputs
        self.writes_each_cycle = bool(outputs.of_cycle(1).paths)
        self._compares = bool(outputs.increments or outputs.maps)

    def prepare(self, loop: Cycles) -> None:
        self._loop = loop

    def after_a_cycle(self) -> None:
        outputs = self._to.outputs.of_cycle(self._loop.cycle)
        with Transaction(outputs.paths.values()) as staging:
            self._write(outputs, staging, is_last=False)

    def at_the_end(self) -> int:
        outputs, staging = self._to.outputs.of_cycle(None), self._to.staging
        if self._loop.cycle == self._loop.begun_at:  # no new cycle: these exist already
            outputs = dataclasses.replace(
                outputs, increments=None, influence=None, maps=None, map_level=None
            )
        return self._write(outputs, staging, is_last=True) if staging else 0

    def _write(self, outputs: Outputs, staging: Transaction, is_last: bool) -> int:
        files, log, cycle, report, clipped = (
            self._to.files,
            self._loop.feedback,
            self._loop.cycle,
            Report(),
            0,
        )
        if log and outputs.feedback:
            report = log.so_far(None if is_last else log.rows_in_order(cycle))
        if log and outputs.maps:
            report["mapped"] = log.so_far(log.rows_in_order(cycle))["feedback"]
        with open_members(files, outputs, staging.scratch) as given, phase("writing the outputs"):
            with warnings.catch_warnings(action="ignore"):  # already given at the first reading
                first = self._first(given) if outputs.analysis or outputs.increments else given
            if into := staged_members(outputs, staging):
                clipped = self._write_members(first, into)
            if outputs.paths.keys() - {"analysis"}:
                extra_outputs.write(
                    outputs, staging, first, self._analysed(report, outputs), self._to.draw
                )
            each = outputs.each_file(first.files) if outputs.analysis or outputs.increments else []
            first.close()
        commit(staging, each, self._to.command, {}, is_last)
        return clipped

    @abc.abstractmethod
    def _first(self, given: InFiles) -> InFiles:
        """The first members, whose names and form the outputs have."""

    @abc.abstractmethod
    def _write_members(self, first: InFiles, into: Path) -> int:
        """Returns how many values had to be clipped."""

    @abc.abstractmethod
    def _analysed(self, report: Report, outputs: Outputs) -> Analysed: ...


class OfDatasets(RunOutputs):
    _dropped: xarray.Dataset | None = None

    def prepare(self, loop: Cycles) -> None:
        super().prepare(loop)
        self._cycle = cast(Cycle, loop)
        self._cycle.keeps_forecasts = self._compares
        self._cycle.may_end_anywhere |= self.writes_each_cycle

    def _first(self, given: InFiles) -> InFiles:
        """With a file for each member, one that was dropped has no output."""
        kept = self._cycle.labels.kept
        if len(given.paths) > len(kept):
            given = InFiles([given.paths[k] for k in kept], given.opening)
        count = given.state.dataset.sizes.get(given.member, len(kept))
        self._dropped = given.as_given() if count > len(kept) else None
        return given

    def _as_first(self, store: EnsembleStore) -> xarray.Dataset:
        """The members in the form of the input. In one file, a dropped member is left as it was."""
        labels, dataset = self._cycle.labels, state_of(store, self._cycle.spec)
        if isinstance(store, InFiles):
            dataset = labels.as_first(
                dataset.assign(store.files.others_that_differ()), store.state.spare
            )
        if self._dropped is None:
            return dataset
        whole = self._dropped.compute().copy(deep=True)
        for name in labels.orders.keys() & dataset.data_vars.keys():
            whole.variables[name][{labels.member: labels.kept}] = dataset.variables[name]
        return whole

    def _write_members(self, first: InFiles, into: Path) -> int:
        store, copies = self._cycle.store, Copies(first.files, into)
        if isinstance(store, InFiles) and first.files.is_stacked and not copies.is_array:
            copies.take_over(store.paths)
            return 0
        written = first.like(self._as_first(store), into)
        if (stamps := self._cycle.setup.stamps) and not copies.is_array:
            date = self._cycle.setup.clock.at(self._cycle.elapsed)
            for path in written.paths:
                dating.move_on(path, first.files, stamps.as_in(first.state.dataset), date)
        return written.clipped

    def _analysed(self, report: Report, outputs: Outputs) -> Analysed:
        cycle, stamps = self._cycle, self._cycle.setup.stamps

        def members() -> tuple[xarray.Dataset, xarray.Dataset]:
            assert cycle.forecast
            return self._as_first(cycle.forecast), self._as_first(cycle.store)

        def dated(dataset: xarray.Dataset) -> xarray.Dataset:
            date = cycle.setup.clock.at(cycle.elapsed) if stamps else None
            return stamps.as_in(dataset).at(dataset, date) if stamps and date else dataset

        report |= {} if cycle.influence is None else {"influence": cycle.influence}
        return Analysed(
            cycle.spec, members, report, cycle.setup.problem.learnt, cycle.labels.member, dated
        )
