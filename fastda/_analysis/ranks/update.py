"""The serial update of probits, for one network."""

import numpy as np

from fastda_kernels import quantiles as kernels
from fastda_kernels.innovations import PRECISION, VALUE
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from ..._geometry.localization import Taper, everywhere
from ..._geometry.mesh import Sites
from ..._geometry.taper_pieces import Pieces
from ..._system import buffers
from ..._system.threads import ranged
from ..view import View
from .probits import Probits, scratch, tables

_ROUND_OFF = 1e-12  # of an observed value, beside the largest member's


class QuantileUpdate:
    """The update. `ends` has the bounds of each variable, and last an unbounded pair."""

    def __init__(self, view: View, state: Probits, ends: Array) -> None:
        self._view, self._state, self._ends = view, state, ends
        members, count, work = view.members, view.count, view.work
        self._observed, self._steps = Probits(members, 1, count), np.empty((count, 2 * members))
        self._order, self._given = view.order[:count], np.empty((4, count))
        self._layout, cost = (work.width, work.grid.variables), members * work.grid.variables
        self._whole = everywhere(work.points, count)
        if near := view.neighbours:
            pieces = Pieces(near, cost, state.rows.nbytes, lambda own: own.in_order(view.order))
            self._regress = pieces.bind(self._on_tiles, lambda longest: buffers.lines(members))
        else:
            self._regress = ranged(
                self._everywhere,
                len(self._whole.spans),
                cost * self._whole.entries,
                scratch=lambda: (buffers.lines(members),),
            )
        among = near.of_observations if near else everywhere(count, count)
        posterior_pieces = np.empty((kernels.MOST_PIECES * (members + 1), kernels.PIECE))
        self._sweep = (
            scratch(members),
            (posterior_pieces, np.empty(members + 1), np.empty(members)),
            tables(members),
            *(self._given, self._observed.fits, self._observed.rows),
            *(view.sequence, among.by_observation(count)),
            *(view.order.reshape(-1, LANES).max(axis=1), self._steps),
        )

    def _on_tiles(self, lines: Array, start: int, taper: Taper) -> None:
        own = self._steps, self._layout, self._state.rows
        kernels.regress(lines, start, taper.arrays, taper.turns, *own)

    def _everywhere(self, first: int, last: int, lines: Array) -> None:
        self._on_tiles(lines, first, self._whole._replace(spans=self._whole.spans[first:last]))

    def observe(self, values: Array) -> int:
        """Observe the current members, and return the number of observations to use."""
        self._predicted = self._view.read(self._state.values, values)
        return self._view.observe_as(self._predicted, values)

    def _bounds(self) -> Array:
        """The observed quantities' bounds. Only direct observations and matrices have any."""
        view, network = self._view, self._view.network
        is_plain = network.operator is None and network.observed is None
        if view.variables is not None and (is_plain or isinstance(network, Sites)):
            return self._ends[:, view.variables[: view.count]]
        if network.operator is None or callable(network.operator) or isinstance(network, Sites):
            return self._ends[:, -1:]
        ends, matrix = self._state.ends.T * [-1, 1], network.operator
        up, down, is_open = (abs(matrix) + matrix) / 2, (abs(matrix) - matrix) / 2, np.isinf(ends)
        known, unknown = (
            up @ own + down @ own[:, ::-1] for own in (np.where(is_open, 0, ends), 1.0 * is_open)
        )
        return (np.where(unknown > 0, np.inf, known) * [-1, 1]).T[:, self._order]

    def __call__(self) -> None:
        view, observed = self._view, self._observed
        low, high = self._given[2:] = observed.ends[...] = np.broadcast_to(
            self._bounds(), observed.ends.shape
        )
        self._given[:2] = view.row(VALUE)[: view.count], view.row(PRECISION)[: view.count]
        members = np.take(self._predicted, self._order, axis=1, out=observed.values, mode="clip")
        near = _ROUND_OFF * abs(members).max(axis=0)
        np.copyto(members, low, where=members <= low + near)
        np.copyto(members, high, where=members >= high - near)
        observed.take()
        kernels.sweep(*self._sweep)
        self._regress()
