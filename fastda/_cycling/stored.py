"""A run that streams its output to a directory, and can be resumed from there."""

import contextlib
import functools
import importlib
import time
from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._formats import npz
from .._formats.npz import Stored
from .._obs.verification.scores import Scores
from .._system.log import phase
from .._system.signals import DeferredSignals, Stop
from .options import Audience
from .result import Result
from .session import Session
from .storage import segments
from .storage.directory import Directory
from .watching.recorder import Fields, Recorder

# Commits start early, so that a short-lived job gets somewhere, and then thin out.
_FIRST_GAP, _LONGEST_GAP = 0.25, 60.0  # seconds
_WORK_PER_COMMIT = 25  # times the cost of the last one
# A segment is held in memory until it is written, so these keep the memory flat.
_SEGMENT_CYCLES, _SEGMENT_VALUES = 2**15, 2**20


class StoredSession(Session[Fields]):
    """A commit writes a segment and then a checkpoint, so no checkpoint is ahead of the output."""

    def __init__(self, recorder: Recorder[Fields], directory: Directory, manifest: Stored) -> None:
        super().__init__(recorder)
        loop, settings = self.loop, self.settings
        self._directory, self._manifest = directory, manifest
        importlib.import_module("netCDF4")  # now, or the first commit would seem a slow one
        self._written = 0
        self._gap, self._due = _FIRST_GAP, time.monotonic() + _FIRST_GAP
        self._signals = DeferredSignals()
        self._every = settings.checkpoint_every
        if loop.program:  # its finished members are kept until the next checkpoint
            self._every = self._every or 1
            loop.program.is_interrupted = lambda: self._signals.received
        self._most_snapshots = max(1, _SEGMENT_VALUES // settings.saved_values(loop.size))
        recorder.streams = self._most_snapshots == 1
        loop.live_in(directory)

    def begin(self, add_files: Callable[[Directory], None]) -> None:
        """Make the directory hold this run at cycle 0. The manifest, which says so, comes last."""
        self._directory.clear()
        add_files(self._directory)
        npz.write(self._directory.checkpoint_path(0), self.state())
        self._directory.write_manifest(self._manifest)

    def restore(self, state: Stored) -> None:
        super().restore(state)
        self._written = self.loop.begun_at = self.loop.cycle
        self._directory.cut_after(self._written)
        if self.loop.feedback:
            self.loop.feedback.restore(self._directory, self._written)

    def finish(self, audience: Audience) -> Result:
        with self._signals:
            self.run(self.settings.cycles, audience)
            self._clipped = audience.writer.at_the_end() if audience.writer else 0
            self._commit()
        self.loop.committed()
        return self.result()

    def _limit(self, count: int) -> int:
        cycle = self.loop.cycle
        for every in filter(None, (self._every, self.settings.keep_every)):
            count = min(count, every - cycle % every)
        room = self._most_snapshots - self.recorder.held
        saved = self.settings.saved_cycles(cycle + 1, cycle + count)
        return count if len(saved) <= room else int(saved[room - 1]) - cycle

    def _between_blocks(self, outputs_come_next: bool) -> None:
        if outputs_come_next:  # a resume can make them again only from the checkpoint before
            return
        every, cycle = self._every, self.loop.cycle
        if self._signals.received:
            self._commit()
            raise Stop
        due = cycle % every == 0 if every else time.monotonic() >= self._due
        full = self.recorder.held >= self._most_snapshots
        if due or full or self._is_kept(cycle) or cycle - self._written >= _SEGMENT_CYCLES:
            self._commit()

    def _is_kept(self, cycle: int) -> bool:
        """Whether this cycle's checkpoint is kept for good."""
        return not (cycle % every if (every := self.settings.keep_every) else cycle)

    def _commit(self) -> None:
        started = time.monotonic()
        try:
            with phase("storing the run"):
                if not self._write_segment():
                    return
                npz.write(self._directory.checkpoint_path(self.loop.cycle), self.state())
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror}. The run is safe up to its last checkpoint: free some disk "
                "space, then resume it",
            ) from None
        for cycle, path in self._directory.checkpoints()[: -self.loop.checkpoints_kept]:
            if not self._is_kept(cycle):
                path.unlink()
        self._directory.remove_members()
        self.loop.committed()
        now = time.monotonic()
        self._gap = min(2 * self._gap, _LONGEST_GAP)
        self._due = now + max(self._gap, _WORK_PER_COMMIT * (now - started))

    def _write_segment(self) -> bool:
        first, last = self._written + 1, self.loop.cycle
        if last < first:
            return False
        table, saved = self._history.last(last - first + 1), self.settings.saved_cycles(first, last)
        series, fields = self._collect(table, len(saved))
        contents = [(segments.CYCLE, np.arange(first, last + 1)), (segments.SAVED, saved)]
        contents += [(own, series[own.source]) for own in segments.series(self.settings)]
        if self.recorder.ranks is not None:
            contents.append((segments.RANKS, self.recorder.ranks))
        if self.loop.feedback:
            contents += self.loop.feedback.of_cycles(first, last)
        if self.loop.scores is not None:
            contents += zip(segments.SCORES, self.loop.scores.taken(last))
        self.recorder.write(
            self._directory.segment_path(first, last), self._manifest, contents, fields
        )
        self._written = last
        self._history.keep_last(self.settings.window)
        return True

    def _salvage(self) -> None:
        with contextlib.suppress(OSError):  # the first error is the one to report
            self._write_segment()

    def _all_scores(self) -> Scores | None:
        return self.loop.scores and segments.read_scores(self._directory, self.loop.cycle)

    def _output(self) -> tuple[Callable[[str], Array], Array, Stored]:
        series: Callable[[str], Array]
        series = functools.partial(segments.read_series, self._directory, self.loop.cycle)
        # Short series are read now, to outlive the directory.
        if self.loop.cycle <= _SEGMENT_CYCLES:
            names = [own.name for own in segments.series(self.settings)]
            series = {name: series(name) for name in names}.__getitem__
        return series, np.empty(0, np.int64), {}
