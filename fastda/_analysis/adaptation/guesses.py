"""The half-widths that an ensemble's own correlations suggest.

The horizontal guess is 10.5 (K/10)^0.45 correlation lengths on one axis. With more axes it holds as
many independent directions, at 3 lengths each. The length comes from the correlation of
neighbouring perturbations, averaged over 20 cycles. The guess is at least the observations'
spacing, and a box of two half-widths a side holds at most 25 K observations.

The vertical guess is the half-width whose taper brings the sample correlations within columns
nearest to the true ones, whose squares are estimated without bias. It is averaged over 20 cycles.

On a Dataset, both use a sample of a few thousand pairs of values of each variable. The sample
follows from the grid alone, so the first pass reads it from whichever blocks hold it.
"""

import functools
import math

import numpy as np

from fastda_kernels import radius as kernels

from ..._geometry.localization import gaspari_cohn
from ..._geometry.mesh import Mesh, Pairs, averages
from ..context import Context
from ..workspace import Workspace

# Half-widths in correlation lengths, on one axis.
_WIDEST = 10.5  # for ten members
_GROWTH = 0.45  # with the ensemble size, as a power
_NARROWEST = 3.0  # also about what one independent direction takes up
_OPEN = 8  # times the domain's extent: as good as no localization

_MEMORY = 20  # cycles
_MOST_OBSERVATIONS = 25  # for each member, within one half-width's box: this bounds the cost


def _between_pairs(work: Workspace, pairs: Pairs) -> float:
    """The roughness of a mesh, from a sample of neighbours, as if they were one unit apart."""
    one, other = (work.rows[:-2, work.columns(side)] for side in pairs.ends)
    labels = work.labels.ravel()[pairs.ends[0]], work.labelled
    squares, power = np.square(one - other).sum(axis=0), (one * one + other * other).sum(axis=0)
    with np.errstate(all="ignore"):
        ratios = averages(squares, *labels) / averages(power * pairs.gaps**2, *labels)
    known = ratios[np.isfinite(ratios)]
    return float(known.mean()) if len(known) else 1.0


class Horizontal:
    """The horizontal guess, from the ensemble size and the perturbations' correlation length."""

    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        grid = work.grid
        if isinstance(grid, Mesh):
            self._dimensions, self._columns, self._extent = grid.spacing[:3]
            self._roughness = functools.partial(_between_pairs, work, grid.spacing.across)
        else:
            self._dimensions = max(sum(length > 1 for length in grid.points), 1)
            self._columns, self._extent = work.points, max(grid.points)
            shape = work.width, grid.variables, np.array(grid.points)
            self._roughness = functools.partial(kernels.roughness, work.rows, *shape)

    def learn(self, observations: int) -> float:
        """Update from the background in the workspace, set `limits`, and return the guess."""
        work, dimensions = self._work, self._dimensions
        state = self._context.recall("roughness", (2,))
        state[0] = min(state[0] + 1, _MEMORY)
        state[1] += (self._roughness() - state[1]) / state[0]
        length = 1 / math.sqrt(min(max(state[1], 1e-12), 1))
        spacing = max(self._columns / observations, 1) ** (1 / dimensions)
        crowded = spacing * (_MOST_OBSERVATIONS * work.members) ** (1 / dimensions) / 2
        self.limits = spacing, max(min(crowded, _OPEN * self._extent), spacing)

        def halfwidth(lengths: float) -> float:
            """With more axes, the same number of independent directions is nearer."""
            reach = _NARROWEST * (lengths / _NARROWEST) ** (1 / dimensions)
            return min(max(length * reach, spacing), self.limits[1])

        self.narrowest = halfwidth(_NARROWEST)
        return halfwidth(_WIDEST * (work.members / 10) ** _GROWTH)


class Vertical:
    """The vertical guess, from the correlations within columns."""

    def __init__(self, work: Workspace, context: Context, pairs: Pairs) -> None:
        self._work, self._context, self._columns = work, context, work.columns(pairs.ends)
        self.limits = pairs.gaps.min() / 2, _OPEN * pairs.gaps.max()
        self._tried = np.geomspace(*self.limits, 32)
        self._weights = gaspari_cohn(pairs.gaps / self._tried[:, None], 1)

    def learn(self) -> float:
        """Update from the background in the workspace, and return the guess."""
        members = self._work.members
        one, other = (self._work.rows[:members, side] for side in self._columns)
        with np.errstate(all="ignore"):
            squares = (one * other).sum(axis=0) ** 2 / (
                (one**2).sum(axis=0) * (other**2).sum(axis=0)
            )
        unbiased = ((members - 1) * squares - 1) / max(members - 2, 1)
        errors = np.nansum(self._weights * (self._weights * squares - 2 * unbiased), axis=1)
        state = self._context.recall("vertical_guess", (2,))
        state[0] = min(state[0] + 1, _MEMORY)
        state[1] += (math.log(self._tried[errors.argmin()]) - state[1]) / state[0]
        return math.exp(state[1])
