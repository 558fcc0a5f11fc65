"""Files that are either whole or absent, whenever the process or the machine stops."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from . import ending

PARTIAL = ".partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    with staging(path) as partial, partial.open("wb") as stream:
        yield stream


@contextlib.contextmanager
def staging(path: Path) -> Iterator[Path]:
    """A name beside `path` to write to. The file is then synced, and renamed into place."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        yield partial
        sync(partial)
        partial.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
        raise
    sync_directory(path.parent)


@contextlib.contextmanager
def scratch_directory(parent: Path | None) -> Iterator[Path]:
    """A temporary directory in `parent`, or in the system's temporary directory."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    path = Path(tempfile.mkdtemp(prefix="fastda-", dir=parent)).absolute()
    try:
        with ending.removed_at_a_signal(path):
            yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def start_sync(path: Path) -> None:
    """Start writing a file to disk in the background. On Linux, this advice does that."""
    with contextlib.suppress(AttributeError, OSError), path.open("rb") as stream:
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def sync(path: Path) -> None:
    with path.open("r+b") as stream:
        os.fsync(stream.fileno())


def sync_all(path: Path) -> None:
    """Sync a file, or all that a directory holds."""
    for own in [*path.rglob("*"), path]:
        (sync_directory if own.is_dir() else sync)(own)


def sync_directory(path: Path) -> None:
    with contextlib.suppress(OSError):  # not every system can
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def sole_writer(directory: Path, guarded: Path | None = None) -> Iterator[None]:
    """Hold a directory's lock. The system frees it however the process ends."""
    import filelock

    lock = filelock.FileLock(directory / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"{guarded or directory} is in use: another process is writing to it; wait for it or "
            "stop it"
        ) from None
    try:
        yield
    finally:
        lock.release()


def link_or_copy(source: Path, target: Path) -> None:
    """Hard-link a file or a directory that will not change again, or else copy it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for own in source.iterdir():
            link_or_copy(own, target / own.name)
        return
    try:
        os.link(source.resolve(), target)
    except OSError:
        shutil.copyfile(source, target)
