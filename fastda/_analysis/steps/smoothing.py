"""Spectrum smoothing, bound to a workspace."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from fastda_kernels import spectrum as kernels
from fastda_kernels.jit import Array

from ..._geometry.mesh import Mesh
from ..._grid import Grid
from ..._system import buffers
from ..._system.threads import WORTH_SHARING, ranged
from ..workspace import Workspace
from .fft import Spectra

VARIANTS = {"guarded": kernels.GUARDED, "literal": kernels.LITERAL, "whole": kernels.WHOLE}


class Smoothing(Protocol):
    """What is needed of a `SpectrumSmoothing`."""

    @property
    def variant(self) -> str: ...

    def _taps(self, period: int) -> Array: ...


def bind_power(work: Workspace) -> tuple[Spectra, Array, Callable[[], object]]:
    """The spectra of a workspace, an array for their squares, and the kernel that fills it."""
    assert isinstance(work.grid, Grid)
    spectra = Spectra(work.fields[:-1], work.grid, may_pair=True, allocate=work.scratch)
    squares = buffers.aligned(3, spectra.floats.shape[1])
    tiles = buffers.tiles(squares.shape[1])
    measure = ranged(kernels.measure_power, tiles, work.pass_cost, spectra.floats, squares)
    return spectra, squares, measure


def _bind_field(
    smoothing: Smoothing,
    work: Workspace,
    dtype: DTypeLike,
    scale: float,
    indices: Array,
    grid: Grid,
) -> Callable[[], None]:
    """One regular field of a mesh, in a workspace of its own."""
    own, columns = Workspace(work.members, grid), work.columns(indices).reshape(grid.variables, -1)
    steps = bind_smoothing(smoothing, own, dtype, scale)

    def smooth() -> None:
        own.fields[:-1] = work.rows[:-1, columns]
        for step in steps:
            step()
        work.rows[:-1, columns] = own.fields[:-1]

    return smooth


def bind_smoothing(
    smoothing: Smoothing, work: Workspace, dtype: DTypeLike, scale: float = 1.0
) -> list[Callable[[], object]]:
    """The calls that smooth a workspace, and multiply its perturbations by `scale` on the way."""
    grid = work.grid
    if isinstance(grid, Mesh):
        return [_bind_field(smoothing, work, dtype, scale, *field) for field in grid.regular]
    spectra, squares, measure = bind_power(work)
    periods = [n if wraps else 2 * n - 2 for n, wraps in zip(grid.points, grid.periodic)]
    sides = [smoothing._taps(max(period, 1)) for period in periods]
    taps = np.zeros((len(sides), max(map(len, sides))))
    axes = np.empty((len(sides), 4), np.int64)
    for axis, side in enumerate(sides):
        taps[axis, : len(side)] = side
        stride = math.prod(grid.points[axis + 1 :])
        axes[axis] = grid.points[axis], stride, grid.periodic[axis], len(side) - 1
    layout = grid.variables, math.prod(spectra.shape), spectra.parts
    full = np.empty((2, work.points))
    plan = squares, spectra.index_maps(grid), axes, taps, full, layout, VARIANTS[smoothing.variant]
    round_off = max(1e-13, 4 * float(np.finfo(dtype).eps)) ** 2
    scales = scale / spectra.gain, 1 / spectra.gain
    middle: list[Callable[[], object]]
    if work.pass_cost < WORTH_SHARING:
        middle = [functools.partial(kernels.smooth, spectra.floats, *plan, (round_off, *scales))]
    else:
        tiles = buffers.tiles(squares.shape[1])
        middle = [
            measure,
            functools.partial(kernels.find_factors, *plan, round_off),
            ranged(kernels.rescale, tiles, work.pass_cost, spectra.floats, squares, *scales),
        ]
    # Unless it is rescaled, the mean never makes the round trip, and so is kept exactly.
    rows = work.members + (smoothing.variant == "whole")
    return [spectra.plan_forward(), *middle, spectra.plan_backward(rows)]
