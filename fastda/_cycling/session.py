"""A run from start to finish: the loop in blocks, with its scores, warnings and output."""

import warnings
from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._errors import DivergenceError, MethodError
from .._formats.npz import Stored
from .._system import compiling
from .._system.progress import Progress
from .loop import COLUMNS, LATER_COLUMNS, Loop
from .options import Audience, Callback
from .result import Result
from .storage.settings import Settings
from .watching import health
from .watching.history import History
from .watching.observers import Scores, Snapshots
from .watching.smoothed import FIGURES, Smoothed
from .watching.watch import Watch

# A block is long enough to hide the work between blocks, and short enough to stay in cache and to
# answer a signal soon.
_BLOCK_CYCLES, _BLOCK_VALUES, _BLOCK_SECONDS = 512, 2**15, 0.1


class Session:
    """A run that keeps its output in memory."""

    def __init__(self, loop: Loop, settings: Settings, warn: bool = True) -> None:
        self.loop, self.settings = loop, settings
        self._scores = Scores(settings.members, loop.grid) if settings.scores else None
        self._snapshots = Snapshots(settings, loop.analysis.work)
        if self._scores:
            loop.observers.append(self._scores)
        if settings.save:
            loop.observers.append(self._snapshots)
        self._watch = Watch(loop.analysis, loop.ensemble, warn)
        if self._watch.observes:
            loop.observers += [health.EachVariable(loop.analysis), self._watch]
        self._smoothed = Smoothed(settings, loop.analysis) if settings.lag else None
        if self._smoothed:
            loop.observers.append(self._smoothed)
        self.clock = settings.clock(loop.dt)
        self._history = History()
        self._block, self._seconds = 1, 0.0

    def run(self, until: int | None, audience: Audience) -> None:
        """Go on to the given cycle, to the end of the observations, or until told to stop."""
        loop = self.loop
        looks = (self.settings.analyze_every or 0) // (self.settings.steps or 1) or 1
        longest = min(_BLOCK_CYCLES, max(1, _BLOCK_VALUES // (loop.grid.size * looks)))
        if audience.callback:  # a run can stop only between blocks: a twin draws its truth ahead
            longest = 1
        meter = Progress(audience.progress, until, "cycles", loop.cycle)
        try:
            while until is None or loop.cycle < until:
                count = self._block if until is None else min(self._block, until - loop.cycle)
                seconds = self._run_block(self._limit(count))
                if not loop.cycle:
                    raise ValueError("observations must have at least one cycle, but is empty")
                if not len(loop.table):
                    break
                meter.add(len(loop.table))
                self._between_blocks()
                self._watch.add(loop.table, loop.cycle)
                if audience.callback and self._told_to_stop(audience.callback):
                    break
                affordable = _BLOCK_SECONDS * len(loop.table) / max(seconds, 1e-9)
                self._block = int(max(1, min(8 * self._block, affordable, longest)))
        finally:
            meter.close()
        self._watch.finish(loop.cycle)
        if self.settings.analyze_every and any(unused := loop.source.unused):
            warnings.warn(
                f"observations not used: {unused[0]} before the start, {unused[1]} after the end",
                UserWarning,
                stacklevel=4,
            )

    def _told_to_stop(self, callback: Callback) -> bool:
        ensemble = self.loop.ensemble.reshape(-1, *self.loop.grid.shape).copy()
        ensemble.flags.writeable = False  # a change would have no effect, so let it fail
        try:
            answer = callback(self.loop.cycle, ensemble)
        except BaseException:
            self._salvage()
            raise
        # Not any true value: a callback that only logs may pass on whatever `write` returned.
        return answer is True or answer is np.True_

    def _run_block(self, count: int) -> float:
        started = compiling.clock()
        try:
            try:
                self.loop.advance(count)
            finally:
                self._seconds += (seconds := compiling.clock() - started)
                self._history.add(self.loop.table)
        except BaseException as error:
            self._salvage()
            cycle = self.loop.cycle + 1
            if isinstance(error, DivergenceError):
                message = f"the state blew up in cycle {cycle}: {error}"
                message += self._watch.before_the_blow_up(self.loop.spare)
                raise DivergenceError(message, cycle, self.result(blew_up=True)) from None
            if isinstance(error, MethodError):
                raise MethodError(f"in cycle {cycle}, {error}", cycle, self.result()) from None
            if isinstance(error, Exception):
                error.add_note(f"in cycle {cycle}")
            raise
        return seconds

    def _limit(self, count: int) -> int:
        """How many of `count` cycles the next block may have."""
        return count

    def _between_blocks(self) -> None:
        pass

    def _salvage(self) -> None:
        """Keep the finished cycles after an error, which leaves the rest of the state unusable."""

    def recent(self) -> Array:
        """The table's rows of the last `window` cycles."""
        return self._history.last(self.settings.window)

    def _output(self) -> tuple[Callable[[str], Array], Array, dict[str, Array]]:
        """A reader of the series, the saved cycles, and the saved fields."""
        cycles = self.settings.saved_cycles(1, self.loop.cycle)
        series, fields = self._collect(self._history.last(self.loop.cycle), len(cycles))
        return series.__getitem__, cycles, fields

    def _collect(self, table: Array, saved: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The series and the fields of the latest cycles, whose rows these are."""
        series, fields = dict(zip(COLUMNS, table.T)), self._snapshots.collect(saved)
        if self.clock.start is not None:
            series["date"] = self.clock.seconds(series["time"])
        if self._smoothed:
            figures, smoothed = self._smoothed.collect(table, self.loop.cycle)
            return series | figures, fields | smoothed
        return series, fields

    def _smoothed_means(self, recent: Array, series: Callable[[str], Array]) -> list[float | None]:
        """Of the estimates that had the whole lag, if any had."""
        if not (lag := self.settings.lag):
            return [None, None]
        final = recent[max(lag - (self.loop.cycle - len(recent)), 0) :]
        return [
            health.average(health.column(final, name) if len(final) else series(name))
            if self.settings.has_truth or name != "smoothed_rmse"
            else None
            for name in FIGURES
        ]

    def result(self, blew_up: bool = False) -> Result:
        loop, settings, recent = self.loop, self.settings, self.recent()
        if settings.has_truth:
            lost = health.lost_by_error(recent, loop.source.typical_error)
        else:
            lost = health.lost_by_innovations(recent)
        series, saved_cycles, saved = self._output()
        smoothed, unused = self._smoothed_means(recent, series), loop.source.unused
        chosen = loop.analysis.chosen_halfwidths
        return Result(
            cycles=loop.cycle,
            window=settings.window,
            mean_rmse=health.average(health.column(recent, "rmse")) if settings.has_truth else None,
            mean_spread=health.average(health.column(recent, "spread")),
            diverged=blew_up or lost,
            ensemble=loop.ensemble.reshape(-1, *loop.grid.shape),
            rank_histogram=self._scores.ranks.copy() if self._scores else None,
            saved=saved,
            saved_cycles=saved_cycles,
            model_steps=loop.model_steps,
            seed=settings.seed,
            obs_std=settings.obs_std,
            seconds=self._seconds,
            clipped=loop.analysis.clipped,
            mean_smoothed_rmse=smoothed[0],
            mean_smoothed_spread=smoothed[1],
            halfwidth=chosen.get("halfwidth"),
            vertical_halfwidth=chosen.get("vertical_halfwidth"),
            before_start=unused[0],
            after_end=unused[1],
            _series=series,
            _clock=self.clock,
        )

    def state(self) -> Stored:
        ranks = {"ranks": self._scores.ranks} if self._scores else {}
        # The later columns are stored apart, since a checkpoint may lack them.
        recent, later = np.hsplit(self.recent(), [-len(LATER_COLUMNS)])
        columns = dict(zip(LATER_COLUMNS if self._smoothed else LATER_COLUMNS[:1], later.T))
        past = self._smoothed.state() if self._smoothed else {}
        return self.loop.state() | ranks | {"recent": recent} | columns | past | self._watch.state()

    def restore(self, state: Stored) -> None:
        self.loop.restore(state)
        self._watch.restore(state, self.loop.cycle)
        later = [state.get(name, np.full(len(state["recent"]), np.nan)) for name in LATER_COLUMNS]
        self._history.add(np.column_stack([state["recent"], *later]))
        if self._smoothed:
            self._smoothed.restore(state)
        if self._scores:
            self._scores.ranks = state["ranks"]
