"""A table's rows, as the observations of each cycle of a run on a Dataset."""

from collections.abc import Iterator

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.view import View
from ..._geometry.network import Network, Stop
from ..._obs.batch import Batch
from ..._obs.feedback import Feedback, moments
from ..._obs.operators.observing import Observing
from ..._obs.statuses import EARLY, USED
from ..._obs.tables.reading import schedule
from ..._observations import Observations, assembled
from ..._time.clock import Clock, Times
from ..loop import Loop


class Timetable:
    """`steps` is the length of a table's cycle, and `every` that of the run's, if it is fixed."""

    def __init__(
        self, observing: Observing, times: Times, clock: Clock, steps: int | None, every: int | None
    ) -> None:
        self._observing, self._every, located = observing, every, observing.located
        if times.kind in ("time", "duration", "date"):
            times = Times("step", clock.steps(times, nearest=bool(every)))
        if every:
            if times.kind != "step" and steps is None:
                raise ValueError("the observations have no time: give them one, or give steps")
            own = (
                times.values
                if times.kind == "step"
                else steps * np.maximum(times.values, times.kind is None)
            )
            located.set_aside(own < 0, EARLY)
            located.refuse_if_none_is_left()
            cycles = np.where(own < 0, np.nan, np.maximum(np.ceil(own / every), 1))
            located.moments = np.nan_to_num(own - every * (cycles - 1)).astype(np.int64)
            times, steps = Times("cycle", cycles), every
        order = np.argsort(times.values, kind="stable")[: np.count_nonzero(~np.isnan(times.values))]
        ordered = times.values[order]
        edges, self._when = schedule(times._replace(values=np.unique(ordered)), steps)
        self._rows = np.split(order, np.searchsorted(ordered, edges[1:]))
        self.feedback = Feedback(located)

    def observations(self) -> Iterator[Observations]:
        for rows, when in zip(self._rows, self._when):
            self.batch = batch = Batch(self._observing.located, rows)
            self._sites = sites = self._observing.sites(batch)
            sites.operator = self._observing.operator(batch)
            if self._every:
                sites.over(list(self._stops(batch)), self._every)
            yield assembled(sites, batch.values, **when)

    def _stops(self, batch: Batch) -> Iterator[Stop]:
        steps = self._observing.located.moments[batch.first]
        for step in np.unique(steps).tolist():
            groups = np.flatnonzero(steps == step)
            operator, layout = self._observing.operator(batch, groups), (len(groups), True)
            yield Stop(
                step, groups, Network(np.empty(0), None, None, None, None, operator, None, layout)
            )

    def set_aside_at(self, dry: Array) -> None:
        """This cycle's rows that lean on these values of a flat state, once it is forecast."""
        leaning = self._observing.leaning_on(self.batch.rows, dry)
        self.batch.values[self.batch.groups[leaning]] = np.nan
        self.feedback.note_dry(self.batch.rows[leaning])

    def after(self, cycle: int) -> Array:
        """The rows that later cycles would have used."""
        rows = np.concatenate([np.empty(0, int), *self._rows[cycle:]])
        return rows[self._observing.located.status[rows] == USED]

    def follow(self, loop: Loop) -> None:
        """Fill the feedback as the run goes."""

        def note(stage: str, flat: Array) -> None:
            if len(rows := self.batch.rows):
                seen, window = self._observing.read(rows, flat), self._sites.window
                if window and window.offsets is not None:
                    seen += window.offsets[-len(flat) :, self.batch.groups]
                self.feedback.note(stage, rows, moments(seen[-loop.analysis.work.members :]))

        def witness(view: View, forecast: Array) -> None:
            note("forecast", forecast)
            self.feedback.note_rejections(self.batch, view)

        def observer(cycle: int, flat: Array, *others: object) -> None:
            note("analysis", flat)

        loop.analysis.witness = witness
        loop.observers.append(observer)
