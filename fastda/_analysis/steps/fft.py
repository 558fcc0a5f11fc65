"""FFTW plans, bound to the arrays they transform."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastda_kernels import pairs
from fastda_kernels.jit import Array

from ..._grid import Grid
from ..._system import buffers
from ..._system.threads import fork_safe_lock, ranged

# From this many values on, each row has its own plan and so can have its own thread. The choice
# rests on the size alone: another batch could mean another algorithm, and other bits.
_PLAN_EACH_ROW = 8192

# FFTW's planner is not thread-safe, and pyFFTW does not lock it when a plan is destroyed.
_planner = fork_safe_lock()


class Plans(list[Callable[[], None]]):
    """Transforms to run one after another. It must hold the only reference to each."""

    def add(
        self,
        source: Array,
        target: Array,
        axes: list[int],
        direction: str | list[str],
    ) -> None:
        import pyfftw  # not at the top: it imports Dask wherever that is installed

        # MEASURE may pick another algorithm in each process, and chaos magnifies the last bit.
        with _planner:
            plan = pyfftw.FFTW(source, target, axes, direction, flags=("FFTW_ESTIMATE",), threads=1)
            self.append(plan.execute)
            del plan

    def run(self) -> None:
        for execute in self:
            execute()

    def __del__(self, lock: Any = _planner) -> None:
        with lock:
            self.clear()


def _run_batches(first: int, last: int, batches: list[Plans]) -> None:
    for plans in batches[first:last]:
        plans.run()


def _is_awkward(length: int) -> bool:
    """Odd, with a large prime factor: FFTW then does a complex row faster than one real row."""
    for factor in range(3, 60, 2):
        while length % factor == 0:
            length //= factor
    return length > 1 and length % 2 == 1


class Spectra:
    """The spectra of `fields`, an array (rows, variables, points) with the points contiguous.

    Periodic axes get a real Fourier transform, and bounded ones a cosine transform (DCT-II).
    There and back multiplies by `gain`. The way back destroys the coefficients. With
    `may_pair`, rows other than the last may share their round-off.
    """

    def __init__(
        self,
        fields: Array,
        grid: Grid,
        may_pair: bool = False,
        allocate: Callable[..., Array] = buffers.aligned,
    ) -> None:
        rows = len(fields)
        self._periodic = [2 + axis for axis, wraps in enumerate(grid.periodic) if wraps]
        self._bounded = [2 + axis for axis, wraps in enumerate(grid.periodic) if not wraps]
        self.gain = math.prod(grid.points) * 2 ** len(self._bounded)
        self.parts = 2 if self._periodic else 1
        halved = self._periodic[-1] - 2 if self._periodic else None
        self.shape = tuple(n // 2 + 1 if i == halved else n for i, n in enumerate(grid.points))
        used = math.prod(self.shape) * self.parts
        layers = allocate(rows, grid.variables, buffers.staggered(used))
        self.floats = layers.reshape(rows, -1)
        values = layers[:, :, :used].view(np.complex128 if self._periodic else np.float64)
        self.coefficients = values.reshape(rows, grid.variables, *self.shape)
        self._fields = fields.reshape(rows, grid.variables, *grid.points)
        self._between = self.coefficients if self._bounded else self._fields
        if self._periodic and self._bounded:
            self._between = buffers.aligned(*self._fields.shape)
        self._size = grid.size
        self._paired = may_pair and grid.periodic == (True,) and _is_awkward(grid.points[0])
        self._joints: dict[int, Array] = {}

    def _batches(self, rows: int) -> list[slice]:
        each_alone = self._size >= _PLAN_EACH_ROW
        step = (1 + self._paired) if each_alone else rows
        # The last row is a mean, whose round-off would swamp a perturbation paired with it.
        end = min(rows, len(self._fields) - 1) if self._paired else rows
        batches = [slice(row, min(row + step, end)) for row in range(0, end, step)]
        return batches + [slice(end, rows)] * (end < rows)

    def _joint(self, batch: slice) -> Array:
        if batch.start not in self._joints:
            rows, *shape = self._fields[batch].shape
            self._joints[batch.start] = buffers.aligned(-(-rows // 2), *shape, dtype=np.complex128)
        return self._joints[batch.start]

    def _forward(self, batch: slice) -> Plans:
        fields, between, plans = self._fields[batch], self._between[batch], Plans()
        if self._paired:
            joint = self._joint(batch)
            plans.append(functools.partial(pairs.join_fields, fields, joint))
            plans.add(joint, joint, self._periodic, "FFTW_FORWARD")
            plans.append(functools.partial(pairs.part_spectra, joint, self.coefficients[batch]))
            return plans
        if self._bounded:
            plans.add(fields, between, self._bounded, ["FFTW_REDFT10"] * len(self._bounded))
        if self._periodic:
            plans.add(between, self.coefficients[batch], self._periodic, "FFTW_FORWARD")
        return plans

    def _backward(self, batch: slice) -> Plans:
        fields, between, plans = self._fields[batch], self._between[batch], Plans()
        if self._paired:
            joint = self._joint(batch)
            plans.append(functools.partial(pairs.join_spectra, self.coefficients[batch], joint))
            plans.add(joint, joint, self._periodic, "FFTW_BACKWARD")
            plans.append(functools.partial(pairs.part_fields, joint, fields))
            return plans
        if self._periodic:
            plans.add(self.coefficients[batch], between, self._periodic, "FFTW_BACKWARD")
        if self._bounded:
            plans.add(between, fields, self._bounded, ["FFTW_REDFT01"] * len(self._bounded))
        return plans

    def _bind(self, plan: Callable[[slice], Plans], rows: int) -> Callable[[], object]:
        batches = [plan(batch) for batch in self._batches(rows)]
        if len(batches) == 1:
            return batches[0].run
        return ranged(_run_batches, len(batches), 2 * self._size * rows, batches)

    def plan_forward(self) -> Callable[[], object]:
        return self._bind(self._forward, len(self._fields))

    def plan_backward(self, rows: int) -> Callable[[], object]:
        """Plan the inverse transform of the first `rows` rows."""
        return self._bind(self._backward, rows)

    def index_maps(self, grid: Grid) -> Array:
        """Row 0: where each wavenumber's power is stored. Row 1: the wavenumber of each stored."""
        maps = np.zeros((2, math.prod(grid.points)), np.int64)
        stored = tuple(slice(length) for length in self.shape)
        places = maps[0].reshape(grid.points)
        places[stored] = np.arange(math.prod(self.shape)).reshape(self.shape)
        if self._periodic:  # a real field has the same power at k and -k
            axes = tuple(axis - 2 for axis in self._periodic)
            mirrored = np.roll(np.flip(places, axes), 1, axes)
            mirrored[stored] = places[stored]
            places[...] = mirrored
        fold = np.arange(places.size).reshape(grid.points)[stored].ravel()
        maps[1, : fold.size] = fold
        return maps
