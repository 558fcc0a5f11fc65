"""The rows of a table that one analysis takes, as the filters see them."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fastda_kernels.jit import Array

from .._geometry.mesh import Sites
from .locating import USED, Located


class Batch:
    """The observations of one analysis: those rows that can be used, or their averages."""

    def __init__(self, located: Located, rows: Array) -> None:
        self._located, self.all_rows, table = located, rows, located.table
        self.rows = rows = rows[located.status[rows] == USED]
        self.groups = first = np.arange(len(rows))
        if located.state.layout.average:
            cells = located.nearest[rows] * len(located.kind_names) + located.kinds[rows]
            _, first, groups = np.unique(cells, return_index=True, return_inverse=True)
            self.groups, first = np.argsort(np.argsort(first))[groups], np.sort(first)
        self._first, precisions = rows[first], table.std[rows] ** -2.0
        added = np.bincount(self.groups, precisions, len(first))
        shares = precisions / added[self.groups]
        self.averaging = csr_array((shares, (self.groups, rows)), (len(first), len(located.status)))
        self.values = self.averaging @ table.values
        self._std = added**-0.5 if located.state.layout.average else table.std[rows]

    def combined(self, observed: Array) -> Array:
        """From (members, all the table's rows)."""
        if len(self._first) == len(self.rows):
            return observed.take(self.rows, axis=1)
        return np.ascontiguousarray((self.averaging @ observed.T).T)

    def sites(self, operator: Any = None, observed: Array | None = None) -> Sites:
        own, first, mesh = self._located, self._first, self._located.state.mesh
        # An average lies at the mean of its parts, which on a ring may be either side of the seam.
        gaps = own.places[self.rows] - own.places[first][self.groups]
        wraps = np.isfinite(mesh.periods)
        gaps[:, wraps] -= mesh.periods[wraps] * np.round(gaps[:, wraps] / mesh.periods[wraps])
        places = own.places[first] + self.averaging[:, self.rows] @ gaps
        levels, kinds, labels = self.averaging @ own.levels, own.kinds[first], own.labels[first]
        return Sites(
            std=self._std,
            correlation=None,
            indices=None,
            positions=places,
            variable=labels if own.stencils else None,
            operator=operator,
            observed=observed,
            layout=(len(first), True, places.tobytes(), levels.tobytes(), kinds.tobytes()),
            levels=levels,
            classes=own.state.rules.classes[labels],
            kinds=kinds,
            stretch=own.stretch[kinds],
            allowed=own.allowed,
            cells=own.nearest[first] % mesh.points[0],
        )
