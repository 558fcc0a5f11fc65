"""Sharing large kernels among threads.

Kernels are serial and release the GIL, and a plain thread pool hands them ranges. Numba's own
parallel loops are avoided: they are not safe under fork or under the user's threads.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .. import _checks

# Waking a thread takes tens of microseconds, so shorter jobs are faster on one.
WORTH_SHARING = 500_000  # nanoseconds
_PIECES_PER_THREAD = 8

_requested: int | None = None
_pool: tuple[int, ThreadPoolExecutor] | None = None
_lock = threading.Lock()
_this_thread = threading.local()


def _forget_pool() -> None:
    global _pool, _lock
    _pool, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)  # a child has none of the pool's threads


def fork_safe_lock() -> "threading.RLock":
    """A lock that a fork waits for, so that no child inherits it held by a thread it lacks."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


@functools.cache
def _quota() -> int:
    import loky

    return int(loky.cpu_count())  # knows of container limits


def available_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
        return min(allowed, _quota()) if allowed > 1 else 1
    return _quota()


def set_threads(count: int | None) -> None:
    """Limit the threads that one call may use. The count never changes a result.

    Parameters
    ----------
    count : int or None
        The limit for the whole process. None restores ``FASTDA_THREADS``, or else all its CPUs.

    Examples
    --------
    >>> fastda.set_threads(1)
    """
    global _requested
    _requested = None if count is None else _checks.integer("threads", count, 1)


def get_threads() -> int:
    """Look up the limit on threads.

    Returns
    -------
    int
        The threads that a large problem will use.

    Examples
    --------
    >>> fastda.set_threads(1)
    >>> fastda.get_threads()
    1
    """
    count = _requested
    if count is None and (text := os.environ.get("FASTDA_THREADS", "").strip()):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"FASTDA_THREADS must be a positive integer, got {text!r}")
        count = int(text)
    return 1 if count == 1 else min(count or available_cpus(), available_cpus())


@contextlib.contextmanager
def unshared() -> Iterator[None]:
    """Keep this thread's kernels to itself, where a scheduler already fills the cores."""
    before, _this_thread.alone = getattr(_this_thread, "alone", False), True
    try:
        yield
    finally:
        _this_thread.alone = before


def _helpers(count: int) -> ThreadPoolExecutor:
    global _pool
    with _lock:
        if _pool is None or _pool[0] < count:
            _pool = count, ThreadPoolExecutor(count, thread_name_prefix="fastda")
        return _pool[1]


def _share(
    kernel: Callable[..., Any],
    count: int,
    scratch: Callable[[], tuple[object, ...]],
    *arguments: object,
) -> int:
    threads = 1 if getattr(_this_thread, "alone", False) else min(get_threads(), count)
    pieces = 1 if threads == 1 else min(count, threads * _PIECES_PER_THREAD)
    queue = iter([(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)])

    def work() -> int:
        own = scratch()
        return sum(kernel(first, last, *own, *arguments) or 0 for first, last in queue)

    futures = [_helpers(threads - 1).submit(work) for _ in range(threads - 1)]
    try:
        done = work()
    finally:  # no helper may still be writing when this returns
        helped = sum(future.result() for future in futures if not future.cancel())
    return done + helped


def ranged(
    kernel: Callable[..., Any],
    count: int,
    cost: float,
    *arguments: object,
    scratch: Callable[[], tuple[object, ...]] = tuple,
) -> Callable[..., int]:
    """Bind ``kernel(first, last, *scratch(), *arguments, ...)`` to work items 0 to `count`.

    `cost` is a rough time for them all, in nanoseconds. The call returns the sum of the kernel's
    results. A small job is bound straight to the kernel, with no Python frame in between.
    """
    if cost < WORTH_SHARING:
        return functools.partial(kernel, 0, count, *scratch(), *arguments)
    return functools.partial(_share, kernel, count, scratch, *arguments)


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def mapped(
    function: Callable[[_Item], _Result], items: Sequence[_Item], cost: float
) -> list[_Result]:
    """A function of each item, on threads if it is worth it. It should release the GIL."""
    results: list[Any] = [None] * len(items)

    def work(first: int, last: int) -> None:
        results[first:last] = map(function, items[first:last])

    ranged(work, len(items), cost if items else 0)()
    return results
