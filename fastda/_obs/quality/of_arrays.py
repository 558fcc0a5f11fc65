"""The `Screening` of an array's `Observations`."""

import dataclasses

import numpy as np

from fastda_kernels.innovations import REJECTED
from fastda_kernels.jit import Array

from ..._analysis.config import FilterConfig
from ..._analysis.context import Context
from ..._analysis.report import Report
from ..._analysis.view import Sight
from ..._geometry import placement
from ..._geometry.network import Network
from ..._grid import Grid
from ..verification.rows import of_a_network
from .screening import Screened, Screening


class ArrayScreening:
    """Quality control for a state that is an array. `found` is the last analysis's result."""

    def __init__(self, config: FilterConfig, grid: Grid, context: Context) -> None:
        self._config, self._grid, self._context = config, grid, context
        self._screening, self._spreading = Screening(config), slice(int(config.control), None)
        self._periods = np.full(3, np.inf)
        self._periods[-len(grid.points) :] = np.where(grid.periodic, grid.points, np.inf)
        self.found = Screened(np.empty(0), np.empty(0), np.empty(0, bool))
        self._given: tuple[Network, Array] | None = None

    def __call__(self, forecast: Array, network: Network, values: Array) -> tuple[Network, Array]:
        """Return the network with estimated errors, and corrected values (NaN if rejected)."""
        self._given, grid, static = None, self._grid, self._context.static
        if not len(values):
            self.found = Screened(values, values, np.empty(0, bool))
            return network, values
        if self._config.obs_errors and network.correlation is not None:
            raise ValueError(
                "obs_errors attributes all correlation between innovations to the background, so "
                "it cannot learn errors that are correlated; give std, or leave out obs_errors"
            )
        rows, points = of_a_network(network, values, grid, None, 0), np.zeros((len(values), 3))
        periods = self._periods
        if rows.axes == ["row"]:
            points[:, 0], periods = rows.places[:, 0], np.full(3, np.inf)
        else:
            points = placement.in_three_axes(network, grid).T
        seen = placement.predict(network, grid, forecast, values)[self._spreading]
        fixed = None if static is None else placement.read(network, grid, static, values)
        given = rows, (points, periods), (seen, fixed), self._context.memory
        self._rows, self._given = rows, (network, values)
        self.found = found = self._screening.before(*given)
        values = np.where(found.rejected, np.nan, values - found.bias)
        return dataclasses.replace(network, std=found.std), values

    def learn(self, analysis: Array, view: Sight | None) -> None:
        if not (self._given and self._config.learns_of_observations):
            return
        network, values = self._given
        mean, rejected = np.full(len(values), np.nan), np.zeros(len(values), bool)
        if network.observed is None:
            mean = placement.predict(network, self._grid, analysis, values)[self._spreading].mean(0)
        if view:
            rejected = view.row(REJECTED)[view.sequence] > 0
        self._screening.after(mean, rejected)

    def add_to(self, report: Report) -> None:
        """Correct the report, in which the filter counted the gross errors as missing values."""
        found = self.found
        report["rejected"] += int(found.rejected.sum())
        report["missing"] -= int(found.rejected.sum())
        for group in self._rows.group[found.rejected].tolist() if found.rejected.any() else ():
            if (
                name := self._rows.groups[group].variable
            ) != "observed" or self._grid.variables == 1:
                report["variables"][int(name) if name.isdecimal() else 0]["rejected"] += 1
        report.update(bias=found.bias, used_std=found.std, rejected_by_buddy_check=found.rejected)
