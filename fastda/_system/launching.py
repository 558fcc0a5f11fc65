"""Running a program so that none of its processes outlives us, even if we are killed."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from . import netcdf_lock

# This shell leads the program's process group, and kills the group when our end of its pipe closes.
# The program's arguments are never passed to it.
_WATCHDOG = "/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -s KILL 0"
STARTED_TWICE = "lost its worker on the cluster"


def _start(
    words: Sequence[str], stdin: int, log: int | IO[bytes], group: int, folder: Path | None = None
) -> subprocess.Popen[bytes]:
    """Start a process under the netCDF lock.

    Until it has started, a child shares our open files and HDF5's locks on them, so a file that
    another thread closed meanwhile could not be opened again.
    """
    env = os.environ | {"PWD": str(folder)} if folder else None
    with netcdf_lock.library:
        return subprocess.Popen(
            words, cwd=folder, env=env, stdin=stdin, stdout=log, stderr=log, process_group=group
        )


@dataclass
class Launch:
    words: list[str]
    folder: Path
    log: Path
    timeout: float | None

    def run(self, is_unwanted: Callable[[], object]) -> str | None:
        """Run the program, and return what went wrong, if anything."""
        quiet = subprocess.DEVNULL
        with (
            self.log.open("wb") as log,
            _start(_WATCHDOG, subprocess.PIPE, quiet, 0) as watchdog,
        ):
            try:
                process = _start(self.words, quiet, log, watchdog.pid, self.folder)
            except OSError as error:
                return f"could not be started: {error}"
            return self._wait(process, is_unwanted)

    def _wait(
        self, process: subprocess.Popen[bytes], is_unwanted: Callable[[], object]
    ) -> str | None:
        ended, reasons = threading.Event(), list[str]()
        deadline = time.monotonic() + (self.timeout or float("inf"))

        def watch() -> None:
            while not ended.wait(0.1):
                late = time.monotonic() > deadline
                if late or is_unwanted():
                    reasons.append(
                        f"ran past its timeout of {self.timeout:g} s" if late else "was stopped"
                    )
                    return _kill_all(process)

        threading.Thread(target=watch, daemon=True).start()
        status = process.wait()
        ended.set()
        if status < 0:
            return reasons[0] if reasons else f"was killed: {signal.strsignal(-status)}"
        return f"exited with status {status}" if status else None

    def on_a_worker(self) -> str | None:
        """Run as a Dask task, and stop if its client disconnects or cancels it."""
        from distributed import get_worker

        if self.log.exists():  # a restart that is updated in place would advance twice
            return STARTED_TWICE
        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        return self.run(lambda: task.state == "cancelled")


def _kill_all(process: subprocess.Popen[bytes]) -> None:
    """Kill a process and its descendants, including those that have left its group."""
    import psutil

    children = []
    with contextlib.suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for child in children:
        with contextlib.suppress(psutil.Error):
            child.kill()
