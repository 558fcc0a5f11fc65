"""Scores a cycle's background, analysis, longer forecasts and free run against its observations.

The background is also the first stretch of the longer forecast from the last analysis, and in the
first cycle that of the free run. Those then continue alongside the run, a window at a time, with
the same random numbers. So no observation is needed before its time, and a checkpoint holds every
forecast that is under way.
"""

import abc
import itertools
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fastda_kernels.jit import Array

from ..._errors import DivergenceError, LostTrackWarning, warn
from ..._formats.npz import Stored
from ..._obs.verification.rows import Rows
from ..._obs.verification.scores import ANALYSIS, BACKGROUND, FORECAST, Compared, Scores
from ..randomness import first_moment, stream
from ..storage.settings import Settings

Members = TypeVar("Members")
FREE = -1  # in the place of the step at which a forecast began


class Window(NamedTuple):
    """One cycle's observations. `stops` has the model step of each, from the window's start."""

    cycle: int
    elapsed: int
    steps: int
    rows: Rows
    stops: Array


class Verifier(abc.ABC, Generic[Members]):
    """`forecasts` are those under way, by the step at which each began.

    `seen` has the last window's observed ensembles, of the background and of the analysis.
    """

    def __init__(self, settings: Settings, dt: float, noise: np.random.Generator) -> None:
        self.scores, self.forecasts, self.seen = Scores(), dict[int, Members](), list[Array]()
        self._leads, self._seed = settings.leads or [], settings.seed
        self._wants_a_free_run, self._has_lost_it = bool(settings.free_run), False
        self._moment = first_moment(settings.seed, "model", dt)
        self._the_runs_noise, self._noise = noise, stream(settings.seed, "model_noise")

    @abc.abstractmethod
    def _advance(self, members: Members, steps: int) -> Members:
        """Return a forecast from `_moment`, with noise from `_noise`. `members` is unchanged."""

    @abc.abstractmethod
    def _observe(self, members: Members, rows: Array) -> Array:
        """The observed ensemble, (members, rows), with NaN for an unusable observation."""

    @abc.abstractmethod
    def _kept(self, members: Members) -> Members:
        """The same members in a form that lasts into the next cycle."""

    @abc.abstractmethod
    def _stored(self, name: str, members: Members) -> Stored:
        """A checkpoint's entries for these members."""

    @abc.abstractmethod
    def _restored(self, name: str, state: Stored) -> Members: ...

    def begin(self, window: Window) -> None:
        """Start a window, before the run's own forecast."""
        self._window, self._noise_at_first = window, self._the_runs_noise.bit_generator.state
        self._looks = dict[int, Array]()
        self._background: Members | None = None

    def note(self, step: int, members: Members) -> None:
        """Observe the run's own forecast at a step. The last is kept, and must not be changed."""
        if step == self._window.steps:
            self._background = members
        elif len(rows := np.flatnonzero(self._window.stops == step)):
            self._looks[step] = self._observe(members, rows)

    def _through(
        self, members: Members, stops: Array, end: int
    ) -> tuple[dict[int, Array], Members]:
        """Forecast to step `end`. Returns the observed ensemble at each stop, and the members."""
        window, moment, looks = self._window, self._moment, {}
        self._noise.bit_generator.state = self._noise_at_first
        for begin, step in itertools.pairwise([0, *np.union1d(stops, [end]).tolist()]):
            if step > begin:
                moment.cycle, moment.piece = window.cycle - 1, begin
                moment.elapsed = window.elapsed + begin
                members = self._advance(members, step - begin)
            if step in stops:
                looks[step] = self._observe(members, np.flatnonzero(window.stops == step))
        return looks, members

    def _joined(self, looks: dict[int, Array], into: Array) -> Array:
        for step, seen in looks.items():
            into[:, self._window.stops == step] = seen
        return into

    def finish(self, start: Members, analysis: Members) -> None:
        """Score the window. `start` is the ensemble that its forecast began from."""
        window, rng = self._window, stream(self._seed, "ranks", self._window.cycle)
        background, stops = self._look_at_both(start, analysis), np.unique(window.stops)
        first, last = (Compared.of_members(own, window.rows, rng) for own in self.seen)
        later, free = dict[int, Members](), None
        if FREE in self.forecasts:
            if found := self._side_forecast(FREE, stops, window.steps):
                later[FREE] = self._kept(found[1])
                seen = self._joined(found[0], np.full_like(self.seen[0], np.nan))
                free = Compared.of_members(seen, window.rows, rng)
        elif self._wants_a_free_run and not self._has_lost_it:
            later[FREE], free = self._kept(background), first
        each: list[tuple[int, int, Array | slice, Compared]]
        each = [(BACKGROUND, window.steps, slice(None), first), (ANALYSIS, 0, slice(None), last)]
        is_of_an_analysis = window.cycle > 1 and window.steps > 0
        for began in [
            *sorted(self.forecasts.keys() - {FREE}),
            *[window.elapsed] * is_of_an_analysis,
        ]:
            ends = np.array([began + lead - window.elapsed for lead in self._leads], int)
            due, goes_on = np.intersect1d(ends[ends > 0], stops), (ends > window.steps).any()
            looks = {step: self.seen[0][:, window.stops == step] for step in due.tolist()}
            members = background
            if began in self.forecasts:
                end = window.steps if goes_on else due.max(initial=0)
                if not (found := self._side_forecast(began, due, end)):
                    continue
                looks, members = found
            later |= {began: self._kept(members)} if goes_on else {}
            for step, seen in looks.items():
                rows = np.flatnonzero(window.stops == step)
                own = Compared.of_members(seen, window.rows.subset(rows), rng)
                each.append((FORECAST, window.elapsed + step - began, rows, own))
        for kind, lead, some, own in each:
            given = window.rows.subset(some), own, free and free.subset(some)
            self.scores.add(window.cycle, kind, lead, *given)
        self.forecasts, self._background = later, None

    def _look_at_both(self, start: Members, analysis: Members) -> Members:
        """Set `seen`, and return the background.

        The forecast is repeated if the run's own did not stop at every observation. The analysis is
        valid at the window's end, so its increment there is added to what was seen earlier.
        """
        window, background = self._window, self._background
        rows, earlier = np.arange(len(window.stops)), window.stops < window.steps
        lacking = np.setdiff1d(window.stops[earlier], list(self._looks)).astype(int)
        if background is not None:
            at_the_end = self._observe(background, rows)
        if background is None or len(lacking):
            looks, members = self._through(start, lacking, window.steps)
            self._looks, again = self._looks | looks, self._observe(members, rows)
            if background is None:
                background, at_the_end = members, again
            at_the_end = np.where(np.isin(window.stops, lacking), again, at_the_end)
        seen = self._joined(self._looks, at_the_end.copy())
        self.seen = [seen, self._observe(analysis, rows) + np.where(earlier, seen - at_the_end, 0)]
        return background

    def _side_forecast(
        self, began: int, stops: Array, end: int
    ) -> tuple[dict[int, Array], Members] | None:
        try:
            return self._through(self.forecasts[began], stops, end)
        except DivergenceError as error:
            self._has_lost_it |= began == FREE
            what = "the free run" if began == FREE else "a forecast for leads"
            told = (
                f"{what} blew up in cycle {self._window.cycle}, and is scored no further: {error}"
            )
            warn(told, LostTrackWarning, about=what)
            return None

    def state(self) -> Stored:
        found: Stored = {"forecasts": list(self.forecasts), "free_run_lost": self._has_lost_it}
        for began, members in self.forecasts.items():
            found |= self._stored(f"forecast.{began}", members)
        return found

    def restore(self, state: Stored) -> None:
        wanted = (n for n in state.get("forecasts", ()) if n != FREE or self._wants_a_free_run)
        self.forecasts = {began: self._restored(f"forecast.{began}", state) for began in wanted}
        self._has_lost_it = state.get("free_run_lost", False)
