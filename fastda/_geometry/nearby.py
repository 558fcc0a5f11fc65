"""A coarse search for the observations that may be in reach of a block of points."""

import itertools

import numpy as np

from fastda_kernels.jit import Array

_MOST_CELLS = 2**20  # along an axis, so that three make one integer
_FINE = 2  # cells to the reach
_AROUND = np.array(list(itertools.product(range(-_FINE, _FINE + 1), repeat=3)))


class Nearby:
    """Observations at (count, 3) positions, sorted into cells."""

    def __init__(self, positions: Array, periods: Array, reach: float) -> None:
        side = reach * (1 + 1e-9) / _FINE
        self._wraps = np.isfinite(periods)
        self._origin = np.where(self._wraps, 0, positions.min(axis=0))
        lengths = np.where(self._wraps, periods, np.maximum(np.ptp(positions, axis=0), side))
        self._counts = np.clip(lengths // side, 1, _MOST_CELLS).astype(np.int64)
        self._sides = np.maximum(lengths / self._counts, side)
        keys = self._keys(self._cells(positions))
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def _cells(self, places: Array) -> Array:
        cells = ((places - self._origin) // self._sides).astype(np.int64)
        return np.where(self._wraps, cells, cells.clip(0, self._counts - 1))

    def _keys(self, cells: Array) -> Array:
        inside = np.where(self._wraps, cells % self._counts, cells.clip(0, self._counts - 1))
        return np.ravel_multi_index(tuple(inside.T), tuple(self._counts))

    def of(self, places: Array) -> Array:
        """The indices, in rising order, of the observations that may reach any of these places."""
        places = places[np.isfinite(places).all(axis=1)]
        cells = self._cells(places)
        cells = cells[np.unique(self._keys(cells), return_index=True)[1]]
        keys = np.unique(self._keys((cells[:, None] + _AROUND).reshape(-1, 3)))
        first, last = (np.searchsorted(self._sorted, keys, side) for side in ("left", "right"))
        counts = last - first
        near = self._order[np.repeat(last - counts.cumsum(), counts) + np.arange(counts.sum())]
        return np.sort(near)
