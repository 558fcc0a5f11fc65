"""The serial update, which the EAKF and the iterative filter share."""

import functools
from collections.abc import Callable

import numpy as np

from fastda_kernels import eakf as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.stacks import weight_lines

from .._geometry.localization import Neighbours, Taper, everywhere
from .._geometry.pieces import Pieces
from .._system import buffers
from .._system.threads import ranged
from .view import View

_IN_CACHE = 1 << 19  # bytes of rows


class SerialUpdate:
    """Updates a stack of rows, of which the first are the view's own, in the cheapest way."""

    def __init__(self, view: View) -> None:
        self._view, work = view, view.work
        self._layout = work.width, work.grid.variables
        members, count, size = work.members, view.count, work.grid.size
        self._by_weights = view.neighbours is None and members * (3 * count + size) < count * (
            count + 2 * size
        )
        # A long line that is observed in order is also read in order, and then the sweep, which
        # threads cannot share, would be a large part of the work.
        self._direct = (
            view.direct
            and not self._by_weights
            and (work.rows.nbytes <= _IN_CACHE or self._streams())
        )

    def _streams(self) -> bool:
        view, grid = self._view, self._view.work.grid
        if len(grid.shape) > 1 or view.neighbours is None or 4 * view.count < grid.size:
            return False
        return bool((np.diff(view.sequence) > 0).all())

    @property
    def sweeps(self) -> bool:
        """Whether the observed ensemble is updated apart from the state."""
        return not self._direct or self._view.network.correlation is not None

    def __call__(self, stack: Array, share: float = 1.0, keep_first: bool = True) -> None:
        """Unless `keep_first`, the view's own rows are of no use afterwards."""
        if not self.sweeps:
            needed = self._view.work.forever if keep_first else self._observed_until
            kernels.analyze_direct(stack, *self._in_state, needed, share)
            return
        self._view.decorrelate()
        sweep, update = self._through_weights if self._by_weights else self._through_steps
        sweep(share)
        for rows in stack if keep_first else stack[1:]:
            update(rows)

    @functools.cached_property
    def _in_state(self) -> tuple[object, ...]:
        view = self._view
        taper = (
            view.neighbours.of_points
            if view.neighbours
            else everywhere(view.work.points, view.count)
        )
        reach = taper.by_observation(view.count)
        return (
            self._layout,
            view.seen,
            view.sequence,
            view.columns,
            reach,
            np.empty(view.work.members),
        )

    @functools.cached_property
    def _observed_until(self) -> Array:
        """For each tile of points, the turn of the last observation in it."""
        view = self._view
        turns = np.zeros(view.work.width // LANES, np.int64)
        np.maximum.at(turns, view.columns % view.work.width // LANES, view.order)
        return turns

    @functools.cached_property
    def _through_weights(self) -> tuple[Callable[..., None], Callable[..., None]]:
        view, weights = self._view, self._view.work.weights()
        y = buffers.aligned(weights.shape[1])
        sweep = functools.partial(kernels.sweep_weights, view.seen, view.sequence, y, weights)
        return sweep, functools.partial(view.work.recombine, weights)

    @functools.cached_property
    def _through_steps(self) -> tuple[Callable[..., None], Callable[..., None]]:
        view, neighbours = self._view, self._view.neighbours
        steps = np.empty((view.count, view.work.members + 2))
        among = neighbours.of_observations if neighbours else everywhere(view.count, view.count)
        needed = view.order.reshape(-1, LANES).max(axis=1)
        arguments = view.seen, view.sequence, among.by_observation(view.count), needed, steps
        return functools.partial(kernels.sweep, *arguments), self._bind_tiles(neighbours, steps)

    def _bind_tiles(self, neighbours: Neighbours | None, steps: Array) -> Callable[..., None]:
        view, members, layers = self._view, self._view.work.members, self._layout[1]

        def scratch(longest: int = 0) -> tuple[Array, Array]:
            weights = buffers.lines(weight_lines(members) if layers > members else 0)
            return buffers.lines(8 * (members + 4)), weights

        def update(own: tuple[Array, Array], start: int, taper: Taper, rows: Array) -> None:
            kernels.update_tiles(*own, start, taper.arrays, taper.turns, steps, self._layout, rows)

        cost = 0.5 * members * min(layers, 2 * members)
        if neighbours:
            in_order = functools.partial(Taper.in_order, turns=view.order)
            return Pieces(neighbours, cost, view.work.rows.nbytes, in_order).bind(update, scratch)
        whole = everywhere(view.work.points, view.count)

        def update_range(first: int, last: int, groups: Array, weights: Array, rows: Array) -> None:
            update((groups, weights), first, whole._replace(spans=whole.spans[first:last]), rows)

        return ranged(
            update_range, len(whole.spans), cost * len(whole.spans) * view.count, scratch=scratch
        )
