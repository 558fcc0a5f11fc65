"""A table's rows against a state that is in memory."""

from typing import Any

import numpy as np
import xarray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fastda_kernels.jit import Array

from .._geometry.mesh import Sites
from .._geometry.network import checked_predictions
from .._grid import members_first
from .batch import Batch
from .locating import USED, Located
from .state import State
from .table import Table


def own_observed(located: Located, rows: Array, observed: Any, dataset: Any) -> Array:
    """The user's observed ensemble of these rows, as (members, rows); NaN if set aside."""
    outline = located.outline
    given = observed(dataset, located.table.frame.iloc[rows]) if callable(observed) else observed
    if isinstance(given, xarray.DataArray) and outline.member in given.dims:
        given = given.transpose(outline.member, ...)
    given = np.asarray(members_first(given))
    if given.ndim == 2 and len(given) == outline.dataset.sizes[outline.member]:
        given = given[outline.members]
    wanted = np.where(located.status[rows] == USED, 0, np.nan)
    return checked_predictions("observed", given, len(outline.members), wanted) + wanted


class Observing:
    """`observed` is the user's own operator or observed ensemble, if any."""

    def __init__(self, state: State, table: Table, observed: Any) -> None:
        self.state, self._observed = state, observed
        self.located = located = Located(state.outline, table, observed is not None)
        for label, probe in located.probes.items():
            located.settle(label, state.fields[label].wet.ravel()[probe.corners])
        if observed is not None:
            tree = KDTree(state.mesh.places.T)
            located.nearest = tree.query(located.places / state.arrangement.unit)[1]
        located.refuse_if_none_is_left()
        self._flat: tuple[Any, Array] | None = None

    def seen(self, sources: list[Array]) -> Array:
        """(members, rows), with NaN for those set aside."""
        located, outline = self.located, self.state.outline
        if self._observed is not None:
            rows = np.arange(len(located.status))
            return own_observed(located, rows, self._observed, outline.replaced(sources))
        found = np.full((len(outline.members), len(located.status)), np.nan)
        for label, (rows, corners, weights, _) in located.probes.items():
            found[:, rows] = self.state.fields[label].observe(sources[label], corners, weights)
        return found

    def _in_a_flat_state(self) -> tuple[Any, Array]:
        """The interpolation as a matrix, and a value of the mesh near each row."""
        if self._flat is None:
            located, mesh = self.located, self.state.mesh
            entries, cells = [(np.empty(0), *np.empty((2, 0), int))], located.nearest.copy()
            for label, (rows, corners, weights, _) in located.probes.items():
                flat, kept = self.state.arrangement.indices(label).ravel(), weights != 0
                entries.append((weights[kept], rows.repeat(kept.sum(axis=1)), flat[corners[kept]]))
                cells[rows] = flat[cells[rows]]
            weights, *places = map(np.concatenate, zip(*entries))
            self._flat = csr_array((weights, places), (len(cells), mesh.size)), cells
        return self._flat

    def read(self, rows: Array, flat: Array) -> Array:
        """What a flat ensemble shows at these rows."""
        if self._observed is None:
            return (self._in_a_flat_state()[0][rows] @ flat.T).T
        dataset = self.state.outline.replaced(self.state.unpack(flat))
        return own_observed(self.located, rows, self._observed, dataset)

    def operator(self, batch: Batch, groups: Any = slice(None)) -> Any:
        """A matrix or a function, from a flat ensemble to these of the batch's observations."""
        averaging = batch.averaging[groups]
        read = np.unique(averaging.indices)
        averaging, rows = averaging[:, read], batch.rows[read]
        if self._observed is None:
            return averaging @ self._in_a_flat_state()[0][rows]
        return lambda flat: (averaging @ self.read(rows, flat).T).T

    def sites(self, batch: Batch) -> Sites:
        """With all that a filter needs which holds the whole state."""
        sites = batch.sites(self.state.arrangement.unit)
        sites.nearest = self._in_a_flat_state()[1][batch.first]
        sites.cells = sites.nearest % self.state.mesh.points[0]
        return sites
