"""The Lorenz-96 model."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels import lorenz96 as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import VECTOR_BYTES

from .. import _checks
from .._analysis.forecast import Moment, Stepper
from .._grid import member_axis, ring, with_members_first
from .._system import buffers
from .._system.threads import ranged
from .base import BuiltinModel

_HALO = kernels.BEHIND + kernels.AHEAD
_LONGEST_RING = 4096  # cells in a lane: 256 KiB of scratch, which any second-level cache holds
_STRIP = 2048
_STEPS_PER_PASS = 48  # more would spend over an eighth of the time on a strip's halo
_BATCH_BYTES = 30 << 10  # what takes turns should fit in the first-level cache
_STEP_OVERHEAD = 10  # filling the pipeline and the halo costs about as much as this many cells


def _scratch(rows: int, longest: int, dtype: np.dtype[np.floating]) -> tuple[Array, Array]:
    """The kernels' `lines`, and their `spare` for a stretch of that many rows."""
    lanes = VECTOR_BYTES // dtype.itemsize
    lines = buffers.aligned(rows, lanes, dtype=dtype)
    if not kernels.IN_HALVES:
        return lines, lines  # the second is not touched
    return lines, buffers.aligned(2 * (longest + kernels.SLACK), lanes, dtype=dtype)


@dataclass(frozen=True)
class Lorenz96(BuiltinModel):
    """The model dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F on a ring, integrated by RK4.

    Parameters
    ----------
    size : int, default 128
        The number of variables.
    forcing : float, default 8
        The forcing F.
    dt : float, default 0.01
        The time step, in the model's time.

    References
    ----------
    Lorenz (1996), ECMWF Seminar on Predictability, 1, 1-18.

    Examples
    --------
    >>> fastda.Lorenz96(4).advance(np.full(4, 8.0), steps=10)
    array([8., 8., 8., 8.])
    """

    size: int = 128
    forcing: float = 8.0
    dt: float = 0.01

    _settling_time = 100.0
    _sampling_time = 0.5

    def __post_init__(self) -> None:
        _checks.settle(
            self,
            size=_checks.integer("size", self.size, 4),
            forcing=_checks.number("forcing", self.forcing),
            dt=_checks.positive("dt", self.dt),
        )
        _checks.settle(self, grid=ring(self.size))

    def tendency(self, x: ArrayLike) -> Array:
        """Evaluate the model's equation.

        Parameters
        ----------
        x : array_like
            One state or an ensemble.

        Returns
        -------
        ndarray
            dx/dt, in the same shape.
        """
        if axis := member_axis(x):
            return with_members_first(self.tendency, x, axis, None)
        states = _checks.floats("x", x)
        rows = self._rows("x", states)
        slopes = np.empty_like(rows)
        kernels.tendency(rows, rows.dtype.type(self.forcing), slopes)
        return slopes.reshape(states.shape)

    def _first_guess(self, rng: np.random.Generator) -> Array:
        state = np.full(self.size, self.forcing)
        # A disturbance spreads at a finite speed, so a long ring needs one every so often.
        nudged = state[::256]
        nudged += 0.01 * (1 + rng.random(nudged.size))
        return state

    def _miniature(self) -> "Lorenz96":
        return dataclasses.replace(self, size=min(self.size, 1024))

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        lanes = VECTOR_BYTES // dtype.itemsize
        if self.size > _LONGEST_RING:
            return functools.partial(self._advance_strips, lanes)
        pieces, scratch = self._rings(members, dtype)
        items = -(-members * pieces // lanes)
        cost = 15 * 0.3 * members * self.size  # for a typical number of steps
        options = pieces, self.forcing, self.dt
        return ranged(kernels.advance_rings, items, cost, *options, scratch=scratch)

    def _trajectory(self, moment: Moment) -> Callable[[Array, int], None]:
        if self.size > _LONGEST_RING:
            return super()._trajectory(moment)
        pieces, scratch = self._rings(1, _checks.FLOAT64)
        return functools.partial(kernels.trajectory, *scratch(), pieces, self.forcing, self.dt)

    def _rings(
        self, members: int, dtype: np.dtype[np.floating]
    ) -> tuple[int, Callable[[], tuple[Array, Array]]]:
        """Into how many pieces to cut each ring, and a maker of scratch space for that."""
        lanes = VECTOR_BYTES // dtype.itemsize

        def cost(pieces: int) -> int:
            return -(-members * pieces // lanes) * (self.size // pieces + _STEP_OVERHEAD)

        cuts = [p for p in (2, 4, 8, 16) if p <= min(lanes, self.size // 8) and self.size % p == 0]
        pieces = min([1, *cuts], key=cost)
        height = self.size // pieces + _HALO + kernels.SLACK
        rows = kernels.SLACK + height * max(1, _BATCH_BYTES // VECTOR_BYTES // height)
        return pieces, functools.partial(_scratch, rows, height, dtype)

    def _advance_strips(self, lanes: int, states: Array, out: Array, steps: int) -> int:
        per_ring = -(-self.size // _STRIP)
        while per_ring * len(states) % lanes and per_ring < 4 * lanes:  # leave no lane idle
            per_ring += 1
        length = -(-self.size // (per_ring * lanes)) * lanes
        items = -(-len(states) * -(-self.size // length) // lanes)
        rows = length + _HALO * _STEPS_PER_PASS + 3 * kernels.SLACK
        advance = ranged(
            kernels.advance_strips,
            items,
            0.3 * states.size * min(steps, _STEPS_PER_PASS),
            length,
            self.forcing,
            self.dt,
            scratch=functools.partial(_scratch, rows, rows, out.dtype),
        )
        passes = max(1, -(-steps // _STEPS_PER_PASS))
        targets = out, np.empty_like(out) if passes > 1 else out
        for left in reversed(range(passes)):
            now = steps // (left + 1)
            if advance(states, targets[left % 2], now):
                return 1
            states, steps = targets[left % 2], steps - now
        return 0
