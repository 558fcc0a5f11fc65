"""A run from start to finish: the loop in blocks, with its scores, warnings and output."""

from collections.abc import Callable
from typing import Generic

import numpy as np

from fastda_kernels.jit import Array

from .._errors import DivergenceError, MethodError
from .._formats.npz import Stored
from .._obs.verification.scores import Scores
from .._system import compiling
from .._system.progress import Progress
from .columns import COLUMNS, LATER_COLUMNS
from .options import Audience, Callback
from .result import Result
from .watching import health
from .watching.history import History
from .watching.recorder import Fields, Recorder
from .watching.smoothed import FIGURES

# A block is long enough to hide the work between blocks, and short enough to stay in cache and to
# answer a signal soon.
_BLOCK_CYCLES, _BLOCK_VALUES, _BLOCK_SECONDS = 512, 2**15, 0.1


class Session(Generic[Fields]):
    """A run that keeps its output in memory."""

    def __init__(self, recorder: Recorder[Fields]) -> None:
        self.loop, self.settings, self.recorder = recorder.loop, recorder.settings, recorder
        self.clock, self._history = self.settings.clock(self.loop.dt), History()
        self._block, self._seconds, self._clipped = 1, 0.0, 0

    def finish(self, audience: Audience) -> Result:
        self.run(self.settings.cycles, audience)
        self._clipped = audience.writer.at_the_end() if audience.writer else 0
        return self.result()

    def run(self, until: int | None, audience: Audience) -> None:
        """Run until the given cycle, the end of the observations, or the callback stops it."""
        loop, writer = self.loop, audience.writer
        writes = writer and writer.writes_each_cycle
        looks = (self.settings.analyze_every or 0) // (self.settings.steps or 1) or 1
        longest = min(_BLOCK_CYCLES, max(1, _BLOCK_VALUES // (loop.size * looks)))
        if audience.callback or writes:  # only between blocks: a twin draws its truth ahead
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
                if writer and writes:
                    writer.after_a_cycle()
                self._between_blocks(bool(writer) and (loop.cycle == until or loop.is_exhausted))
                self.recorder.watch.add(loop.table, loop.cycle)
                if audience.callback and self._told_to_stop(audience.callback):
                    break
                affordable = _BLOCK_SECONDS * len(loop.table) / max(seconds, 1e-9)
                self._block = int(max(1, min(8 * self._block, affordable, longest)))
        finally:
            meter.close()
        self.recorder.watch.finish(loop.cycle)
        if self.recorder.symptoms:
            self.recorder.symptoms.judge()

    def _told_to_stop(self, callback: Callback) -> bool:
        try:
            answer = callback(self.loop.cycle, self.loop.posterior(for_a_callback=True))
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
                message += self.recorder.watch.before_the_blow_up(self.recorder.broken())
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

    def _between_blocks(self, outputs_come_next: bool) -> None:
        pass

    def _salvage(self) -> None:
        """Keep the finished cycles after an error, which leaves the rest of the state unusable."""

    def recent(self) -> Array:
        """The table's rows of the last `window` cycles."""
        return self._history.last(self.settings.window)

    def _output(self) -> tuple[Callable[[str], Array], Array, Stored]:
        """A reader of the series, the saved cycles, and the saved fields."""
        cycles = self.settings.saved_cycles(1, self.loop.cycle)
        series, fields = self._collect(self._history.last(self.loop.cycle), len(cycles))
        dated = self.clock.start is not None and len(cycles)
        dates = self.clock.dates(series["time"][cycles - 1]) if dated else None
        return series.__getitem__, cycles, self.recorder.as_saved(fields, cycles, dates)

    def _all_scores(self) -> Scores | None:
        return self.loop.scores

    def _collect(self, table: Array, saved: int) -> tuple[dict[str, Array], Fields]:
        """The series and the saved fields of the latest cycles, whose statistics are `table`."""
        series, (smoothed, fields) = (
            dict(zip(COLUMNS, table.T)),
            self.recorder.collect(table, saved),
        )
        if self.clock.start is not None:
            series["date"] = self.clock.seconds(series["time"])
        return series | smoothed, fields

    def _smoothed_means(self, recent: Array, series: Callable[[str], Array]) -> list[float | None]:
        """The smoother's mean error and spread, over cycles that had the whole lag if any did."""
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
            lost = health.lost_by_error(recent, loop.typical_error)
        else:
            lost = health.lost_by_innovations(recent)
        series, saved_cycles, saved = self._output()
        smoothed, figures = self._smoothed_means(recent, series), loop.figures()
        figures["clipped"] += self._clipped
        ranks = self.recorder.ranks
        return Result(
            cycles=loop.cycle,
            window=settings.window,
            mean_rmse=health.average(health.column(recent, "rmse")) if settings.has_truth else None,
            mean_spread=health.average(health.column(recent, "spread")),
            diverged=blew_up or lost,
            ensemble=loop.posterior(for_a_callback=False),
            rank_histogram=None if ranks is None else ranks.copy(),
            saved=saved,
            saved_cycles=saved_cycles,
            seed=settings.seed,
            obs_std=settings.obs_std,
            seconds=self._seconds,
            mean_smoothed_rmse=smoothed[0],
            mean_smoothed_spread=smoothed[1],
            **figures,
            _series=series,
            _clock=self.clock,
            _scores=self._all_scores(),
        )

    def state(self) -> Stored:
        # The later columns are stored apart, since a checkpoint may lack them.
        recent, later = np.hsplit(self.recent(), [-len(LATER_COLUMNS)])
        columns = dict(zip(LATER_COLUMNS if self.settings.lag else LATER_COLUMNS[:1], later.T))
        return self.loop.state() | {"recent": recent} | columns | self.recorder.state()

    def restore(self, state: Stored) -> None:
        self.loop.restore(state)
        self.recorder.restore(state)
        later = [state.get(name, np.full(len(state["recent"]), np.nan)) for name in LATER_COLUMNS]
        self._history.add(np.column_stack([state["recent"], *later]))
