"""What is taken from the ensemble after each analysis, on request."""

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.workspace import Workspace
from ..._geometry.mesh import Geometry, Mesh
from ..loop import COLUMNS
from ..storage.settings import SMOOTHED, Settings, field_shape

_CRPS = COLUMNS.index("crps")


class Scores:
    """The CRPS of each cycle, and the ranks of the truth among the members over all cycles."""

    def __init__(self, members: int, grid: Geometry) -> None:
        self._real = grid.real if isinstance(grid, Mesh) else slice(None)
        self.ranks = np.zeros(members + 1, np.int64)
        # In a sorted sample, half the mean distance between members is a weighted sum.
        self._weights = (2 * np.arange(members)[:, None] + 1 - members) / members**2

    def __call__(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        errors = np.sort((ensemble - truth)[:, self._real], axis=0)
        row[_CRPS] = np.abs(errors).mean() - (self._weights * errors).sum(axis=0).mean()
        self.ranks += np.bincount((errors < 0).sum(axis=0), minlength=len(self.ranks))


class Snapshots:
    """Copies of the fields of the cycles that are to be saved, until somebody collects them."""

    def __init__(self, settings: Settings, work: Workspace) -> None:
        self._settings, self._work = settings, work
        self._held: dict[str, list[Array]] = {
            name: [] for name in settings.save if name not in SMOOTHED
        }
        self.count = 0

    def __call__(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        if not self._settings.saves(cycle):
            return
        for name, held in self._held.items():
            if name == "truth":
                held.append(np.array(truth))
            elif name == "spread":
                held.append(np.sqrt(self._work.variance))
            else:
                held.append((ensemble if name == "ensemble" else self._work.mean).copy())
        self.count += 1

    def collect(self, count: int) -> dict[str, Array]:
        """The first `count` of each field; the rest belong to a cycle that did not finish."""
        fields = {}
        for name, held in self._held.items():
            shape = field_shape(name, self._settings.members, self._work.grid.shape)
            dtype = "float64" if name == "truth" else self._settings.dtype
            fields[name] = np.array(held[:count], dtype).reshape(count, *shape)
            held.clear()
        self.count = 0
        return fields
