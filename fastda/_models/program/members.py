"""An ensemble as a file for each member, and the ensemble that the program's files make."""

import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._formats import npy

_One = TypeVar("_One")


class Members(Protocol[_One]):
    count: int
    suffix: str

    def checksum(self) -> int: ...

    def write(self, k: int, path: Path) -> None: ...

    def read(self, k: int, path: Path) -> _One:
        """Or a ValueError, which says what is wrong with the file."""

    def joined(self, each: Sequence[_One | None]) -> object:
        """With the others' mean for a member that is None."""


def checksum_of(arrays: Iterable[Array]) -> int:
    found = 0
    for own in arrays:
        found = zlib.crc32(np.ascontiguousarray(own).data, found)
    return found


def with_means(each: Sequence[Array | None]) -> Array:
    there = [own for own in each if own is not None]
    if len(there) < len(each):  # around the first, so that what all have alike keeps its bits
        mean = there[0] + np.mean([own - there[0] for own in there], axis=0)
    return np.stack([mean if own is None else own for own in each])


class Arrays:
    suffix = ".npy"

    def __init__(self, ensemble: Array) -> None:
        self._ensemble, self.count = ensemble, len(ensemble)

    def checksum(self) -> int:
        return checksum_of([self._ensemble])

    def write(self, k: int, path: Path) -> None:
        with path.open("wb") as stream:
            np.save(stream, self._ensemble[k])

    def read(self, k: int, path: Path) -> Array:
        values, shape = npy.read_npy(path), self._ensemble.shape[1:]
        if values.shape != shape:
            raise ValueError(f"{path.name} has shape {values.shape}, and not {shape}")
        return _checks.finite(path.name, values)

    def joined(self, each: Sequence[Array | None]) -> Array:
        return with_means(each)
