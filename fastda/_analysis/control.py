"""A control forecast, which is updated with the ensemble's gain and its own innovations."""

import dataclasses
from typing import NoReturn

import numpy as np

from fastda_kernels.innovations import INNOVATION, PRECISION, VALUE
from fastda_kernels.jit import Array

from .._errors import analysis_blew_up
from .._geometry import placement
from .._geometry.mesh import Geometry
from .._geometry.network import Network, Window
from .analysis import Analysis, Binder
from .config import FilterConfig
from .context import Context
from .steps import bounds
from .view import View


class ControlledAnalysis(Analysis):
    """The control is the first of the `members`, and the workspace holds the others."""

    def __init__(
        self,
        config: FilterConfig,
        bind: Binder,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> None:
        if members < 3:
            raise ValueError(
                "control needs at least 2 members besides the first, which is the control "
                f"forecast; got {members - 1}"
            )
        super().__init__(config, bind, members - 1, grid, dtype, context)
        self._keeps_the_unreached &= not config.recenter

    def keep_past(self, lag: int) -> NoReturn:
        raise ValueError("lag cannot smooth a control forecast; leave out one of the two")

    def run(self, forecast: Array, out: Array, network: Network, values: Array) -> None:
        self.control_forecast = forecast[:1]
        self._control = forecast[0].astype(float).reshape(self.work.mean.shape)
        others = network
        if network.layout[0]:
            self._seen = placement.predict(network, self.work.grid, forecast, values)[0]
        if network.observed is not None:
            others = dataclasses.replace(others, observed=network.observed[1:])
        if (window := network.window) and window.offsets is not None:
            others = dataclasses.replace(others, window=Window(window.stops, window.offsets[1:]))
        super().run(forecast[1:], out[1:], others, values)
        with np.errstate(over="ignore"):
            out[0] = self._control.ravel()
        if not np.isfinite(out[0]).all():
            raise analysis_blew_up()
        if self._limits is not None:
            self.clipped += bounds.clip_each(out[:1], self.work.grid, self._limits)

    def _update(self, view: View) -> None:
        """Update twice: with the control in the place of the mean, and then the ensemble.

        The gain does not depend on the mean, so both get the same one.
        """
        work, rows, seen = self.work, self.work.rows.copy(), view.seen.copy()
        work.mean[...] = self._control
        view.row(INNOVATION)[:] = (view.row(VALUE) - self._seen[view.order]) * view.row(PRECISION)
        self.update()
        self._control = work.mean.copy()
        work.rows[...], view.seen[...] = rows, seen
        self.update()
        if self.config.recenter:
            work.mean[...] = self._control
