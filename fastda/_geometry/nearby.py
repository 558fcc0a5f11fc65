"""Which of many observations are in reach of a block of points, whatever its shape."""

import itertools

import numpy as np

from fastda_kernels.jit import Array

from .trees import tree

_MOST_CELLS = 2**20  # along an axis, so that three make one integer
_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


class Nearby:
    """Observations at (count, 3) positions, sorted into cells as wide as their reach."""

    def __init__(self, positions: Array, periods: Array, reach: float) -> None:
        self._positions = positions
        self._reach = reach * (1 + 1e-9)
        self._wraps = np.isfinite(periods)
        self._box = np.where(self._wraps, periods, 0)
        self._origin = np.where(self._wraps, 0, positions.min(axis=0))
        lengths = np.where(self._wraps, periods, np.maximum(np.ptp(positions, axis=0), self._reach))
        self._counts = np.clip(lengths // self._reach, 1, _MOST_CELLS).astype(np.int64)
        self._sides = np.maximum(lengths / self._counts, self._reach)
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
        """Their indices, in rising order."""
        places = places[np.isfinite(places).all(axis=1)]
        cells = self._cells(places)
        cells = cells[np.unique(self._keys(cells), return_index=True)[1]]
        keys = np.unique(self._keys((cells[:, None] + _AROUND).reshape(-1, 3)))
        first, last = (np.searchsorted(self._sorted, keys, side) for side in ("left", "right"))
        counts = last - first
        near = self._order[np.repeat(last - counts.cumsum(), counts) + np.arange(counts.sum())]
        inside = np.where(places < np.where(self._wraps, self._box, np.inf), places, 0)
        block = tree(inside, balanced=False, periods=self._box if self._wraps.any() else None)
        gaps = block.query(self._positions[near], distance_upper_bound=self._reach)[0]
        return np.sort(near[np.isfinite(gaps)])
