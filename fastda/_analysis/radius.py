"""A localization radius that sets itself, separately at each grid point.

The widest radius follows from the ensemble size, the length over which the perturbations are
correlated, and the spacing of the observations. It narrows where the innovations say that the
truth is being lost: there, distant covariances are noise, and acting on them collapses the spread.
"""

import math

import numpy as np

from fastda_kernels.innovations import MISFIT, USED, VARIANCE
from fastda_kernels.jit import Array

from .context import Context
from .inflator import around_points, surprise
from .view import View
from .workspace import Workspace

# Half-widths in correlation lengths, on one axis.
_WIDEST = 10.5  # for ten members
_GROWTH = 0.45  # with the ensemble size, as a power
_NARROWEST = 3.0

_CALM = 1.5  # ratios of squared innovations to their expected size below this are no trouble
_MEMORY = 0.9  # the share of the trouble that outlasts a cycle
_NARROWING = 5.5
_LENGTH_MEMORY = 20  # cycles
_MOST_OBSERVATIONS = 25  # for each member, within one half-width's box: this bounds the cost


class Radius:
    """The half-widths of one run, with their state in the context's memory."""

    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self._axes = [axis for axis, length in enumerate(work.grid.points) if length > 1]

    def choose(self, observations: int) -> float:
        """Learn from the forecast in the workspace, and return the widest half-width."""
        work, dimensions = self._work, max(len(self._axes), 1)
        state = self._context.recall("roughness", (2,))
        state[0] = min(state[0] + 1, _LENGTH_MEMORY)
        state[1] += (self._roughness() - state[1]) / state[0]
        length = 1 / math.sqrt(min(max(state[1], 1e-12), 1))
        spacing = max(work.points / observations, 1) ** (1 / dimensions)
        limit = min(
            spacing * (_MOST_OBSERVATIONS * work.members) ** (1 / dimensions) / 2,
            max(work.grid.points),
        )

        def halfwidth(lengths: float) -> float:
            """With more axes, the same number of independent values is nearer."""
            return min(max(length * lengths ** (1 / dimensions) * dimensions**0.4, spacing), limit)

        self.widest = float(halfwidth(_WIDEST * (work.members / 10) ** _GROWTH))
        self._narrowest = min(halfwidth(_NARROWEST), self.widest)
        return self.widest

    @np.errstate(all="ignore")
    def _roughness(self) -> float:
        """One minus the correlation of neighbouring perturbations, over all axes and variables."""
        work = self._work
        fields = work.perturbations.reshape(work.members, -1, *work.grid.points)
        power = _squares(fields)
        ratios = [_squares(np.diff(fields, axis=2 + axis)) / (2 * power) for axis in self._axes]
        known = [ratio for ratio in np.ravel(ratios) if math.isfinite(ratio)]
        return sum(known) / len(known) if known else 1.0

    @np.errstate(all="ignore")
    def narrowed(self, view: View) -> Array:
        """The half-width at each point and its padding, given the view's innovations."""
        values = np.array([view.row(MISFIT), view.row(VARIANCE) + view.row(USED)])
        ratio = surprise(*around_points(view, values))
        trouble = self._context.recall("trouble", (self._work.points,))
        trouble += (1 - _MEMORY) * (np.log(np.fmax(ratio / _CALM, 1)) - trouble)
        halfwidths = np.full(self._work.width, self._narrowest, float)
        halfwidths[: trouble.size] = np.fmax(
            self.widest / (1 + _NARROWING * trouble), self._narrowest
        )
        return halfwidths


def _squares(fields: Array) -> Array:
    """The mean square of each variable."""
    flat = fields.reshape(*fields.shape[:2], -1)
    return np.einsum("kvp,kvp->v", flat, flat) / flat.shape[2]
