"""The format of a checkpoint, its members' files, and finding the checkpoint to resume from.

`checkpoints/CYCLE.npz` is a NumPy archive with no pickles. Its entry `json` is the UTF-8 bytes of
all values that are not arrays. A run keeps the checkpoint of cycle 0, the multiples of
`keep_every`, and the latest three, or two if the members are in files. Nothing in a checkpoint
grows once `window` cycles have passed.

Keys of `json`
--------------
`cycle`, `elapsed_steps`, `model_steps`, `clipped`
    The run's counters.
`streams`
    The PCG64 state of each random stream.
`arrays`
    The names of the archive's other entries.
`observations_checksum`
    For given observations on arrays: a CRC-32 of the values so far.
`members`
    For a Dataset or files: the `paths` of the members' files; in `measures`, the size and CRC-32 of
    each; and a `key` that identifies this ensemble. A program's files have 0 for a CRC, and at
    cycle 0 they may be the user's own. A Dataset is one netCDF file, with its Dask `chunks`, and
    its exact attributes and encodings in `described`.
`variables`, `rows_checksum`, `found`
    With `members`: the names of the state's variables, a CRC-32 of the observed values so far, and
    what the first check of the table found.
`forecasts`, `free_run_lost`
    With verification: the steps at which the forecasts under way began, with -1 for the free run;
    and whether the free run has blown up.
`program`
    For an external program: the `token` in the name of its directory, and the `form` of its netCDF
    files.

Arrays
------
`ensemble`
    For a run on arrays: (members, size).
`forecast.STEP`
    The members of each of the `forecasts`: an array like `ensemble`, or in `json` like `members`.
`truth`
    The true state of a twin experiment.
`memory.*`
    The filter's adaptive state (see fastda._pipeline.learnt), or the `memory` of the user's own
    method, whose plain numbers are in `json`.
`recent`
    A row for each of the last `window` cycles: rmse, spread, innovation, expected innovation, used,
    rejected, the truth's standard deviation, CRPS and time.
`worst`
    For the same cycles: the divergence measure of the worst variable, which is over 1 if that has
    diverged. It is NaN for arrays of one variable.
`health.*`
    With a Dataset or several variables: the state of the checks in `watching`.
`ranks`
    With `scores`: the rank histogram so far.
`past`, `past_truth`
    With a lag: the smoother's past ensembles as perturbations, mean, and the variance that
    deflation has taken from them, with cycle c in slot c mod `lag`; and their truths. In version 3
    a Dataset has these among `memory.*`.
`smoothed_rmse`, `smoothed_spread`
    With a lag: two more columns of `recent`.

`clipped`, `worst`, `health.*` and any of `memory.*` may be absent, and then start afresh.
"""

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
    """A checksum of the files' sizes and times, which changes when any of them does."""
    return zlib.crc32(repr([stamp(own) for path in paths for own in _files(path)]).encode())


def listed(directory: Directory, paths: Sequence[Path], with_checksums: bool) -> npz.Stored:
    """Sync the run's own member files, and return the checkpoint's entry for `paths`."""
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
    """The filter's adaptive state in a checkpoint."""
    return {n.removeprefix("memory."): own for n, own in state.items() if n.startswith("memory.")}


def state_at(directory: Directory, cycle: int | None) -> npz.Stored:
    """The verified checkpoint of `cycle`, or with None the last good one."""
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
    """The latest checkpoint that is undamaged, and whose members and segment are too."""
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
