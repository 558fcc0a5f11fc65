"""Time that Numba spends on compiling or loading code, which says nothing of a run's speed."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event

_NOTICE = "fastda: compiling the kernels for this machine; later runs will start at once"


class _Stopwatch(event.Listener):
    """The compiler's lock is re-entrant, and its event starts before the wait for it."""

    def __init__(self) -> None:
        self._holders: list[None] = []
        self._since, self.stopped = 0.0, 0.0

    def on_start(self, _: object) -> None:
        if not self._holders:
            self._since = time.perf_counter()
        self._holders.append(None)

    def on_end(self, _: object) -> None:
        if len(self._holders) == 1:
            self.stopped += time.perf_counter() - self._since
        del self._holders[-1:]

    def now(self) -> float:
        return (self._since if self._holders else time.perf_counter()) - self.stopped


_stopwatch = _Stopwatch()
event.register("numba:compiler_lock", _stopwatch)


def clock() -> float:
    """Seconds, on a clock that stands still while Numba works."""
    return _stopwatch.now()


def seconds_so_far() -> float:
    return _stopwatch.stopped


class _Announcer(event.Listener):
    said = False  # once in a process is enough

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        # The loop around a user's tendency is compiled in every process, and takes a moment.
        if module.startswith("fastda_kernels") and "rk4" not in module and not _Announcer.said:
            _Announcer.said = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, _: object) -> None:
        pass


@contextlib.contextmanager
def announced(shown: bool) -> Iterator[None]:
    """Within this context, say on stderr when a kernel is compiled because it is not cached."""
    with (
        event.install_listener("numba:compile", _Announcer()) if shown else contextlib.nullcontext()
    ):
        yield
