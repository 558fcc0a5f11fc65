"""Reading and checking a run on a Dataset or on files, before its first forecast."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import xarray

from .._ensemble.asking import asked_for, largest
from .._ensemble.spec import StateSpec
from .._ensemble.state_time import Stamps
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.budget import Resources
from .._ensemble.stores.in_a_dataset import InDataset
from .._filters.function import Method, as_filter
from .._models.custom import AnyModel
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observed
from .._obs.table import ObsTable, names_in, table_for
from .._obs.tables.identities import mark_withheld
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from .._obs.verification.of_tables import of_a_state
from .._pipeline import comparing, footprint, single
from .._pipeline.first_pass import FirstPass
from .._pipeline.learnt import Learnt
from .._pipeline.request import Request
from .._system.log import phase
from .._time.clock import Clock, Times
from .._time.dates import REAL
from . import noise
from .feedback_log import FeedbackLog
from .feeding.run_clock import checked_clock, has_real_time, reading_for, steps_between
from .feeding.windows import Windows
from .options import Cycling

_ROWS_CHECKED = 2**14  # at the start, besides the first of each kind


@dataclass(kw_only=True)
class Problem:
    """A run's inputs as the user gave them. `influence` asks for that of the last analysis."""

    model: AnyModel
    method: Method
    observations: Sources = ()
    reading: Reading = field(default_factory=Reading)
    observed: Observed | None = None
    truth: Iterable[object] | None = None
    learnt: Learnt = field(default_factory=Learnt)
    influence: bool = False
    resources: Resources = field(default_factory=Resources)


class Setup:
    """The state, table and windows of a run.

    A resumed run passes its `clock` and `kept` variables.
    """

    def __init__(
        self,
        store: EnsembleStore,
        problem: Problem,
        cycling: Cycling,
        clock: Clock | None = None,
        kept: Iterable[str] = (),
    ) -> None:
        if not (problem.observed is None or callable(problem.observed)):
            raise ValueError(
                "observed cannot be an array in a cycled run, since it depends on each forecast; "
                "give the observation operator as a function (dataset, table)"
            )
        if isinstance(problem.truth, xarray.Dataset):
            raise TypeError("truth must be an iterable of Datasets, one for each cycle")
        self.store, self.problem, self.config = store, problem, as_filter(problem.method)._config()
        self.stamps: Stamps | None = None
        self.clock, self.table = self._read(cycling, clock)
        mark_withheld(
            self.table, store.state.layout, cycling.seed or 0, names_in(store.state.dataset)
        )
        # Only the table's variables matter here.
        self._kinds = self.table.subset(np.empty(0, int)).assimilated()
        every, window = steps_between(cycling, self.clock), store.state.layout.time_window
        self.windows = Windows(self.table, self.clock, cycling.steps, every, window)
        if function := self.config.function:
            if every and window is None:
                raise ValueError(
                    "on a Dataset, analyze_every needs one of fastda's filters, or "
                    "Layout(time_window=...): your own method would get the ensemble of one "
                    "time, but observations of several times"
                )
            self.config = dataclasses.replace(self.config, function=self._as_given(function))
        self._kept = {*kept, *noise.names_in(cycling.model_noise)}
        if isinstance(store, InDataset):
            self.store = store.with_asked(
                asked_for(self.config, [*self.table.kind_names, *self._kept])
            )
        self.spec = self.understood(self.store)
        self._compared = self.spec  # with variables that only withheld observations see
        if self.table.withheld.any():
            self._compared = comparing.understand(self.store.state, self.table, self.spec.names)
        located = Located(self._compared, self.table, problem.observed is not None, run=None)
        self.feedback, self.rows = FeedbackLog(located, self.windows.rows), of_a_state(located)

    def _as_given(self, function: Callable[..., object]) -> Callable[..., object]:
        @functools.wraps(function)
        def method(dataset: xarray.Dataset, rows: object, **supplied: object) -> object:
            store = self.store
            given = store.like_ours(dataset).as_given() if isinstance(store, InDataset) else dataset
            return function(given, rows, **supplied)

        return method

    def _read(self, cycling: Cycling, resumed: Clock | None) -> tuple[Clock, ObsTable]:
        """Make the clock and read the table together, since the calendar may be the table's."""
        state, model, given = self.store.state, self.problem.model, self.problem.observations
        if (timeline := single.timeline_of(state)) and timeline.dimension:
            raise ValueError(
                f"a run starts from one time, but the ensemble has several along "
                f"{timeline.dimension}; select one"
            )
        real = resumed.step if resumed else has_real_time(model, cycling)
        valid, spelling = timeline.date if timeline and real else None, state.layout.spelling()
        self.stamps = timeline.stamps(state.dataset) if timeline and valid else None
        clock = resumed or checked_clock(model, cycling, spelling, valid)
        reading = reading_for(model, cycling, clock, spelling, self.problem.reading)
        reading = dataclasses.replace(reading, guesses_errors=bool(self.config.obs_errors))
        if state.layout.time_window is not None:  # so that a time need be no whole step
            reading = dataclasses.replace(reading, dt=None)
        with phase("reading the observations"):
            table = table_for(given, state.dataset, reading, self.problem.observed is not None)
        if table.times.calendar != REAL and not resumed:
            clock = checked_clock(model, cycling, spelling, valid, table.times.calendar)
        if (
            table.times.kind is None
            and isinstance(given, list | tuple)
            and hasattr(given[0], "columns")
        ):
            counts = [len(own.flagged) for own in table.parts]
            table.times = Times("cycle", np.arange(1.0, len(counts) + 1).repeat(counts))
        return clock, table

    def understood(self, store: EnsembleStore) -> StateSpec:
        """The store's `StateSpec`.

        A variable that has been in the state stays in it. In memory, so is every variable that has
        members, even with no spread.
        """
        state, is_in_memory = store.state, isinstance(store, InDataset)
        if state.spare and "member" not in state.dataset.sizes and not self.table.kind_names:
            self._kept |= {*largest(state.spare)}  # the model will give them a spread
        given = self.config, state, self._kinds, self.problem.learnt
        spec = single.understand(*given, self._kept, without_spread=is_in_memory)
        self._kept |= {*spec.names}
        return spec

    def check_memory(self, lag: int) -> None:
        """Check the memory that an analysis of the first window needs."""
        first = Request(spec=self.spec, table=self.table.subset(self.windows.rows(1, 1)), lag=lag)
        first.observed, first.memory = self.problem.observed, self.problem.resources.memory
        first.in_a_run = True
        footprint.check(self.store, first)

    def check(self) -> None:
        """Check the first members against a sample of the observations, to fail early."""
        table, spec = self.table, self._compared
        firsts = np.unique(table.kinds, return_index=True)[1]
        sample = np.union1d(
            firsts, np.arange(0, len(table.values), 1 + len(table.values) // _ROWS_CHECKED)
        )
        observed = (
            None if self.problem.observed is None else np.zeros((len(spec.members), len(sample)))
        )
        request = Request(
            spec=self.spec, table=table.subset(sample), observed=self.problem.observed
        )
        first_pass = self.store.read(
            request.need._replace(spec=spec),
            lambda blocks: FirstPass(spec, request.table, observed, blocks),
        )
        self.spec.members, self.spec.dropped = spec.members, spec.dropped
        if len(sample) == len(table.values) or not self.windows.count:
            first_pass.located.refuse_if_none_is_left()
        first_pass.located.warn_of_doubts()
        self.feedback.partly_missing = first_pass.partly_missing
        self.feedback.unused_columns = first_pass.located.unused_columns
        self.feedback.dropped = spec.dropped.tolist()

    def static_checksum(self) -> int | None:
        """The CRC-32 of the static members, which is all that a stored run keeps of them."""
        if not (static := self.store.state.static):
            return None
        found = 0
        for own in (
            static.dataset[name].variable for name in sorted(static.names) if name in static.dataset
        ):
            for k in range(static.count):
                found = zlib.crc32(np.ascontiguousarray(own.isel({static.member: k})).data, found)
        return found
