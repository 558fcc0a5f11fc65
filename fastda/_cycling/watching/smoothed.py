"""What a run takes from its smoother: each cycle's estimate, as it leaves the lag."""

import numpy as np

from fastda_kernels.innovations import STATISTICS, summarize
from fastda_kernels.jit import Array

from ..._analysis.analysis import Analysis
from ..._formats.npz import Stored
from ..._geometry.mesh import Mesh
from ..loop import COLUMNS
from ..storage.settings import SMOOTHED, Settings

FIGURES = "smoothed_rmse", "smoothed_spread"
_FIGURES = slice(COLUMNS.index(FIGURES[0]), COLUMNS.index(FIGURES[1]) + 1)


class Smoothed:
    """An observer. The cycles still within the lag have estimates too, which are not yet final."""

    def __init__(self, settings: Settings, analysis: Analysis) -> None:
        assert settings.lag
        self._settings, self._lag, self._analysis = settings, settings.lag, analysis
        self._past, grid = analysis.keep_past(settings.lag), analysis.work.grid
        self._truths = np.zeros((self._lag, 1 if settings.has_truth else 0, grid.size))
        self._names = [name for name in settings.save if name in SMOOTHED]
        self._held: list[tuple[int, dict[str, Array]]] = []
        self._table, self._unseen = np.empty((1, len(STATISTICS))), np.empty((0, 0))
        self._figures = self._table[0, :2]
        self._real = grid.undiluted if isinstance(grid, Mesh) else 1.0

    def __call__(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        if cycle > self._lag:
            row[_FIGURES] = self._measure(cycle - self._lag, self._held)
        self._past.replace(cycle % self._lag)
        if truth is not None:
            self._truths[cycle % self._lag] = truth

    def _measure(self, cycle: int, held: list[tuple[int, dict[str, Array]]]) -> Array:
        own, truth = self._past.measure(cycle % self._lag), self._truths[cycle % self._lag]
        self._analysis.keep_in_bounds(own.mean)
        summarize(own.rows, own.points, own.grid.variables, self._unseen, self._table, truth, 0)
        if self._names and self._settings.saves(cycle):
            fields = dict(zip(SMOOTHED, (own.mean.copy(), np.sqrt(own.variance))))
            held.append((cycle, {name: fields[name] for name in self._names}))
        return self._figures if self._real == 1 else self._figures * self._real

    def collect(self, table: Array, last: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The series and the fields of all that changed in these rows, which end with `last`."""
        held, self._held = [own for own in self._held if own[0] <= last - self._lag], []
        final = table[max(self._lag - (last - len(table)), 0) :, _FIGURES]
        cycles = range(self._settings.smoothed_from(last + 1), last + 1)
        figures = np.vstack([final, *(self._measure(cycle, held).copy() for cycle in cycles)])
        shape, dtype = (len(held), *self._analysis.work.grid.shape), self._settings.dtype
        fields = {
            n: np.array([own[n] for _, own in held], dtype).reshape(shape) for n in self._names
        }
        return dict(zip(FIGURES, figures.T)), fields

    def state(self) -> Stored:
        return {"past": self._past.work.fields, "past_truth": self._truths}

    def restore(self, state: Stored) -> None:
        self._past.work.fields[...], self._truths[...] = state["past"], state["past_truth"]
