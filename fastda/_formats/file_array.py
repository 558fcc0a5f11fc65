"""An array of doubles that stays in an open file, and is read and written by rows."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .offsets import fill, put

_AT_ONCE = 2**20  # values


class FileArray:
    """It stays valid if the file is renamed or removed, and any thread may read it."""

    def __init__(self, file: IO[bytes], offset: int, shape: tuple[int, ...]) -> None:
        self._file, self._offset, self.shape = os.dup(file.fileno()), offset, shape
        self._row = 8 * math.prod(shape[1:])
        weakref.finalize(self, os.close, self._file)

    @classmethod
    def temporary(cls, folder: Path, shape: tuple[int, ...]) -> "FileArray":
        with tempfile.TemporaryFile(dir=folder) as file:
            file.truncate(8 * math.prod(shape))
            return cls(file, 0, shape)

    def _runs(self, rows: Array, values: Array) -> Iterator[tuple[memoryview, int]]:
        """The bytes of each run of consecutive rows, and their place in the file."""
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        for first, last in zip(starts, [*starts[1:], len(rows)]):
            yield values[first:last].data.cast("B"), self._offset + int(rows[first]) * self._row

    def __getitem__(self, rows: Array) -> Array:
        values = np.empty((len(rows), *self.shape[1:]))
        for part, place in self._runs(rows, values):
            if not fill(part, self._file, place):
                raise ValueError(
                    "the file with the filter's adaptive inflation state was cut short while in use"
                )
        return values

    def __setitem__(self, rows: Array, values: Array) -> None:
        for part, place in self._runs(rows, np.ascontiguousarray(values, float)):
            put(part, self._file, place)


Rows: TypeAlias = Array | FileArray


def pieces(shape: tuple[int, ...]) -> Iterator[Array]:
    """Runs of rows that are small enough to hold."""
    step = max(_AT_ONCE // math.prod(shape[1:]), 1)
    return (np.arange(first, min(first + step, shape[0])) for first in range(0, shape[0], step))
