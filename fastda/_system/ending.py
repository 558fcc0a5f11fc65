"""How the command ends on SIGTERM and SIGINT.

An exception from a signal handler can be raised anywhere: a finalizer would swallow it, and inside
a library it could leave a lock held. The outputs are safe without unwinding, so the process exits.
"""

import contextlib
import os
import shutil
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

_scratch: list[Path | None] = []
_held_back: list[int] | None = None  # the signals that came while outputs were being renamed


def end_at_once(number: int, frame: FrameType | None = None) -> None:
    if _held_back is not None:
        return _held_back.append(number)
    for path in filter(None, _scratch):
        shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(RuntimeError, OSError, ValueError):
        sys.stdout.flush()
    os._exit(128 + number)


def _unwind(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _if_it_was_lost(lost: "sys.UnraisableHookArgs") -> None:
    if isinstance(error := lost.exc_value, SystemExit | KeyboardInterrupt):
        end_at_once(signal.SIGTERM if isinstance(error, SystemExit) else signal.SIGINT)
    sys.__unraisablehook__(lost)


@contextlib.contextmanager
def on_signals(owns_the_process: bool, has_workers: bool) -> Iterator[None]:
    """Install the handlers.

    Unwind only if there are workers to stop, or the process is not ours.
    """
    at_once = owns_the_process and not has_workers
    numbers = [signal.SIGTERM, *[signal.SIGINT] * at_once]
    previous = {n: own for n in numbers if (own := signal.getsignal(n)) != signal.SIG_IGN}
    for number in previous:
        signal.signal(number, end_at_once if at_once else _unwind)
    if owns_the_process:
        sys.unraisablehook = _if_it_was_lost
    try:
        yield
    finally:
        for number, handler in () if at_once else previous.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def removed_at_a_signal(path: Path | None) -> Iterator[None]:
    _scratch.append(path)
    try:
        yield
    finally:
        _scratch.remove(path)


@contextlib.contextmanager
def uninterrupted(to_the_end: bool) -> Iterator[None]:
    """Defer signals while outputs are renamed.

    After a command's last outputs (`to_the_end`) signals stay deferred, so that it exits with
    success and is not started again.
    """
    global _held_back
    _held_back = received = list[int]()
    try:
        yield
    finally:
        if not (to_the_end and signal.getsignal(signal.SIGTERM) is end_at_once):
            _held_back = None
            for number in received:
                end_at_once(number)
