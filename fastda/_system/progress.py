"""Progress on stderr: a bar on a terminal, and a few plain lines anywhere else."""

import datetime
import shutil
import sys

from . import compiling

_SHORTEST_GAP, _LONGEST_GAP = 5.0, 600.0  # seconds between lines in a log; the gap doubles


class Progress:
    """Counts from `done` up to `total`, which may be unknown. Silent unless `shown`."""

    def __init__(self, shown: bool, total: int | None, unit: str, done: int = 0) -> None:
        self._shown, self._total, self._unit = shown, total, unit
        self._first = self._done = done
        self._started = self._last_line = compiling.clock()
        self._gap = _SHORTEST_GAP
        self._bar, self._compiled = None, compiling.seconds_so_far()
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            # On a terminal that reports no size, tqdm left to itself would draw nothing.
            size = {"ncols": min(shutil.get_terminal_size().columns - 1, 100), "nrows": 24}
            self._bar = tqdm(total=total, initial=done, unit=f" {unit}", **size)

    def add(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            if self._compiled != (compiled := compiling.seconds_so_far()):
                self._compiled = compiled
                self._bar.unpause()
            self._bar.update(count)
        elif self._shown and compiling.clock() - self._last_line > self._gap:
            self._gap = min(2 * self._gap, _LONGEST_GAP)
            self._write_line()

    def _write_line(self) -> None:
        self._last_line = compiling.clock()
        rate = (self._done - self._first) / max(self._last_line - self._started, 1e-9)
        line = f"{self._done}{f'/{self._total}' if self._total else ''} {self._unit}"
        line += f", {rate:.3g} a second" if rate < 100 else f", {rate:.0f} a second"
        if self._total and rate and self._done < self._total:
            line += f", {datetime.timedelta(seconds=round((self._total - self._done) / rate))} left"
        print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown and self._done > self._first:
            self._write_line()
