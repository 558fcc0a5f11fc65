"""The points' taper a piece at a time, so that threads share the search and it need not fit."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._system.threads import WORTH_SHARING, ranged
from .localization import Neighbours, Taper

_ENTRIES = 2**15  # in a piece: it should still be in cache when it is used
_ENOUGH_PIECES = 32  # to keep the threads evenly busy
_ALWAYS_KEPT = 64 << 20  # bytes


class Pieces:
    """Runs of tiles with their tapers, kept for the next cycle while they fit in `budget` bytes.

    A budget of None is for a single use. `cost` is a rough time for using one entry, in
    nanoseconds. `prepare` may add to each taper.
    """

    def __init__(
        self,
        neighbours: Neighbours,
        cost: float,
        budget: int | None,
        prepare: Callable[[Taper], Taper] = lambda taper: taper,
    ) -> None:
        self._neighbours, self._prepare = neighbours, prepare
        self._budget = 0 if budget is None else max(budget, _ALWAYS_KEPT)
        self._kept: dict[int, Taper] = {}
        before = neighbours.candidates
        tiles, total = len(before) - 1, int(before[-1])
        self._cost = cost * total
        count = max(total / _ENTRIES, min(self._cost / WORTH_SHARING, _ENOUGH_PIECES))
        self._edges = [0, tiles]
        if self._cost >= WORTH_SHARING:
            cuts = np.searchsorted(before, np.linspace(0, total, math.ceil(count), endpoint=False))
            self._edges = np.unique([*cuts, tiles]).tolist()

    def _taper(self, piece: int) -> Taper:
        if (taper := self._kept.get(piece)) is None:
            first, last = self._edges[piece : piece + 2]
            taper = self._prepare(self._neighbours.of_tiles(first, last))
            if self._budget > 0:  # threads may race on this, which only keeps a piece more
                self._kept[piece] = taper
                self._budget -= 0 if self._neighbours.is_whole else taper.nbytes
        return taper

    def bind(
        self, use: Callable[..., object], scratch: Callable[[int], object]
    ) -> Callable[..., object]:
        """Bind ``use(scratch(longest), first_tile, taper, ...)`` to all the pieces."""
        if len(self._edges) == 2:
            taper = self._taper(0)
            return functools.partial(use, scratch(taper.longest), 0, taper)
        longest = int(np.diff(self._neighbours.candidates).max())

        def run(first: int, last: int, own: object, *arguments: object) -> None:
            for piece in range(first, last):
                use(own, self._edges[piece], self._taper(piece), *arguments)

        return ranged(run, len(self._edges) - 1, self._cost, scratch=lambda: (scratch(longest),))
