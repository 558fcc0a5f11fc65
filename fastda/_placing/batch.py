"""The rows of a table that one analysis takes, as the filters see them."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from fastda_kernels.jit import Array

from .._geometry.mesh import Sites
from .locating import Located
from .statuses import USED


class Batch:
    """The observations of one analysis: those `rows` that can be used, or their averages.

    Each row belongs to one of the `groups`, and `first` has a row of each group.
    """

    def __init__(self, located: Located, rows: Array) -> None:
        self._located, table, average = located, located.table, located.outline.layout.average
        self.rows = rows = rows[located.status[rows] == USED]
        self.groups = first = np.arange(len(rows))
        if average:
            cells = np.column_stack(
                [
                    own[rows]
                    for own in (located.nearest, located.layers, located.kinds, located.moments)
                ]
            )
            _, first, groups = np.unique(cells, return_index=True, return_inverse=True, axis=0)
            self.groups, first = np.argsort(np.argsort(first))[groups.ravel()], np.sort(first)
        self.first, precisions = rows[first], table.std[rows] ** -2.0
        added = np.bincount(self.groups, precisions, len(first))
        entries = precisions / added[self.groups], (self.groups, np.arange(len(rows)))
        self.averaging = csr_array(entries, (len(first), len(rows)))
        self.values = self.averaging @ table.values[rows]
        self._std = added**-0.5 if average else table.std[rows]

    def combined(self, observed: Array) -> Iterator[Array]:
        """Each member's observations, from (members, all the table's rows)."""
        return (self.averaging @ member[self.rows] for member in observed)

    def sites(self, unit: float) -> Sites:
        """Where they are, in this unit of distance."""
        own, first = self._located, self.first
        periods, places = own.outline.rules.metric.periods, own.places[first]
        if len(first) < len(self.rows):
            # An average lies at the mean of its parts, which may be either side of a seam.
            gaps, wraps = own.places[self.rows] - places[self.groups], np.isfinite(periods)
            gaps[:, wraps] -= periods[wraps] * np.round(gaps[:, wraps] / periods[wraps])
            places += self.averaging @ gaps
        places /= unit
        levels = self.averaging @ own.levels[self.rows]
        kinds = own.kinds[first]
        labels = own.labels[first]
        return Sites(
            std=self._std,
            correlation=None,
            indices=None,
            positions=places,
            variable=labels if own.probes else None,
            operator=None,
            observed=None,
            layout=(len(first), True, places.tobytes(), levels.tobytes(), kinds.tobytes()),
            levels=levels,
            classes=own.outline.rules.classes[labels],
            kinds=kinds,
            stretch=own.stretch[kinds],
            allowed=own.allowed,
            cells=np.broadcast_to(0, len(first)),
            nearest=np.broadcast_to(0, len(first)),
        )
