"""A localization radius that sets itself, separately at each grid point.

The widest radius follows from the ensemble size, the length over which the perturbations are
correlated, and the spacing of the observations. It narrows where the innovations say that the
truth is being lost: there, distant covariances are noise, and acting on them collapses the spread.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastda_kernels import radius as kernels
from fastda_kernels.jit import Array

from .._geometry.mesh import Mesh, Spacing, averages
from .context import Context
from .view import View
from .workspace import Workspace

# Half-widths in correlation lengths, on one axis.
_WIDEST = 10.5  # for ten members
_GROWTH = 0.45  # with the ensemble size, as a power
_NARROWEST = 3.0  # also about what one independent direction takes up
_BY_NOISE = 2.0  # it narrows with the share of the forecast that is fresh noise, of any direction
_SPARE = 1.7  # members for each independent direction along the domain
_OPEN = 8  # domains: as good as no localization

_LENGTH_MEMORY = 20  # cycles
_MOST_OBSERVATIONS = 25  # for each member, within one half-width's box: this bounds the cost


def _between_pairs(work: Workspace, spacing: Spacing) -> float:
    """The roughness of a mesh, from a sample of neighbours, as if they were one unit apart."""
    one, other = (work.rows[:-2, work.columns(side)] for side in spacing.pairs)
    labels = work.labels.ravel()[spacing.pairs[0]], work.labelled
    squares, power = np.square(one - other).sum(axis=0), (one * one + other * other).sum(axis=0)
    with np.errstate(all="ignore"):
        ratios = averages(squares, *labels) / averages(power * spacing.gaps**2, *labels)
    known = ratios[np.isfinite(ratios)]
    return float(known.mean()) if len(known) else 1.0


class Radius:
    """The half-widths of one run, with their state in the context's memory."""

    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self.closed = 1.0  # towards 0 as the radius opens up to no localization
        grid = work.grid
        if isinstance(grid, Mesh):
            self._dimensions, self._columns, self._extent = grid.spacing[:3]
            self._roughness = functools.partial(_between_pairs, work, grid.spacing)
        else:
            self._dimensions = max(sum(length > 1 for length in grid.points), 1)
            self._columns, self._extent = work.points, max(grid.points)
            shape = work.width, grid.variables, np.array(grid.points)
            self._roughness = functools.partial(kernels.roughness, work.rows, *shape)

    def choose(self, observations: int, noise: Workspace | None) -> float:
        """Learn from the forecast in the workspace, and return the widest half-width."""
        work, dimensions = self._work, self._dimensions
        state = self._context.recall("roughness", (2,))
        state[0] = min(state[0] + 1, _LENGTH_MEMORY)
        state[1] += (self._roughness() - state[1]) / state[0]
        length = 1 / math.sqrt(min(max(state[1], 1e-12), 1))
        spacing = max(self._columns / observations, 1) ** (1 / dimensions)
        limit = min(
            spacing * (_MOST_OBSERVATIONS * work.members) ** (1 / dimensions) / 2,
            _OPEN * self._extent,
        )

        def halfwidth(lengths: float) -> float:
            """With more axes, the same number of independent directions is nearer."""
            reach = _NARROWEST * (lengths / _NARROWEST) ** (1 / dimensions)
            return min(max(length * reach, spacing), limit)

        lengths = _WIDEST * (work.members / 10) ** _GROWTH
        if noise:
            lengths /= 1 + _BY_NOISE * self._share_of(noise, state[0])
        # With the whole domain in reach, and members to spare for it, no taper at all is better.
        directions = self._extent / (_NARROWEST * length)
        cover = min(
            2 * halfwidth(lengths) / self._extent, (work.members - 1) / (_SPARE * directions)
        )
        self.closed = max(1 - cover**4, 1e-3)
        self.widest = float(min(halfwidth(lengths) / self.closed, limit))
        self._narrowest = float(min(halfwidth(_NARROWEST), self.widest))
        return self.widest

    def _share_of(self, noise: Workspace, cycles: float) -> float:
        """In the forecast's variance, over so many cycles."""
        for own in (noise, self._work):
            own.measure_variance()
        added, whole = (own.averages(own.variance) for own in (noise, self._work))
        now = np.divide(added, whole, np.zeros_like(whole), where=whole > 0).clip(0, 1).mean()
        share = self._context.recall("noise_share", (1,))
        share += (now - share) / cycles
        return float(share[0])

    def bind(self, view: View) -> Callable[[], Array]:
        """A call that gives the half-width at each point and its padding, from the innovations."""
        work, values = self._work, np.empty((2, view.seen.shape[1]))
        sums, halfwidths = np.empty((2, work.width)), np.empty(work.width)
        pool = view.bind_sums(values, sums)

        def narrowed() -> Array:
            kernels.collect(view.seen, values)
            pool()
            trouble = self._context.recall("trouble", (work.points,))
            kernels.narrow(sums, self.widest, self._narrowest, trouble, halfwidths)
            return halfwidths

        return narrowed
