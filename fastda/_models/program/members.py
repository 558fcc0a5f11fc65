"""An ensemble as a file for each member, and the ensemble that the program's files make."""

import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._errors import warn
from ..._formats import npy

_One = TypeVar("_One")
# A member has blown up if a variable's largest magnitude is over 1,000 times that in its input and
# in most other members (and over 1,000), or over 10¹² times that in its input (and over 10¹²).
_BEYOND_THE_OTHERS, _BEYOND_ALL = 1e3, 1e12


class Members(Generic[_One]):
    """`sizes` gets the largest magnitude of each of the state's variables, as a member is read."""

    def __init__(self, count: int, suffix: str) -> None:
        self.count, self.suffix, self.sizes = count, suffix, dict[int, dict[str, float]]()
        self.wanted, self.output_suffix = list(range(count)), suffix

    def checksum(self) -> int:
        raise NotImplementedError

    def write(self, k: int, path: Path) -> None:
        raise NotImplementedError

    def read(self, k: int, path: Path) -> _One:
        """Read a member's forecast, or raise a ValueError that says what is wrong with it."""
        raise NotImplementedError

    def joined(self, each: Sequence[_One | None], folder: Path) -> object:
        """Join the forecasts, with the others' mean for a member that is None."""
        raise NotImplementedError

    def size_before(self, k: int, name: str) -> float:
        raise NotImplementedError

    def bearable(self, replace_lost: bool) -> int:
        """Return how many members may fail. More than half must be left."""
        return (self.count - 1) // 2 if replace_lost else 0

    def go_on_without(self, lost: list[int], summary: str, cause: str) -> None:
        place = f"{'their' if lost[1:] else 'its'} place"
        warn(f"{summary}. {cause}\nThe others' mean takes {place}")

    def explosion(self, k: int) -> str | None:
        """Describe how a member has blown up, or return None.

        The others are compared too, because a field may rightly grow from zero in all members.
        """
        for name, size in self.sizes[k].items():
            others = sorted(own[name] for other, own in self.sizes.items() if other != k)
            usual = max(others[(len(others) - 1) // 2] if others else size, 1)
            factor = _BEYOND_THE_OTHERS if size > _BEYOND_THE_OTHERS * usual else _BEYOND_ALL
            if size > factor and size > factor * (before := self.size_before(k, name)):
                return f"it blew up: {name} reached {size:.3g}, from at most {before:.3g}"
        return None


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


class Arrays(Members[Array]):
    def __init__(self, ensemble: Array) -> None:
        super().__init__(len(ensemble), ".npy")
        self._ensemble = ensemble

    def checksum(self) -> int:
        return checksum_of([self._ensemble])

    def write(self, k: int, path: Path) -> None:
        with path.open("wb") as stream:
            np.save(stream, self._ensemble[k])

    def read(self, k: int, path: Path) -> Array:
        values, shape = npy.read_npy(path), self._ensemble.shape[1:]
        if values.shape != shape:
            raise ValueError(f"{path.name} has shape {values.shape}, and not {shape}")
        self.sizes[k] = {"the state": float(abs(_checks.finite(path.name, values)).max())}
        return values

    def joined(self, each: Sequence[Array | None], folder: Path) -> Array:
        return with_means(each)

    def size_before(self, k: int, name: str) -> float:
        return float(abs(self._ensemble[k]).max())
