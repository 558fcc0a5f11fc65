"""Applying the observation operators to a state that is in memory."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas
import xarray
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from ..._ensemble.packing import State
from ..._geometry.mesh import Sites
from ..._geometry.network import checked_predictions
from ..._geometry.trees import tree
from ..._grid import member_axis, members_first
from ..batch import Batch
from ..statuses import USED
from . import member_by_member
from .locating import Located

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The values that the members predict, or a function of the Dataset and the table that gives them.
Observed: TypeAlias = ArrayLike | Callable[[xarray.Dataset, pandas.DataFrame], ArrayLike]


def _by_label(
    given: xarray.DataArray, dimension: Hashable, wanted: pandas.Index, what: str | None
) -> xarray.DataArray:
    """Reorder a dimension to the labels `wanted`. If `what` names it, other labels are an error."""
    own = given.indexes.get(dimension)
    if own is None or own.equals(wanted) or len(own) != len(wanted):
        return given
    if own.is_unique and wanted.is_unique and ((places := own.get_indexer(wanted)) >= 0).all():
        # Labels 0, 1, 2, ... may be just a default index.
        return given if _counts(own) and not what else given.isel({dimension: places})
    if what and not _counts(own):
        raise ValueError(
            f"the {what} of observed are {list(own[:4])} and so on, but the ensemble's are "
            f"{list(wanted[:4])}"
        )
    return given


def _counts(labels: pandas.Index) -> bool:
    return labels.equals(pandas.RangeIndex(len(labels)))


def own_observed(
    located: Located, rows: Array, observed: Observed, dataset: xarray.Dataset, checks: bool = True
) -> Array:
    """Return the user's observed ensemble as (members, rows), with NaN for unusable rows.

    Without `checks` the values are only put in order.
    """
    spec = located.spec
    given = observed(dataset, located.table.frame.iloc[rows]) if callable(observed) else observed
    if isinstance(given, pandas.DataFrame):
        given = xarray.DataArray(given.rename_axis(index=None, columns=None))
    if isinstance(given, xarray.DataArray) and given.ndim == 2:
        along = spec.member if spec.member in given.dims else given.dims[member_axis(given)]
        given = given.transpose(along, ...)
        if (labels := dataset.indexes.get(spec.member)) is not None:
            given = _by_label(given, along, labels, "members")
        given = _by_label(given, given.dims[1], located.table.frame.index[rows], None)
    given = np.asarray(members_first(given))
    if given.ndim == 2 and len(given) == spec.dataset.sizes[spec.member]:
        given = given[spec.members]
    if not checks and given.shape[1:] == rows.shape:
        return given
    wanted = np.where(located.status[rows] == USED, 0, np.nan)
    return checked_predictions("observed", given, len(spec.members), wanted) + wanted


class Observing:
    """`observed` is the user's own operator or observed ensemble, if any."""

    def __init__(self, state: State, located: Located, observed: Observed | None) -> None:
        """`located.settle` must have been called."""
        self.state, self.located, self._observed = state, located, observed
        if observed is not None:
            points = tree(state.mesh.places.T)
            located.nearest = points.query(located.places / state.arrangement.unit)[1]
        self.as_dataset: Callable[[Array], xarray.Dataset] = lambda flat: state.spec.replaced(
            state.unpack(flat)
        )
        self._flat: tuple[csr_array, Array] | None = None

    def _in_a_flat_state(self) -> "tuple[csr_array, Array]":
        """The interpolation as a matrix, and a value of the mesh near each row."""
        if self._flat is None:
            from scipy.sparse import csr_array

            located, mesh = self.located, self.state.mesh
            entries, cells = [(np.empty(0), *np.empty((2, 0), int))], located.nearest.copy()
            for label, (rows, corners, weights, _) in located.operators.items():
                flat, kept = self.state.arrangement.indices(label).ravel(), weights != 0
                entries.append((weights[kept], rows.repeat(kept.sum(axis=1)), flat[corners[kept]]))
                cells[rows] = flat[cells[rows]]
            weights, *places = map(np.concatenate, zip(*entries))
            self._flat = csr_array((weights, places), (len(cells), mesh.size)), cells
        return self._flat

    def leaning_on(self, rows: Array, values: Array) -> Array:
        """Whether each observation's operator reads any of the marked values of a flat state."""
        return abs(self._in_a_flat_state()[0][rows]) @ values.astype(float) > 1e-9

    def read(self, rows: Array, flat: Array) -> Array:
        """Return the (members, rows) values that a flat ensemble predicts."""
        count = len(self.state.spec.members)
        if len(flat) != count and (self._observed is not None or self.located.terms):
            # The Dataset holds `count` members, so any other number is read in groups of that size.
            each = np.arange(-(-len(flat) % count), len(flat)).clip(0).reshape(-1, count)
            return np.vstack([self.read(rows, flat[own]) for own in each])[-len(flat) :]
        if self._observed is not None:
            return own_observed(self.located, rows, self._observed, self.as_dataset(flat))
        seen = (self._in_a_flat_state()[0][rows] @ flat.T).T.astype(float, copy=False)
        if terms := self.located.terms:
            member_by_member.observe(
                terms, self.state.spec.members_of(self.as_dataset(flat)), rows, seen
            )
        return seen

    def operator(
        self, batch: Batch, groups: Array | slice = slice(None)
    ) -> "csr_array | Callable[[Array], Array]":
        """A matrix or a function, from a flat ensemble to these of the batch's observations."""
        averaging = batch.averaging[groups]
        read = np.unique(averaging.indices)
        averaging, rows = averaging[:, read], batch.rows[read]
        if self._observed is None and not self.located.terms:
            return averaging @ self._in_a_flat_state()[0][rows]
        return lambda flat: (averaging @ self.read(rows, flat).T).T

    def sites(self, batch: Batch) -> Sites:
        """Return the batch's sites, with the state indices that a global filter needs."""
        sites = batch.sites(self.state.arrangement.unit)
        sites.nearest = self._in_a_flat_state()[1][batch.first]
        sites.cells = sites.nearest % self.state.mesh.points[0]
        return sites
