"""Where independent jobs run: here, in local processes, or on a Dask cluster."""

import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

from .. import _checks
from .._system.cluster import open_client
from .._system.threads import available_cpus

if TYPE_CHECKING:
    import distributed

_Result = TypeVar("_Result")
# The address or the Client of a Dask cluster, or any Executor.
Scheduler: TypeAlias = Union[str, Executor, "distributed.Client"]
# The workers fill the cores between them, so each keeps to one.
_ONE_THREAD = dict.fromkeys(
    ("FASTDA_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def _exit_with(parent: int) -> None:
    """Let no worker outlive a parent that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Borrowed(Executor):
    """An executor that the user owns. Shutting it down only cancels our waiting jobs."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._jobs: weakref.WeakSet[Future[Any]] = weakref.WeakSet()

    def submit(
        self, function: Callable[..., _Result], /, *arguments: object, **keywords: object
    ) -> Future[_Result]:
        self._jobs.add(job := self._executor.submit(function, *arguments, **keywords))
        return job

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for job in list(self._jobs):
            job.cancel()


def worker_count(workers: int | None) -> int:
    return available_cpus() if workers is None else _checks.integer("workers", workers, 1)


@contextlib.contextmanager
def open_executor(workers: int | None, scheduler: Scheduler | None) -> Iterator[Executor | None]:
    """Yield an executor, or None to run in this process. The user's own is left open."""
    if scheduler is None:
        if worker_count(workers) == 1:
            yield None
            return
        # Unlike the standard pool, loky sends closures and needs no guard around the main script.
        import loky

        pool = loky.ProcessPoolExecutor(
            worker_count(workers), initializer=_exit_with, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            yield pool
        finally:  # no job may have been cancelled: loky would fail on it, and kill nobody
            pool.shutdown(kill_workers=True)
    elif workers is not None:
        raise ValueError("give either workers or scheduler, and not both")
    elif isinstance(scheduler, Executor):
        with _Borrowed(scheduler) as borrowed:
            yield borrowed
    elif isinstance(scheduler, str):
        with (
            open_client(scheduler) as client,
            _Borrowed(client.get_executor(pure=False)) as borrowed,
        ):
            yield borrowed
    elif hasattr(scheduler, "get_executor"):
        with _Borrowed(scheduler.get_executor(pure=False)) as borrowed:
            yield borrowed
    else:
        raise TypeError(
            f"scheduler must be a Dask address or Client, or an Executor; got {scheduler!r}"
        )
