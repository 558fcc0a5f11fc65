"""The local ensemble transform Kalman filter."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastda_kernels import letkf as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._analysis.context import Context
from .._analysis.subspace import Subspace
from .._analysis.transform import bind_transform
from .._analysis.view import View
from .._geometry.localization import Taper
from .._system import buffers
from .._system.threads import ranged
from .base import Filter

_TOLERANCE = 1e-11
# The series grows as the root of the condition number; past this, a decomposition is cheaper.
_WIDEST_SPECTRUM = 2.0**13


@dataclass(frozen=True, kw_only=True)
class LETKF(Filter):
    """The LETKF of Hunt, Kostelich and Szunyogh (2007).

    Each grid point has its own analysis, with the symmetric root and with R⁻¹ multiplied by the
    taper. Without `halfwidth` it is the `ETKF`.
    """

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        if view.neighbours is None:
            return bind_transform(view)
        work, taper = view.work, view.neighbours.of_points
        members, skipped = work.members, np.zeros(len(taper.spans), np.bool_)
        analyze = ranged(
            kernels.analyze,
            len(skipped),
            7 * len(taper.sources) * members * work.grid.variables,
            work.rows,
            view.seen,
            taper.arrays,
            _chebyshev_series(),
            skipped,
            scratch=lambda: (
                buffers.lines(4 * members + taper.longest),
                buffers.aligned(members + 1, buffers.staggered(taper.longest)),
            ),
        )

        def update() -> None:
            view.decorrelate()
            if analyze():
                for tile in np.flatnonzero(skipped):
                    _analyze_directly(view, taper, int(tile))

        return update


@functools.cache
def _chebyshev_series() -> tuple[Array, Array, Array]:
    """Coefficients of a^(-1/2) and 1/a on a ladder of intervals [1, 1 + reach]."""
    reach = 2.0 ** np.arange(-6, math.log2(_WIDEST_SPECTRUM) + 0.1, 0.25)
    nodes = 2048
    angles = np.pi * np.arange(nodes + 1) / nodes
    a = 1 + reach[:, None] * np.cos(angles / 2) ** 2
    samples = np.stack([a**-0.5, 1 / a], axis=-1)
    even = np.concatenate([samples, samples[:, -2:0:-1]], axis=1)
    series = np.fft.rfft(even, axis=1).real / nodes
    series[:, 0] /= 2
    # The mean's weights multiply the series of 1/a by up to the root of the reach.
    size = np.abs(series).max(axis=-1) * np.sqrt(1 + reach)[:, None]
    terms = (size > _TOLERANCE).argmin(axis=1)
    return reach, terms, np.ascontiguousarray(series[:, : terms.max()])


def _analyze_directly(view: View, taper: Taper, tile: int) -> None:
    work, members = view.work, view.work.members
    begin, end, place = taper.spans[tile]
    local = view.seen[: members + 1, taper.sources[begin:end]]
    for lane, point in enumerate(range(tile * LANES, min((tile + 1) * LANES, work.points))):
        tapered = local * np.sqrt(taper.weights[place : place + end - begin, lane])
        subspace, perturbations = Subspace(tapered[:members]), work.perturbations[:, :, point]
        work.mean[:, point] += subspace.increments(tapered[members], perturbations)
        subspace.shrink(perturbations)
