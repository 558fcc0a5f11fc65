"""A zip of NumPy arrays, each with its CRC, and one JSON text. Nothing is pickled."""

import json
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._system import atomic

Stored: TypeAlias = dict[str, Any]  # arrays, and what JSON can hold


def write(path: Path, state: Stored) -> None:
    arrays: Stored = {k: v for k, v in state.items() if isinstance(v, np.ndarray | np.generic)}
    plain = {name: value for name, value in state.items() if name not in arrays}
    # The zip's own list of names has no checksum, so keep one that has.
    text = json.dumps(plain | {"arrays": list(arrays)})
    with atomic.replacing(path) as stream:
        np.savez(stream, json=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: Path, with_arrays: bool = True) -> Stored:
    """Raises ValueError if the file is damaged in any way."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if with_arrays and archive.zip.testzip():
                raise ValueError("a checksum is wrong")
            state = json.loads(archive["json"].tobytes())
            return state | {name: archive[name][()] for name in state["arrays"] if with_arrays}
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # damage shows as any of a dozen types, from zipfile and NumPy
        raise ValueError(f"checkpoint {path} is damaged ({error})") from None
