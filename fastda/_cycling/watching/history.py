"""The rows of the loop's tables, gathered in one array."""

import numpy as np

from fastda_kernels.jit import Array

from ..columns import COLUMNS


class History:
    """One array that doubles as it fills.

    A list of small tables would fragment the heap between the large temporary arrays, and the
    process would then grow by the size of a state every cycle.
    """

    def __init__(self) -> None:
        self._rows, self._count = np.empty((1024, len(COLUMNS))), 0

    def add(self, table: Array) -> None:
        end = self._count + len(table)
        if end > len(self._rows):
            larger = np.empty((2 * end, len(COLUMNS)))
            larger[: self._count] = self._rows[: self._count]
            self._rows = larger
        self._rows[self._count : end], self._count = table, end

    def last(self, count: int) -> Array:
        """A copy of that many rows, or of all if there are fewer."""
        return self._rows[max(self._count - count, 0) : self._count].copy()

    def keep_last(self, count: int) -> None:
        kept, self._count = self.last(count), 0
        self.add(kept)
