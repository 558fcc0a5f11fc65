"""Checkpoints: a zip of NumPy arrays, each with its CRC, and one JSON text. Nothing is pickled."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._system import atomic
from . import segments
from .directory import Directory


def write(path: Path, state: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {
        k: v for k, v in state.items() if isinstance(v, np.ndarray | np.generic)
    }
    plain = {name: value for name, value in state.items() if name not in arrays}
    # The zip's own list of names has no checksum, so keep one that has.
    text = json.dumps(plain | {"arrays": list(arrays)})
    with atomic.replacing(path) as stream:
        np.savez(stream, json=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: Path) -> dict[str, Any]:
    """Raises ValueError if the file is damaged in any way."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if archive.zip.testzip():
                raise ValueError("a checksum is wrong")
            state = json.loads(archive["json"].tobytes())
            return state | {name: archive[name][()] for name in state["arrays"]}
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # damage shows as any of a dozen types, from zipfile and NumPy
        raise ValueError(f"checkpoint {path} is damaged ({error})") from None


def last_good_state(directory: Directory) -> dict[str, Any]:
    """The latest checkpoint that is whole, and whose segment is."""
    endings = {segment.last: segment.path for segment in directory.segments()}
    problems = []
    for cycle, path in reversed(directory.checkpoints()):
        try:
            state = read(path)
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
