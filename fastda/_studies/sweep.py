"""Running many trials, and never the same one twice."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import TextIO

from .._checks import PathLike
from .._system import atomic
from .._system.progress import Progress
from .executors import Scheduler, open_executor
from .trial import Score, Trial

JOURNAL = "trials.jsonl"


class Sweep:
    """Scores trials on an executor, and appends each score to a journal as it comes."""

    def __init__(self, executor: Executor | None, journal: TextIO | None, progress: bool) -> None:
        self._executor, self._journal, self._progress = executor, journal, progress
        self._scores: dict[str, Score] = {}
        if journal:
            journal.seek(0)
            line = "\n"
            for line in journal:
                with contextlib.suppress(ValueError, TypeError):  # a line that a kill cut short
                    key, rmse, *rest = json.loads(line)
                    self._scores[key] = Score(float(rmse), *rest)
            if not line.endswith("\n"):
                journal.write("\n")

    def without_memory(self) -> "Sweep":
        """A sweep on the same workers that knows no score, and journals none."""
        return Sweep(self._executor, None, self._progress)

    def score(self, trials: Sequence[Trial], title: str = "runs") -> list[Score]:
        """The scores, in the trials' order whatever order they finish in."""
        keys = [trial.key for trial in trials]
        wanted = {key: trial for key, trial in zip(keys, trials) if key not in self._scores}
        meter = Progress(self._progress and bool(wanted), len(wanted), title)
        try:
            for key, score in self._finished(wanted):
                self._keep(key, score)
                meter.add(1)
        finally:
            meter.close()
        if self._journal:
            os.fsync(self._journal.fileno())
        return [self._scores[key] for key in keys]

    def _finished(self, trials: dict[str, Trial]) -> Iterator[tuple[str, Score]]:
        if self._executor is None:
            yield from ((key, trial()) for key, trial in trials.items())
            return
        jobs = {self._executor.submit(trial): key for key, trial in trials.items()}
        yield from ((jobs[job], job.result()) for job in as_completed(jobs))

    def _keep(self, key: str, score: Score) -> None:
        self._scores[key] = score
        if self._journal:
            self._journal.write(json.dumps([key, repr(score.rmse), *score[1:]]) + "\n")
            self._journal.flush()


@contextlib.contextmanager
def open_sweep(
    workers: int | None, scheduler: Scheduler | None, out: PathLike | None, progress: bool
) -> Iterator[Sweep]:
    with contextlib.ExitStack() as stack:
        executor = stack.enter_context(open_executor(workers, scheduler))
        journal = None
        if out is not None:
            Path(out).mkdir(parents=True, exist_ok=True)
            stack.enter_context(atomic.sole_writer(Path(out)))
            journal = stack.enter_context(Path(out, JOURNAL).open("a+", errors="replace"))
        yield Sweep(executor, journal, progress)
