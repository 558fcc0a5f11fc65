"""An analysis with no localization, straight from the user's array and into the result.

The state is read once and written once, in its own order and precision, and is never copied.
"""

from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from fastda_kernels import weights as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import VECTOR_BYTES

from .._errors import analysis_blew_up
from .._geometry import placement
from .._geometry.network import Network
from .._grid import Grid
from .._system import buffers
from .._system.threads import ranged
from .config import FilterConfig
from .context import Context
from .steps import bounds
from .suspects import warn_of_observations
from .updates.weights import Finder, Weights
from .view import Sight

_BLOCK_BYTES = 2**17  # what stays in a second-level cache beside the weights
_NONE = np.empty((0, 0))
_Bound: TypeAlias = tuple[tuple[Array, Array], Callable[[Array, Array], int]]  # panels, and kernel


class Unlocalized:
    """For ensembles of one shape and one thread at a time, like an `Analysis`."""

    def __init__(self, config: FilterConfig, members: int, grid: Grid, context: Context) -> None:
        self.config, self.context, self._members, self._grid = config, context, members, grid
        self._limits = bounds.limits(config.bounds, grid.variables) if config.bounds else None
        self._scale, self._form = config.scale, cast(object, None)
        self._bound: _Bound | None = None
        self.sight: Sight | None = None

    def _look(self, forecast: Array, network: Network, values: Array) -> Sight:
        if self.sight and self.sight.network.layout == network.layout:
            self.sight.network = network
        else:
            self.sight = Sight(self._members, self._grid, network, self.config)
            bind = cast(Callable[[Sight, Context], Finder], self.config.weights)
            self._find = bind(self.sight, self.context)
        source, indices = forecast, self.sight.indices
        if indices is None:
            source = placement.observed_by(network, self._grid, forecast, values)
        self.sight.pick(source, indices, values, self._scale)
        return self.sight

    def run(self, forecast: Array, out: Array, network: Network, values: Array) -> int:
        """Analyse into `out`, which may be `forecast`, and return how many values were clipped.

        The two arrays must have the same memory layout.
        """
        sight = self._look(forecast, network, values)
        if sight.wild:
            warn_of_observations(sight)
        if sight.used:
            sight.decorrelate()
            self._apply(self._find().for_size(*forecast.shape), forecast, out)
        else:
            out[...] = forecast
        return 0 if self._limits is None else bounds.clip_each(out, self._grid, self._limits)

    def _bind(self, forecast: Array, in_columns: bool, rank: int, is_factored: bool) -> _Bound:
        (members, size), dtype = forecast.shape, forecast.dtype
        rank += is_factored and self._scale != 1
        panels = (
            np.zeros((-(-members // 4), rank, 4), dtype),
            np.zeros((-(-rank // 4) * is_factored, members, 4), dtype),
        )
        width, height = 3 * VECTOR_BYTES // dtype.itemsize, 4 * len(panels[0]) + 1
        groups = 1 if in_columns else max(_BLOCK_BYTES // (3 * VECTOR_BYTES * height), 4)
        groups, rank = min(groups, -(-size // width)), 4 * len(panels[1])

        def scratch() -> tuple[Array, Array]:
            slots = buffers.aligned(groups + 1, height, width, dtype=dtype)
            return slots, buffers.aligned(rank + 1, width, dtype=dtype)

        cost = forecast.nbytes * (10 + (2 * rank or members) / 2) / 100
        blocks, given = -(-size // (groups * width)), (panels, self._scale, in_columns)
        return panels, ranged(kernels.apply, blocks, cost, *given, scratch=scratch)

    def _apply(self, weights: Weights, forecast: Array, out: Array) -> None:
        (left, right), in_columns = weights, not forecast.flags.c_contiguous
        form = in_columns, len(left), right is not None
        if self._bound is None or self._form != (forecast.dtype, form):
            self._bound, self._form = self._bind(forecast, *form), (forecast.dtype, form)
        panels, apply = self._bound
        rtpp = self.config.perturbation_relaxation or 0.0
        kernels.lay_out(left, _NONE if right is None else right, self._scale, rtpp, panels)
        is_risky = np.may_share_memory(out, forecast) and _may_overflow(
            panels, self._scale, forecast
        )
        result = np.empty_like(forecast) if is_risky else out
        if apply(forecast.T, result.T) if in_columns else apply(forecast, result):
            raise analysis_blew_up()
        if is_risky:
            out[...] = result


def _may_overflow(panels: tuple[Array, Array], scale: float, forecast: Array) -> bool:
    """Whether the result could overflow: an analysis in place must not fail halfway."""
    largest = max(-float(forecast.min()), float(forecast.max()))
    with np.errstate(all="ignore"):
        outer, inner = (1 + float(np.abs(own).sum(axis=1).max(initial=0)) for own in panels)
    return not 4 * largest * (scale + outer * inner) < float(np.finfo(forecast.dtype).max)
