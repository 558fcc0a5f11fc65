"""Outputs that are moved into place all together, or not at all.

An output NAME is written under `.NAME.partial/TOKEN/result/` beside it. If it is a directory that
exists already, `.fastda.partial` inside it is used instead. That hidden directory also holds the
output's lock.

When all outputs are synced, a journal lists the renames. Each output gets a copy, named like its
hidden directory with `.journal` for `.partial`. The first output's copy is written last, and only
it counts. A journal is a JSON list of five items:

    outputs  [path relative to the journal, whether the hidden directory is inside it] for each
    token    the TOKEN of this command
    moves    [index of the output, path within it, old, new] for each rename, where old and new are
             the [size, modification time in ns] of the two files, or null if there is none
    command  a digest of the command's options and inputs
    note     what the command had to report

Any command that finds a journal beside its inputs or outputs first finishes those renames. The
journal is removed last of all, so the same command, started again, can tell that its work is done.
"""

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from .._errors import warn
from . import atomic, ending

_OF_WRITING = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EROFS
_JOURNAL, _INSIDE = ".journal", ".fastda"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def stamp(path: Path) -> list[int] | None:
    """A file's size and modification time, which a rename keeps; None if it is absent."""
    with contextlib.suppress(FileNotFoundError):
        own = path.stat()
        return [own.st_size, own.st_mtime_ns]
    return None


class _Output(NamedTuple):
    """One output. An existing directory keeps its contents, and has our hidden files `inside`."""

    path: Path
    inside: bool

    @classmethod
    def of(cls, path: Path) -> "_Output":
        if path.is_dir() and not is_zarr(path):
            return cls(path.resolve(), True)
        return cls(path.absolute().parent.resolve() / path.name, False)  # a link is replaced

    def hidden(self, suffix: str = atomic.PARTIAL) -> Path:
        own = self.path
        return own / f"{_INSIDE}{suffix}" if self.inside else own.parent / f".{own.name}{suffix}"

    def staged(self, token: str) -> Path:
        return self.hidden() / token / "result" / self.path.name


class _Move(NamedTuple):
    output: int
    within: str
    old: list[int] | None
    new: list[int] | None


class Journal(NamedTuple):
    """The renames of a command. `command` is its digest, and `note` is its report."""

    outputs: list[_Output]
    token: str
    moves: list[_Move]
    command: str
    note: Mapping[str, object]

    @classmethod
    def read(cls, path: Path) -> "Journal | None":
        """Only the first output's copy counts. It is written last."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            own = json.loads(path.read_bytes())
            outputs = [_Output(Path(os.path.normpath(path.parent / p)), i) for p, i in own[0]]
            found = cls(outputs, own[1], [_Move(*move) for move in own[2]], *own[3:])
            parts = {part for move in found.moves for part in Path(move.within).parts}
            if not found.token.isalnum() or parts & {"..", os.sep}:
                raise ValueError(f"{path} is not a valid fastda journal; remove it")
            first = outputs[0].hidden(_JOURNAL)
            return found if first == path else cls.read(first)
        return None

    def write(self) -> None:
        for path in (own.hidden(_JOURNAL) for own in reversed(self.outputs)):
            outputs = [(os.path.relpath(own.path, path.parent), own.inside) for own in self.outputs]
            with atomic.replacing(path) as stream:
                stream.write(json.dumps([outputs, *self[1:]], default=str).encode())

    def remove(self) -> None:
        for own in reversed(self.outputs):
            own.hidden(_JOURNAL).unlink(missing_ok=True)

    def _each(self) -> Iterator[tuple[Path, Path, _Move]]:
        for move in self.moves:
            own = self.outputs[move.output]
            yield own.staged(self.token) / move.within, own.path / move.within, move

    @property
    def is_pending(self) -> bool:
        return any(staged.exists() for staged, _, _ in self._each())

    @property
    def is_intact(self) -> bool:
        """Whether the outputs are still just as the command left them."""
        return all(stamp(target) == move.new for _, target, move in self._each())

    def wrote(self, paths: Iterable[Path]) -> bool:
        return any(
            p.resolve().is_relative_to(target) for p in paths for _, target, _ in self._each()
        )

    def finish(self) -> None:
        for staged, target, move in self._each():
            changed = staged.exists() and stamp(target) not in (move.old, None)
            if changed or (not staged.exists() and stamp(target) == move.old):
                raise ValueError(
                    "an analysis was killed while it moved its outputs into place, and that "
                    f"cannot be finished: {target} or its replacement has changed since. Restore "
                    f"{self.names} so that all are of the same analysis, and remove "
                    f"{self.outputs[0].hidden(_JOURNAL)}"
                )
        folders = set()
        for staged, target, move in self._each():
            if staged.exists():
                if target.is_dir():  # which a rename cannot replace
                    target.rename(self.outputs[move.output].hidden() / uuid.uuid4().hex)
                staged.replace(target)
                folders.add(target.parent)
        for folder in folders:
            atomic.sync_directory(folder)

    @property
    def names(self) -> str:
        return ", ".join(str(own.path) for own in self.outputs)


@contextlib.contextmanager
def _locked(outputs: Iterable[_Output]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for own in outputs:
            own.hidden().mkdir(parents=True, exist_ok=True)
            stack.enter_context(atomic.sole_writer(own.hidden(), own.path))
        yield


def recover(paths: Iterable[Path]) -> list[Journal]:
    """Finish the renames that killed commands left among these paths; return their journals."""
    near = {own for path in map(Path.resolve, paths) for own in (path, *path.parents) if own.name}
    places = sorted(
        _Output(own, inside).hidden(_JOURNAL) for own in near for inside in (False, True)
    )
    found = {own.token: own for own in map(Journal.read, filter(os.path.exists, places)) if own}
    for own in (own for own in found.values() if own.is_pending):
        with _locked(own.outputs):
            own.finish()
            for output in own.outputs:
                shutil.rmtree(output.hidden(), ignore_errors=True)
        warn(
            f"an analysis was killed while it moved its outputs into place; {own.names} are now "
            "complete"
        )
    return list(found.values())


class Transaction:
    """Write to `staged` paths, and `commit`. `scratch` is a directory that is removed at the end.

    The paths are new each time: on a cluster, the jobs of a stopped command may still be writing.
    """

    def __init__(self, paths: Collection[Path]) -> None:
        self._first = next(iter(paths))
        each = list(dict.fromkeys(map(_Output.of, paths)))
        self._outputs = [a for a in each if not any(b.path in a.path.parents for b in each)]
        self._token, self._stack = uuid.uuid4().hex, contextlib.ExitStack()
        self.scratch = self._outputs[0].hidden() / self._token
        self._journal: Journal | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            made = {p for own in self._outputs for p in own.path.parents if not p.exists()}
            stack.callback(atomic.remove_if_empty, sorted(made, reverse=True))
            for own in self._outputs:
                stack.enter_context(_locked([own]))
                if (other := Journal.read(own.hidden(_JOURNAL))) and other.is_pending:
                    raise ValueError(f"another command has just written to {own.path}; try again")
                stack.callback(self._clear, own.hidden())
                stack.enter_context(ending.removed_at_a_signal(own.hidden()))
                for left in filter(Path.is_dir, own.hidden().iterdir()):
                    shutil.rmtree(left, ignore_errors=True)  # of a command that was killed
                own.staged(self._token).parent.mkdir(parents=True)
            self._stack = stack.pop_all()
        return self

    def _clear(self, hidden: Path) -> None:
        if not (self._journal and self._journal.is_pending):
            shutil.rmtree(hidden, ignore_errors=True)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stack.close()
        if error is None and self._journal:
            self._journal.remove()
        elif (
            isinstance(error, OSError) and error.errno in _OF_WRITING and "resume" not in str(error)
        ):
            reason = f"cannot write {self._first}: {error.strerror or error}"
            raise OSError(error.errno, reason) from None

    def staged(self, path: Path) -> Path:
        """Where to write one of the outputs, or a file in one."""
        path = _Output.of(path).path
        own = next(own for own in self._outputs if path.is_relative_to(own.path))
        staged = own.staged(self._token) / path.relative_to(own.path)
        staged.parent.mkdir(parents=True, exist_ok=True)
        return staged

    def commit(
        self, whole: Collection[Path], command: str, note: Mapping[str, object], last: bool
    ) -> None:
        """Move all into place. Directories in `whole` replace the old ones; others are merged."""

        def moves(number: int, within: Path) -> Iterator[_Move]:
            own = self._outputs[number]
            staged, target = own.staged(self._token) / within, own.path / within
            if staged.is_dir() and target.is_dir() and staged not in whole:
                for name in sorted(os.listdir(staged)):
                    yield from moves(number, within / name)
            elif staged.exists():
                atomic.sync_all(staged)
                yield _Move(number, str(within), stamp(target), stamp(staged))

        each = [move for number in range(len(self._outputs)) for move in moves(number, Path())]
        journal = Journal(self._outputs, self._token, each, command, note)
        with ending.uninterrupted(last):
            journal.write()
            self._journal = journal
            journal.finish()
