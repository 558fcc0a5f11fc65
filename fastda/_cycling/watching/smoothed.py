"""What a run takes from its smoother: each cycle's estimate, as it leaves the lag."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from fastda_kernels.innovations import STATISTICS, summarize
from fastda_kernels.jit import Array

from ..._analysis.analysis import Analysis
from ..._formats.npz import Stored
from ..._geometry.mesh import Mesh
from ..columns import COLUMNS
from ..storage.settings import SMOOTHED, Settings

FIGURES = "smoothed_rmse", "smoothed_spread"
_FIGURES = slice(COLUMNS.index(FIGURES[0]), COLUMNS.index(FIGURES[1]) + 1)


_Field = TypeVar("_Field")


class Smoothed(Generic[_Field]):
    """Records the smoother's estimates. Those of cycles still within the lag are provisional."""

    def __init__(self, settings: Settings) -> None:
        assert settings.lag
        self._settings, self._lag = settings, settings.lag
        self.sources = [name for name in settings.save if name in SMOOTHED]
        self._held: list[tuple[int, dict[str, _Field]]] = []
        self._table, self._unseen = np.empty((1, len(STATISTICS))), np.empty((0, 0))
        self._figures = self._table[0, :2]

    def follow(self, analysis: Analysis, as_saved: Callable[[str, Array], _Field]) -> None:
        """From now on this analysis updates the past too."""
        self._analysis, self._as_saved, grid = analysis, as_saved, analysis.work.grid
        self._past = analysis.keep_past(self._lag)
        self._truths = np.zeros((self._lag, 1 if self._settings.has_truth else 0, grid.size))
        self._real = grid.undiluted if isinstance(grid, Mesh) else 1.0

    def __call__(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        if cycle > self._lag:
            row[_FIGURES] = self._measure(cycle - self._lag, self._held)
        self._past.replace(cycle % self._lag)
        if truth is not None:
            self._truths[cycle % self._lag] = truth

    def _measure(self, cycle: int, held: list[tuple[int, dict[str, _Field]]]) -> Array:
        own, truth = self._past.measure(cycle % self._lag), self._truths[cycle % self._lag]
        self._analysis.keep_in_bounds(own.mean)
        summarize(own.rows, own.points, own.grid.variables, self._unseen, self._table, truth, 0)
        if self.sources and self._settings.saves(cycle):
            fields = dict(zip(SMOOTHED, (own.mean.copy(), np.sqrt(own.variance))))
            held.append(
                (cycle, {name: self._as_saved(name, fields[name]) for name in self.sources})
            )
        return self._figures if self._real == 1 else self._figures * self._real

    def collect(self, table: Array, last: int) -> tuple[dict[str, Array], list[dict[str, _Field]]]:
        """The series and fields of each cycle whose estimate changed in `table`, up to `last`."""
        held, self._held = [own for own in self._held if own[0] <= last - self._lag], []
        final = table[max(self._lag - (last - len(table)), 0) :, _FIGURES]
        cycles = range(self._settings.smoothed_from(last + 1), last + 1)
        figures = np.vstack([final, *(self._measure(cycle, held).copy() for cycle in cycles)])
        return dict(zip(FIGURES, figures.T)), [own for _, own in held]

    def state(self) -> Stored:
        return {"past": self._past.work.fields, "past_truth": self._truths}

    def restore(self, state: Stored) -> None:
        for name, array in self.state().items():
            array[...] = state[name].reshape(array.shape)
