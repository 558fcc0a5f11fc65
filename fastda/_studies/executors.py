"""Where independent jobs run: here, in local processes, or on a Dask cluster."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from .. import _checks
from .._system.threads import available_cpus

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


def worker_count(workers: int | None) -> int:
    return available_cpus() if workers is None else _checks.integer("workers", workers, 1)


@contextlib.contextmanager
def open_executor(workers: int | None, scheduler: Any) -> Iterator[Executor | None]:
    """None means this process. What the user opened is left open."""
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
        finally:
            pool.shutdown(kill_workers=True)
    elif workers is not None:
        raise ValueError("give either workers or scheduler, and not both")
    elif isinstance(scheduler, Executor):
        yield scheduler
    elif isinstance(scheduler, str):
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("scheduler needs Dask: install fastda's 'dask' extra") from None
        with Client(scheduler, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif hasattr(scheduler, "get_executor"):
        yield scheduler.get_executor(pure=False)
    else:
        raise TypeError(
            f"scheduler must be a Dask address or Client, or an Executor; got {scheduler!r}"
        )
