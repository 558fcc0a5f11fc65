"""The serial update, which the EAKF and the iterative filter share.

It first sweeps through the observed ensemble, which alone is serial (Anderson and Collins, 2007).
Each tile of points then takes its observations in order, on any thread. A small state with direct
observations, or a long line that is densely observed in order, skips the sweep and is updated in
place. Without localization, many observations are gathered into one K × K matrix, so the time is
linear in their number.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastda_kernels import eakf as kernels
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.stacks import weight_lines

from ..._geometry.localization import Localizer, Neighbours, Places, Taper, everywhere
from ..._geometry.taper_pieces import Pieces
from ..._system import buffers, memory
from ..._system.threads import ranged
from ..tiles import Scratch
from ..view import Sight, View
from ..workspace import Workspace

_IN_CACHE = 1 << 19  # bytes of rows
_SMALLEST_BATCH, _MOST_BATCHES = 2**14, 32


def _bind_sweep(seen: Array, order: Array, among: Taper, steps: Array) -> Callable[[float], None]:
    """Bind the sweep among the observations. Column j of `seen` is assimilated in turn order[j]."""
    sequence = np.empty(len(steps), np.int64)
    sequence[order[: len(steps)]] = np.arange(len(steps))
    reach, needed = among.by_observation(len(steps)), order.reshape(-1, LANES).max(axis=1)
    return functools.partial(kernels.sweep, seen, sequence, reach, needed, steps)


class SerialTiles:
    """A `TileUpdate`: the steps that the sweep among the observations has left, at each tile."""

    def __init__(self, steps: Array, order: Array) -> None:
        self._steps, self._order, self._members = steps, order, steps.shape[1] - 2

    @classmethod
    def from_notes(cls, notes: Array, order: Array) -> "SerialTiles":
        return cls(np.ascontiguousarray(notes), order)

    @classmethod
    def notes(cls, sight: Sight, localizer: Callable[[], Localizer], places: Places) -> Array:
        """The sweep, a batch at a time. Each first takes the steps before it, as a state would.

        So the taper among all the observations is never held, and threads share most of the work.
        """
        members, search = sight.members, localizer()
        steps = np.empty((sight.count, members + 2))
        size = max(_SMALLEST_BATCH, -(-sight.count // _MOST_BATCHES))
        for first in range(0, sight.count, size):
            own = slice(first, first + size)
            batch = Neighbours(search, places.subset(own))
            seen = buffers.aligned(len(sight.seen), len(batch.order))
            sight.seen.take(first + batch.order, axis=1, out=seen, mode="clip")
            if first:
                memory.give_back()
                earlier = Neighbours(search, places.subset(slice(first)), batch)
                tiles, innovations = cls(steps, earlier.order), seen[members].copy()
                seen[members] = 0
                tiles.bind(earlier, 1, None)(seen[: members + 2], (seen.shape[1], 1))
                seen[members] = innovations - math.sqrt(members - 1) * seen[members]
            _bind_sweep(seen, batch.order, batch.of_observations, steps[own])(1.0)
        return steps

    def bind(
        self, neighbours: Neighbours, layers: int, budget: int | None
    ) -> Callable[..., object]:
        """A call that updates rows, given their layout. `budget` is that of `Pieces`."""
        pieces = Pieces(neighbours, self.cost(layers), budget, self.prepared)
        return pieces.bind(self.update, functools.partial(self.scratch, layers))

    def cost(self, layers: int) -> float:
        return 0.5 * self._members * min(layers, 2 * self._members)

    def prepared(self, taper: Taper) -> Taper:
        return taper.in_order(self._order)

    def scratch(self, layers: int, longest: int) -> Scratch:
        weights = buffers.lines(weight_lines(self._members) if layers > self._members else 0)
        return buffers.lines(8 * (self._members + 4)), weights, np.empty(longest, np.int64)

    def update(
        self, scratch: Scratch, start: int, taper: Taper, rows: Array, layout: tuple[int, int]
    ) -> None:
        *work, live = scratch
        work.append(live[:0] if taper.factors is None else live)  # see Taper.narrow
        kernels.update_tiles(*work, start, taper.arrays, taper.turns, self._steps, layout, rows)


class SerialUpdate:
    """Updates a stack of rows, of which the first are the view's own, in the cheapest way."""

    def __init__(self, view: View) -> None:
        self._view, work = view, view.work
        self._layout, self._own = (work.width, work.grid.variables), work.rows[None]
        self._follower: Callable[[], object] | None = None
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
        """Whether the state is a line that is densely observed, in order."""
        view, grid = self._view, self._view.work.grid
        if len(grid.shape) > 1 or view.neighbours is None or 4 * view.count < grid.size:
            return False
        return bool((np.diff(view.sequence) > 0).all())

    @property
    def sweeps(self) -> bool:
        """Whether the observed ensemble is updated apart from the state."""
        return not self._direct or self._view.network.correlation is not None

    def __call__(
        self, stack: Array | None = None, share: float = 1.0, keep_first: bool = True
    ) -> None:
        """Update the stack. Without `keep_first`, the view's own rows may be left half updated."""
        stack = self._own if stack is None else stack
        if self._direct and self._view.network.correlation is None:
            needed = self._view.work.forever if keep_first else self._observed_until
            kernels.analyze_direct(stack, *self._in_state, needed, share)
        else:
            self._view.decorrelate()
            self._sweep(share)
            for rows in stack if keep_first else stack[1:]:
                self._update(rows)
        if self._follower:
            self._follower()

    def lead(self, work: Workspace) -> None:
        """From now on, also update these other layers at the same points."""
        self._follower = functools.partial(self._bind(work), work.rows)

    @functools.cached_property
    def _steps(self) -> Array:
        view = self._view
        return view.work.weights() if self._by_weights else np.zeros((view.count, view.members + 2))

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
            self._steps if self._follower else np.empty((1, view.members + 2)),
        )

    @functools.cached_property
    def _observed_until(self) -> Array:
        """For each tile of points, the turn of the last observation in it."""
        view = self._view
        turns = np.zeros(view.work.width // LANES, np.int64)
        np.maximum.at(turns, view.columns % view.work.width // LANES, view.order)
        return turns

    @functools.cached_property
    def _sweep(self) -> Callable[[float], None]:
        view, steps = self._view, self._steps
        if self._by_weights:
            y = buffers.aligned(steps.shape[1])
            return functools.partial(kernels.sweep_weights, view.seen, view.sequence, y, steps)
        among = (
            view.neighbours.of_observations
            if view.neighbours
            else everywhere(view.count, view.count)
        )
        return _bind_sweep(view.seen, view.order, among, steps)

    @functools.cached_property
    def _update(self) -> Callable[[Array], object]:
        return self._bind(self._view.work)

    def _bind(self, work: Workspace) -> Callable[[Array], object]:
        """A call that applies the sweep's steps to rows shaped like this workspace's."""
        view, layout = self._view, (work.width, work.grid.variables)
        if self._by_weights:
            return functools.partial(work.recombine, self._steps)
        tiles = SerialTiles(self._steps, view.order)
        if view.neighbours:
            run = tiles.bind(view.neighbours, layout[1], work.rows.nbytes)
            return lambda rows: run(rows, layout)
        whole = everywhere(work.points, view.count)

        def update(first: int, last: int, own: Scratch, rows: Array) -> None:
            tiles.update(own, first, whole._replace(spans=whole.spans[first:last]), rows, layout)

        cost = tiles.cost(layout[1]) * whole.entries
        return ranged(
            update, len(whole.spans), cost, scratch=lambda: (tiles.scratch(layout[1], 0),)
        )
