"""A checkpoint's members, and finding the checkpoint to go on from."""

import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

from ... import _checks
from ..._formats import npz
from ..._system import atomic
from ..._system.transaction import stamp
from . import segments
from .directory import Directory, ensembles_in


def _files(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, [path, *path.rglob("*")]))


def _measure(path: Path, with_checksum: bool) -> list[int]:
    found = 0
    if with_checksum:
        with path.open("rb") as stream:
            while piece := stream.read(2**22):
                found = zlib.crc32(piece, found)
    return [sum(own.stat().st_size for own in _files(path)), found]


def key_of(paths: Sequence[Path]) -> int:
    """It changes when any of them does."""
    return zlib.crc32(repr([stamp(own) for path in paths for own in _files(path)]).encode())


def listed(directory: Directory, paths: Sequence[Path], with_checksums: bool) -> npz.Stored:
    """For a checkpoint, once those that are the run's own are safely on the disk."""
    ours = [path.relative_to(directory.path) for path in paths if directory.is_its_own(path)]
    for folder in {Path(*path.parts[:2]) for path in ours}:
        atomic.sync_all(directory.path / folder)
    return {
        "paths": list(map(str, ours or paths)),
        "measures": [_measure(path, with_checksums) for path in paths],
    }


def _verify_members(directory: Directory, members: npz.Stored) -> None:
    for name, measure in zip(members.get("paths", ()), members.get("measures", ())):
        path = directory.path / name
        if not path.exists() or _measure(path, bool(measure[1])) != measure:
            raise ValueError(
                f"{path}, which holds members of a checkpoint, is missing or has changed"
            )


def _verified(directory: Directory, cycle: int, path: Path) -> npz.Stored:
    state = npz.read(path)
    if state["cycle"] != cycle:
        raise ValueError(f"checkpoint {path} is damaged (it holds cycle {state['cycle']})")
    for members in ensembles_in(state):
        _verify_members(directory, members)
    for segment in (own for own in directory.segments() if own.last == cycle):
        segments.verify(segment.path)
    return state


def memory_in(state: npz.Stored) -> npz.Stored:
    """What the filter had learnt."""
    return {n.removeprefix("memory."): own for n, own in state.items() if n.startswith("memory.")}


def state_at(directory: Directory, cycle: int | None) -> npz.Stored:
    """With None, at the last good checkpoint."""
    if cycle is None:
        return last_good_state(directory)
    kept = dict(directory.checkpoints())
    if _checks.integer("from_cycle", cycle, 0) not in kept:
        raise ValueError(
            f"from_cycle is {cycle}, but {directory.path} has kept only the cycles "
            f"{', '.join(map(str, kept))}; start a run with keep_every to keep more checkpoints"
        )
    return _verified(directory, cycle, kept[cycle])


def last_good_state(directory: Directory) -> npz.Stored:
    """The latest checkpoint that is whole, and whose segment is."""
    problems = []
    for cycle, path in reversed(directory.checkpoints()):
        try:
            state = _verified(directory, cycle, path)
        except ValueError as error:
            problems.append(str(error))
            continue
        if problems:
            message = (
                f"{'; '.join(problems)}; resuming from the last good checkpoint, cycle {cycle}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return state
    raise ValueError(f"{directory.path} has no usable checkpoint. {'; '.join(problems)}".strip())
