"""Leave-one-out cross-validation of the half-width: binds the `validation` kernel."""

import functools
import math

import numpy as np

from fastda_kernels import validation as kernels
from fastda_kernels.simd import LANES

from ..._geometry.localization import Places, periods_of
from ..._geometry.mesh import Geometry
from ..._system import buffers
from ..view import Sight

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_NEAR = 2**23  # values of the observations in reach of one


class Validation:
    """Cross-validation for the observations of one view."""

    def __init__(self, view: Sight, grid: Geometry, serial: bool) -> None:
        self._view, periods = view, periods_of(grid)
        places, order = Places.of(view.network, grid), view.order
        geometry, wraps = np.full((5, len(order)), np.nan), np.flatnonzero(np.isfinite(periods))
        geometry[:3] = places.positions[:, order]
        self.in_use = geometry[kernels.IN_USE]
        self.in_use[:] = 1
        geometry[wraps] %= periods[wraps, None]
        rules = np.ones((1, 1)), 0 * order, 0 * order
        if sites := places.sites:
            geometry[kernels.LEVEL] = sites.levels[order]
            classes, kinds = (own[order].astype(np.int64) for own in (sites.classes, sites.kinds))
            rules = np.array(sites.allowed.T, float, order="C"), classes, kinds
        width = buffers.padded(view.members)
        near = np.zeros((min(view.count, _MOST_NEAR // width), width + kernels.BEYOND))
        scratch = np.empty(LANES), near, np.zeros((view.members + 2, width))
        self._validate = functools.partial(
            kernels.validate, view.seen, geometry, periods, rules, serial, scratch
        )

    def __call__(
        self, halfwidths: tuple[float, float], count: int, turn: float
    ) -> tuple[float, float, float]:
        """The result of `kernels.validate` for `count` observations that are left out in turn.

        They are evenly spread, and each `turn` picks different ones.
        """
        view, count = self._view, min(count, self._view.count)
        step = view.count / count
        left_out = step * (turn * _GOLDEN % 1), step, count
        if view.network.correlation is None:
            return self._validate(halfwidths, *left_out)
        correlated = view.seen.copy()
        view.decorrelate()
        found = self._validate(halfwidths, *left_out)
        view.seen[...] = correlated
        return found
