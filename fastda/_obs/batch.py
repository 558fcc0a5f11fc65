"""The observations that one analysis assimilates, with superobbing, as the filters take them."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._geometry.mesh import Sites
from .operators.locating import Located
from .statuses import USED

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Batch:
    """The usable `rows` of a table, or their superobs if the layout asks for those.

    `groups` gives each row's superob, and `first` has one row of each superob. Without superobbing
    each row is its own group.
    """

    def __init__(self, located: Located, rows: Array) -> None:
        self._located, table, average = located, located.table, located.spec.layout.average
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
        self._shares = precisions / added[self.groups]
        self.values = self._averages(table.values)
        self._std = added**-0.5 if average else table.std[rows]

    @functools.cached_property
    def averaging(self) -> "csr_array":
        from scipy.sparse import csr_array

        entries = self._shares, (self.groups, np.arange(len(self.rows)))
        return csr_array(entries, (len(self.first), len(self.rows)))

    def _averages(self, values: Array) -> Array:
        """Reduce a value for each of the table's rows to one for each superob."""
        own = values[self.rows]
        return self.averaging @ own if len(self.first) < len(self.rows) else own

    def combined(self, observed: Array) -> Iterator[Array]:
        """Each member's observations, from (members, all the table's rows)."""
        return map(self._averages, observed)

    def sites(self, unit: float, vertical_unit: float = 1.0) -> Sites:
        """Return the observations' positions and errors, in these units of distance and level."""
        own, first = self._located, self.first
        periods, places = own.spec.rules.metric.periods, own.places[first]
        if len(first) < len(self.rows):
            # An average lies at the mean of its parts, which may be either side of a seam.
            gaps, wraps = own.places[self.rows] - places[self.groups], np.isfinite(periods)
            gaps[:, wraps] -= periods[wraps] * np.round(gaps[:, wraps] / periods[wraps])
            places += self.averaging @ gaps
        places /= unit
        levels = self._averages(own.levels) / vertical_unit
        kinds = own.kinds[first]
        labels = own.labels[first]
        return Sites(
            std=self._std,
            correlation=None,
            indices=None,
            positions=places,
            variable=labels if own.operators else None,
            operator=None,
            observed=None,
            layout=(len(first), True, places.tobytes(), levels.tobytes(), kinds.tobytes()),
            levels=levels,
            classes=own.spec.rules.classes[labels],
            kinds=kinds,
            stretch=own.stretch[kinds],
            allowed=own.allowed,
            cells=np.broadcast_to(0, len(first)),
            nearest=np.broadcast_to(0, len(first)),
        )
