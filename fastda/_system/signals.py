"""Putting off SIGINT and SIGTERM until the run can stop cleanly."""

import signal
import threading
from types import FrameType, TracebackType
from typing import Any

from .ending import end_at_once


class DeferredSignals:
    """Within this context a first signal only sets `received`; it takes effect on leaving.

    A second SIGINT takes effect at once, for when a cycle is too long to wait for.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (
                    None,
                    signal.SIG_IGN,
                ):  # None: set outside Python
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: FrameType | None) -> None:
        # Some schedulers and shells deliver SIGTERM twice, and that is not impatience.
        if self.received is None:
            self.received = number
        elif number == signal.SIGINT:
            raise KeyboardInterrupt

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self.received is not None and kind in (None, Stop):
            previous = self._previous[self.received]
            if callable(previous) and previous is not end_at_once:  # here it is safe to unwind
                signal.raise_signal(self.received)
            raise SystemExit(128 + self.received) from None


class Stop(BaseException):
    """Unwinds to the `DeferredSignals` that received a signal."""
