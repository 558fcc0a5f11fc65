"""Global parameters, analysed as fields and then averaged (Aksoy, Zhang and Nielsen-Gammon, 2006).

Updated by all the observations at once, a parameter would be swamped by their chance correlations.
"""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Mesh
from ..context import Context
from ..workspace import Workspace

# Nothing makes a parameter's spread grow again, and most of what an update takes is by chance.
_RELAXATION = 0.9
_LEAST_SPREAD = 0.2  # of the first


class Parameters:
    def __init__(self, work: Workspace, mesh: Mesh, context: Context) -> None:
        self._work, self._context = work, context
        self._indices = [np.flatnonzero(mesh.labels == label) for label in mesh.parameters]
        self._columns = [work.columns(indices) for indices in self._indices]

    def note_forecast(self, forecast: Array) -> None:
        """Before any inflation, which they do not keep."""
        self._spreads = forecast[:, [indices[0] for indices in self._indices]].std(
            axis=0, dtype=float
        )

    def remember(self) -> None:
        self._priors = [self._work.rows[:-2, columns].var(axis=0) for columns in self._columns]

    def average(self) -> None:
        """Each point counts by the share of the variance that its analysis removed."""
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
        """Also where no observation reached, and the forecast was kept."""
        for indices, columns in zip(self._indices, self._columns):
            members[:, indices] = (
                self._work.rows[:-2, columns[0]] + self._work.rows[-2, columns[0]]
            )[:, None]
