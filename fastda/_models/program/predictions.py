"""The `Members` of a calibration: a program reads its parameters, and writes its predictions."""

import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._formats import npy
from ..._system.progress import Progress
from .members import Members


class Predictions(Members[Array]):
    """The `wanted` members of `count` run, and must predict the values that are `needed`.

    A member that fails gets NaN, and `cause` says why.
    """

    def __init__(
        self,
        count: int,
        wanted: list[int],
        suffix: str,
        needed: Array,
        checksum: int,
        write: Callable[[int, Path], None],
        progress: Progress,
    ) -> None:
        super().__init__(count, suffix)
        self.wanted, self.output_suffix, self.cause = wanted, ".npy", ""
        self._needed, self._checksum, self._write = needed, checksum, write
        self._progress, self._lock = progress, threading.Lock()

    def checksum(self) -> int:
        return self._checksum

    def write(self, k: int, path: Path) -> None:
        self._write(k, path)

    def read(self, k: int, path: Path) -> Array:
        values = _numbers_in(path).astype(float).ravel()
        if len(values) != len(self._needed):
            raise ValueError(f"{path.name} has {len(values)} numbers, and not {len(self._needed)}")
        _checks.finite(path.name, np.where(self._needed, values, 0))
        with self._lock:
            self._progress.add(1)
        return values

    def explosion(self, k: int) -> None:
        """A calibration detects a blow-up by the misfit instead."""

    def bearable(self, replace_lost: bool) -> int:
        return len(self.wanted) // 2

    def go_on_without(self, lost: list[int], summary: str, cause: str) -> None:
        self.cause = cause

    def joined(self, each: Sequence[Array | None], folder: Path) -> Array:
        return np.stack([np.full(len(self._needed), np.nan) if v is None else v for v in each])


def _numbers_in(path: Path) -> Array:
    """A .npy array, the one variable of a netCDF file, or text; whatever its name."""
    from ..._formats.netcdf import is_netcdf, opened

    if path.is_dir():
        raise ValueError(f"{path.name} must be a file")
    with path.open("rb") as stream:
        if stream.read(6) == np.lib.format.MAGIC_PREFIX:
            return npy.read_npy(path)
    if is_netcdf(path):
        with opened(path) as file:
            names = [name for name in file.variables if name not in file.dimensions]
            if "predictions" not in names and len(names) != 1:
                raise ValueError(f"{path.name} must have one variable, or one named predictions")
            name = "predictions" if "predictions" in names else names[0]
            return _checks.floats(name, file[name][...])
    words = re.findall(r"[^\s,]+", re.sub("#.*", "", path.read_text("utf-8-sig", "replace")))
    try:  # Fortran writes 1.0D+00
        return np.array([float(word.lower().replace("d", "e")) for word in words])
    except ValueError:
        raise ValueError(
            f"{path.name} is neither .npy, netCDF, nor text of numbers alone"
        ) from None
