"""How nonlinear a run's forecasts are, and what the iterative filter then does differently.

A linear update cannot bring in a member that has gone off along another branch of the flow, and
the few such members then decide the covariances. docs/method.md has the rules.
"""

from collections.abc import Callable

import numpy as np

from fastda_kernels import nonlinear as kernels
from fastda_kernels.jit import Array

from ..._system.threads import ranged
from ..context import Context
from ..view import View
from ..workspace import Workspace

_MEMORY = 20  # cycles
_LEAST, _FULL = 0.002, 0.02  # mean unexplained shares, between which the level goes from 0 to 1
# The rules act in every cycle. Where a forecast raises the log variance by less than this, they
# would take more spread than the model gives back, and a filter that is adrift would not lock on.
_ENOUGH_GROWTH = 0.5

# At level 1:
_SOFTENING = 0.05  # of the squared innovation
_PULL = 0.2


def _ramp(value: float, start: float, end: float) -> float:
    return min(max((value - start) / (end - start), 0.0), 1.0)


class Nonlinearity:
    """Its `level` is from 0 to 1. At 0, which is where a linear model keeps it, nothing is done."""

    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self._pooling: tuple[View, Array, Callable[[], object]] | None = None
        self._distances = np.empty((work.members, work.width))  # untouched pages cost no memory
        self._draw_in = ranged(kernels.draw_in, work.tiles, 4 * work.pass_cost, self._distances)

    @property
    def level(self) -> float:
        return float(self._context.recall("nonlinearity", (2,))[0])

    def learn(self, unexplained: float, growth: float) -> None:
        state = self._context.recall("nonlinearity", (2,))
        share = state.item(1) + (unexplained - state.item(1)) / _MEMORY
        level = _ramp(share, _LEAST, _FULL) * _ramp(growth, _ENOUGH_GROWTH / 2, _ENOUGH_GROWTH)
        state[0], state[1] = level, share

    def note_members(self, view: View) -> None:
        """How far out each is, around each point, before an update changes what the view shows."""
        if self._pooling is None or self._pooling[0] is not view:
            squares = np.empty((view.members, view.seen.shape[1]))
            self._pooling = view, squares, view.bind_sums(squares, self._distances)
        _, squares, pool = self._pooling
        np.square(view.seen[: view.members], out=squares)
        pool()

    def soften(self, view: View, share: float) -> None:
        """For a pass with this share: a regression errs the more, the farther it is followed."""
        kernels.soften(view.seen, _SOFTENING * self.level * share)

    def draw_in(self, stack: Array, weight: float = 1.0) -> None:
        """After the update."""
        self._draw_in(_PULL * self.level * weight, stack)

    def add_gap(self, promised: Array) -> None:
        """The mean that an update promised, less that of the new forecast, is a likely error."""
        weights = self._context.rng.standard_normal((self._work.members, 1, 1))
        weights -= weights.mean()
        self._work.perturbations += (self.level * weights) * (promised - self._work.mean)
