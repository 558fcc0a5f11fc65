"""Finding the checkpoint to go on from."""

import warnings

from ..._formats import npz
from . import segments
from .directory import Directory


def last_good_state(directory: Directory) -> npz.Stored:
    """The latest checkpoint that is whole, and whose segment is."""
    endings = {segment.last: segment.path for segment in directory.segments()}
    problems = []
    for cycle, path in reversed(directory.checkpoints()):
        try:
            state = npz.read(path)
            if state["cycle"] != cycle:
                raise ValueError(f"checkpoint {path} is damaged (it holds cycle {state['cycle']})")
            if cycle in endings:
                segments.verify(endings[cycle])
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
