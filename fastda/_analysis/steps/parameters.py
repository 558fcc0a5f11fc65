"""Keeping the spread of a model's parameters, which no forecast renews."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Mesh
from ..context import Context
from ..workspace import Workspace

# Nothing makes a parameter's spread grow again, and most of what an update takes is by chance.
_RELAXATION = 0.9
_LEAST_SPREAD = 0.2  # as a share of the first spread
_UNCHANGED = 1e-3, 1e-6  # of the interquartile range, and of the value: files may round


class Parameters:
    """Global parameters, analysed as fields and then averaged.

    Updated by all the observations at once, a parameter would be swamped by their chance
    correlations. See Aksoy, Zhang and Nielsen-Gammon (2006).
    """

    def __init__(self, work: Workspace, mesh: Mesh, context: Context) -> None:
        self._work, self._context = work, context
        self._indices = [np.flatnonzero(mesh.labels == label) for label in mesh.parameters]
        self._columns = [work.columns(indices) for indices in self._indices]

    def note_forecast(self, forecast: Array) -> None:
        """Record the parameters' spread before any inflation, which they do not keep."""
        self._spreads = forecast[:, [indices[0] for indices in self._indices]].std(
            axis=0, dtype=float
        )

    def remember(self) -> None:
        self._priors = [self._work.rows[:-2, columns].var(axis=0) for columns in self._columns]

    def average(self) -> None:
        """Average each parameter, weighting a point by the share of variance removed there."""
        rows = self._work.rows
        first = self._context.recall("parameter_spread", (len(self._columns),))
        first[first == 0] = self._spreads[first == 0]
        for columns, prior, spread, least in zip(
            self._columns, self._priors, self._spreads, _LEAST_SPREAD * first
        ):
            if not prior.all():
                continue
            local = rows[:-1, columns]
            left = local[:-1].var(axis=0) / prior
            weights = np.maximum(1 - left, 0) + 1e-12
            pooled = local @ weights / weights.sum()
            wanted = spread * (
                _RELAXATION + (1 - _RELAXATION) * np.sqrt(np.average(left, weights=weights))
            )
            pooled[:-1] *= max(wanted, min(least, spread)) / pooled[:-1].std()
            rows[:-1, columns] = pooled[:, None]

    def spread_over(self, members: Array) -> None:
        """Write the averaged parameters to all points, also those that no observation reached."""
        for indices, columns in zip(self._indices, self._columns):
            members[:, indices] = (
                self._work.rows[:-2, columns[0]] + self._work.rows[-2, columns[0]]
            )[:, None]


class LumpedParameters:
    """Scalars, and variables along names, that the model has never changed while it changed others.

    Each value keeps its spread as a global parameter does. A change shows in the quartiles, so
    the members may come in another order, and the model may clip a few of them.
    """

    def __init__(self, work: Workspace, mesh: Mesh, context: Context) -> None:
        self._work, self._mesh, self._context = work, mesh, context
        self._labels = mesh.labels.ravel()
        self.indices = np.empty(0, np.int64)  # of the parameters, in a flat state

    def _values(self) -> Array:
        """Each one's first spread, and its quartiles at the start of the forecast."""
        return self._context.recall("lumped_values", (3, *self._mesh.labels.shape)).reshape(3, -1)

    def _changed(self) -> Array:
        return self._context.recall("changed_by_the_model", (len(self._mesh.names),))

    def _unchanged(self) -> Array:
        return np.flatnonzero(np.append(self._changed() == 0, False)[self._labels])

    def note_start(self, members: Array) -> None:
        """Record the quartiles of the members that the model is about to be given."""
        own = self._unchanged()
        self._values()[1:, own] = np.quantile(members[:, own], [0.25, 0.75], axis=0)

    def note_end(self, members: Array) -> None:
        """Compare the forecast with those quartiles, and set `indices` to the unchanged values."""
        own, changed = self._unchanged(), self._changed()
        before, after = self._values()[1:, own], np.quantile(members[:, own], [0.25, 0.75], axis=0)
        least = _UNCHANGED[0] * (before[1] - before[0]) + _UNCHANGED[1] * abs(before)
        is_known = before[1] > before[0]
        changed[self._labels[own[is_known & (abs(after - before) > least).any(axis=0)]]] = 1
        own = own[is_known & changed.any() & (changed[self._labels[own]] == 0)]
        self.indices = own[np.isin(self._labels[own], self._mesh.lumped)]

    def note_forecast(self, uninflated: Array) -> None:
        """Record the parameters' spread before inflation, and after it from the workspace."""
        own, first = self._unchanged(), self._values()[0]
        new = own[first[own] == 0]
        first[new] = uninflated[:, new].std(axis=0, dtype=float)
        self._spreads = uninflated[:, self.indices].std(axis=0, dtype=float)
        self._priors = self._work.rows[:-2, self._work.columns(self.indices)].std(axis=0)

    def factors(self, posterior: Array) -> Array:
        """The factors on the perturbations of the `indices`, given their analysis."""
        spreads, first = posterior.std(axis=0), self._values()[0, self.indices]
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.minimum(spreads / self._priors, 1)
            wanted = np.minimum(self._spreads, first) * (_RELAXATION + (1 - _RELAXATION) * left)
            found = np.maximum(wanted, _LEAST_SPREAD * first) / spreads
        return np.where(np.isfinite(found), found, 1)

    def keep_spread(self) -> None:
        rows, columns = self._work.rows, self._work.columns(self.indices)
        rows[:-2, columns] *= self.factors(rows[:-2, columns])
