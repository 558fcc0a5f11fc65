"""The steps of an analysis, on probits, so that nothing leaves its bounds.

The workspace only measures, for the statistics, the inflation and the half-widths: its mean plus a
perturbation would miss a bound by round-off.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Bands, Geometry
from ..._geometry.network import Network
from ..analysis import Analysis
from ..config import FilterConfig
from ..context import Context
from ..steps import bounds
from ..steps.perturbations import blend, relax
from ..view import View
from .probits import Probits
from .update import QuantileUpdate


class RankAnalysis(Analysis):
    update: QuantileUpdate

    def __init__(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> None:
        super().__init__(config, self._bind_view, members, grid, dtype, context)
        if self.parameters:
            raise ValueError(
                "RankHistogramFilter cannot estimate a global parameter; leave it out of the "
                "state's variables, or use the LETKF or the EAKF"
            )
        work, self.scale = self.work, 1.0
        self._state = Probits(members, grid.variables, work.points)
        given = bounds.limits(config.bounds or (None, None), work.labelled).T
        exact = np.array([*(bounds.representable(dtype, *own) for own in given), (-np.inf, np.inf)])
        self._ends = exact.T.astype(float)
        self._state.ends[...] = self._ends[:, work.labels.ravel()]
        self._everywhere = np.ones(grid.size, bool)

    def keep_past(self, lag: int) -> NoReturn:
        raise ValueError("RankHistogramFilter takes no lag; for a smoother, use the LETKF or EAKF")

    def _bind_view(self, view: View, context: Context) -> Callable[..., object]:
        return QuantileUpdate(view, self._state, self._ends)

    def run(self, forecast: Array, out: Array, network: Network, values: Array) -> None:
        if network.correlation is not None:
            raise ValueError(
                "RankHistogramFilter takes no covariance, since it needs uncorrelated observation "
                "errors; give their std instead"
            )
        if network.observed is not None and self.config.inflation != 1:
            raise ValueError(
                "a precomputed observed ensemble cannot follow the inflation of "
                "RankHistogramFilter; give the observation operator as a function instead"
            )
        state = self._state
        self._load(forecast)
        if not network.layout[0]:
            self._adopt(network)
            return self._keep(forecast, out)
        state.take()
        changed = self._inflate(self.config.inflation)
        view = self._view_for(network, values)
        used = self.update.observe(values)
        for witness in self.witnesses:
            witness(view, forecast)
        if view.wild:
            self.warn_of_gross_errors(view)
        if self.inflator and used:
            changed = self._inflate(self._adaptive_factors())
            used = self.update.observe(values)
        if not used:
            return self._keep(forecast, out)
        self._learn_radius()
        if self.lumped:
            self.lumped.note_end(forecast)
            self.lumped.note_forecast(forecast)
        self._relaxed(self.update)
        reached = view.reached()
        if reached is not None:
            changed = changed | np.tile(reached[: self.work.points] > 0, self.work.grid.variables)
        state.give_back(self._everywhere if reached is None else changed)
        if self.lumped and len(own := self.lumped.indices):
            factors = np.ones(len(self._everywhere))
            factors[own] = self.lumped.factors(state.values[:, own]) ** 2
            state.take()
            self._inflate(factors.reshape(self.work.mean.shape))
        with np.errstate(over="ignore"):
            out[...] = state.values
        self._measure(out)
        self._note_posterior(out)

    def _load(self, forecast: Array) -> None:
        """Take the forecast in. Round-off beyond a bound is clipped, and anything more raises."""
        values, (low, high) = self._state.values, self._state.ends
        np.clip(forecast, low, high, out=values)
        if np.array_equal(values, forecast):
            return
        sizes = np.append(self.work.averages(abs(values).max(axis=0)), 0)[self.work.labels.ravel()]
        beyond = abs(values - forecast) > 1e-6 * np.maximum(abs(values), sizes)
        if beyond.any():
            member, index = np.argwhere(beyond)[0]
            name = Bands.of(self.work.grid).variables[self.work.labels.flat[index]]
            raise ValueError(
                f"the forecast has {np.count_nonzero(beyond)} values outside their bounds, such as "
                f"{forecast[member, index]:.6g} in {name} of member {member}. RankHistogramFilter "
                "does not clip the background: make the model respect the bounds, or widen them"
            )

    def _keep(self, forecast: Array, out: Array) -> None:
        self._load(forecast)
        out[...] = self._state.values
        self._measure(out)

    def _inflate(self, factors: Array | float) -> Array:
        """Inflate the probits, refresh the workspace, and return which values have changed."""
        changed = (np.ravel(factors) != 1) & self._everywhere
        if changed.any():
            self._state.inflate(factors)
            self._state.give_back(changed)
        self.work.split(1.0, self._state.values)
        return changed

    def _adaptive_factors(self) -> Array:
        """The factors that adaptive inflation would put on the variances of the values."""
        work = self.work
        work.measure_variance()
        before = work.variance.copy()
        self.inflate(work.rows[None])
        work.measure_variance()
        return np.divide(work.variance, before, np.ones_like(before), where=before > 0)

    def _relaxed(self, update: Callable[[], object]) -> None:
        config, probits = self.config, self._state.fields
        if not (config.relaxation or config.perturbation_relaxation):
            update()
            return
        prior = probits - probits.mean(axis=0)
        variance = prior.var(axis=0)
        update()
        probits -= (mean := probits.mean(axis=0))
        blend(probits, prior, config.perturbation_relaxation or 0)
        relax(probits, variance, probits.var(axis=0), config.relaxation)
        probits += mean
