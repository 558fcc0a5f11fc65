"""How nonlinear a run's forecasts are, and what the iterative filter then does differently.

After the first pass, with share a, no linear model would leave an observed variance over v / (1 + a
v), where v is that before the pass, in squared errors. What the new forecast has beyond that and
one more squared error is taken as a share of the expected misfit. That is multiplied by the
inflation's `exposure`, and averaged over the observations and about 20 cycles. From 0.002 to 0.02,
it takes the *level* from 0 to 1.

The full level needs forecasts that raise the log variance by 0.5, and it fades out at 0.25. It
stays 0 with fixed inflation, and with more members than values. Above 0 there are four rules:

- `soften`: in each pass, an error's variance grows by 0.05 level times the squared innovation. A
  regression errs the more, the farther it is followed.
- `draw_in`: after an update, each member's perturbation is multiplied by 1 + 0.2 level (m - q) / (m
  + q), where q is its tapered sum of Y² there and m the members' mean of q. The mean stays. A
  linear update cannot bring in a member on another branch of the flow, and a few such members then
  decide the covariances.
- `add_gap`: the mean that the last update of the start promised for the end, less the mean then
  forecast, is added to the perturbations with random weights the size of the level. That gap is a
  likely error.
- The inflation guard's threshold is divided by 1 + 0.2 level, and by 1 + level for the last
  forecast. Spread is best added where the innovations ask for it.

The constants were fitted on one case alone: Lorenz-96 with F = 16, 25% observed and 20 members.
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
# would take more spread than the model gives back, and a diverged filter would not recover.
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
        """Record each member's distance from the mean around each point, before an update."""
        if self._pooling is None or self._pooling[0] is not view:
            squares = np.empty((view.members, view.seen.shape[1]))
            self._pooling = view, squares, view.bind_sums(squares, self._distances)
        _, squares, pool = self._pooling
        np.square(view.seen[: view.members], out=squares)
        pool()

    def soften(self, view: View, share: float) -> None:
        """Enlarge the errors of large innovations, for a pass with this share."""
        kernels.soften(view.seen, _SOFTENING * self.level * share)

    def draw_in(self, stack: Array, weight: float = 1.0) -> None:
        """After an update, shrink the far members' perturbations and stretch the near ones."""
        self._draw_in(_PULL * self.level * weight, stack)

    def add_gap(self, promised: Array) -> None:
        """Add the `promised` mean less the new forecast's to the members, with random weights."""
        weights = self._context.rng.standard_normal((self._work.members, 1, 1))
        weights -= weights.mean()
        self._work.perturbations += (self.level * weights) * (promised - self._work.mean)
