"""FFTW plans, bound to the arrays they transform."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from . import _buffers
from ._grid import Grid
from ._threads import ranged

# From this many values on, each row has its own plan and so can have its own thread. The choice
# rests on the size alone: another batch could mean another algorithm, and other bits.
_PLAN_EACH_ROW = 8192

# FFTW's planner is not thread-safe, and pyFFTW does not lock it when a plan is destroyed.
_planner = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release
    )


class Plans(list[Callable[[], None]]):
    """Transforms to run one after another. It must hold the only reference to each."""

    def add(self, source: Array, target: Array, axes: list[int], direction: Any) -> "Plans":
        import pyfftw  # not at the top: it imports Dask wherever that is installed

        # MEASURE may pick another algorithm in each process, and chaos magnifies the last bit.
        with _planner:
            plan = pyfftw.FFTW(source, target, axes, direction, flags=("FFTW_ESTIMATE",), threads=1)
            self.append(plan.execute)
            del plan
        return self

    def run(self) -> None:
        for execute in self:
            execute()

    def __del__(self, lock: Any = _planner) -> None:
        with lock:
            self.clear()


def _run_batches(first: int, last: int, batches: list[Plans]) -> None:
    for plans in batches[first:last]:
        plans.run()


class Spectra:
    """The spectra of `fields`, an array (rows, variables, points) with the points contiguous.

    Periodic axes get a real Fourier transform, and bounded ones a cosine transform (DCT-II).
    There and back multiplies by `gain`. The way back destroys the coefficients.
    """

    def __init__(self, fields: Array, grid: Grid) -> None:
        rows = len(fields)
        self._periodic = [2 + axis for axis, wraps in enumerate(grid.periodic) if wraps]
        self._bounded = [2 + axis for axis, wraps in enumerate(grid.periodic) if not wraps]
        self.gain = math.prod(grid.points) * 2 ** len(self._bounded)
        self.parts = 2 if self._periodic else 1
        halved = self._periodic[-1] - 2 if self._periodic else None
        self.shape = tuple(n // 2 + 1 if i == halved else n for i, n in enumerate(grid.points))
        used = math.prod(self.shape) * self.parts
        layers = _buffers.aligned(rows, grid.variables, _buffers.staggered(used))
        self.floats = layers.reshape(rows, -1)
        values = layers[:, :, :used].view(np.complex128 if self._periodic else np.float64)
        self.coefficients = values.reshape(rows, grid.variables, *self.shape)
        self._fields = fields.reshape(rows, grid.variables, *grid.points)
        self._between = self.coefficients if self._bounded else self._fields
        if self._periodic and self._bounded:
            self._between = _buffers.aligned(*self._fields.shape)
        self._size = grid.size

    def _batches(self, rows: int) -> Iterator[tuple[Array, Array, Array]]:
        step = 1 if self._size >= _PLAN_EACH_ROW else rows
        for row in range(0, rows, step):
            batch = slice(row, row + step)
            yield self._fields[batch], self._between[batch], self.coefficients[batch]

    def _bind(self, batches: list[Plans]) -> Callable[[], Any]:
        if len(batches) == 1:
            return batches[0].run
        return ranged(_run_batches, len(batches), 2 * self._size * len(batches), batches)

    def plan_forward(self) -> Callable[[], Any]:
        batches = []
        for fields, between, coefficients in self._batches(len(self._fields)):
            plans = Plans()
            if self._bounded:
                plans.add(fields, between, self._bounded, ["FFTW_REDFT10"] * len(self._bounded))
            if self._periodic:
                plans.add(between, coefficients, self._periodic, "FFTW_FORWARD")
            batches.append(plans)
        return self._bind(batches)

    def plan_backward(self, rows: int) -> Callable[[], Any]:
        """The way back for the first `rows` rows."""
        batches = []
        for fields, between, coefficients in self._batches(rows):
            plans = Plans()
            if self._periodic:
                plans.add(coefficients, between, self._periodic, "FFTW_BACKWARD")
            if self._bounded:
                plans.add(between, fields, self._bounded, ["FFTW_REDFT01"] * len(self._bounded))
            batches.append(plans)
        return self._bind(batches)

    def index_maps(self, grid: Grid) -> Array:
        """Row 0: where each wavenumber's power is stored. Row 1: the wavenumber of each stored."""
        waves = np.indices(grid.points).reshape(len(grid.points), -1)
        stored = (waves < np.array(self.shape)[:, None]).all(axis=0)
        for axis in self._periodic:  # a real field has the same power at k and -k
            waves[axis - 2, ~stored] = -waves[axis - 2, ~stored] % grid.points[axis - 2]
        maps = np.zeros((2, waves.shape[1]), np.int64)
        maps[0] = np.ravel_multi_index(tuple(waves), self.shape)
        maps[1, : stored.sum()] = np.flatnonzero(stored)
        return maps
