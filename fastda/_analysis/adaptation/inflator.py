"""Adaptive inflation of a whole state. What it learns is kept in the context's memory.

The rules are in the kernels: `inflation` finds a factor at each point, `constraint` shares it out
among the values there, `ceiling` caps it, and `calm` handles models that amplify nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from fastda_kernels import calm, ceiling, constraint
from fastda_kernels import inflation as kernels
from fastda_kernels.jit import Array

from ..._geometry.mesh import Bands
from ..._system.threads import ranged
from ..config import Adaptation
from ..context import Context
from ..view import View
from ..workspace import Workspace
from .own_noise import OwnNoise

# The factor on the guard's threshold for the last forecast, which the passes should have fitted.
_AFTER_PASSES = 0.65
# How much sooner the guard acts on a wholly nonlinear forecast: the first, and the last.
_SOONER = 0.2, 1.0


class Inflator:
    """A factor at each point, of which each value there gets its share, up to its ceiling."""

    def __init__(self, options: Adaptation, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self._rules = options.rate, options.most, options.guard or math.inf
        size = int(np.count_nonzero(work.labels < work.labelled))
        self.exposure = 1 / (1 + (work.members / size) ** 2)
        self._amplification = 1.0
        # A caller that knows all the model's noise sets this to None.
        self.own_noise = OwnNoise(work, context) if work.members > size + 1 else None
        self._factor, self._sums = np.ones(work.width), np.empty((kernels.AFTER.stop, work.width))
        self._calm = np.ones(work.labelled + 1)
        self._moments = np.empty((kernels.MOMENTS, work.labelled + 1))
        bands = Bands.of(work.grid)
        self._bands = bands.of_values.reshape(work.labels.shape)
        self._weights = np.ones(len(bands.names) + 1)
        self._by_band = np.empty((3, len(self._weights)))
        self._by_variable = np.empty((4, len(self._calm))), np.empty(len(self._calm))
        self._layout = work.rows, work.width, work.labels
        each = np.ones((4, work.grid.variables * work.width))
        self._factors, self._flat, self._ceilings, self._prior = each
        self._start_variance = np.empty_like(self._prior)  # untouched pages cost no memory
        factors = self._factors, self._sums, self._flat, self._ceilings, self._prior
        self._inflate = ranged(kernels.inflate, work.tiles, work.pass_cost, *factors)

    @property
    def growth(self) -> float:
        """The recent rise of the log variance in a forecast, of the variable that grows most."""
        return float(max(self._history()[calm.GROWTH]))

    def _last_means(self) -> Array:
        """The ensemble means of the last background and the last analysis."""
        return self._context.recall("means", (2, *self._work.mean.shape))

    def _reduction(self) -> Array:
        return self._context.recall("reduction", self._work.mean.shape)

    def _history(self) -> Array:
        return self._context.recall("amplification", (calm.ROWS, self._work.labelled))

    def note_noise(self, variances: Array | float) -> None:
        """Record the mean noise variance added to each variable, so it is not taken for growth."""
        self._history()[calm.NOISE] += variances

    def note_posterior(self) -> None:
        """Record the analysis. The workspace's variance must be up to date."""
        calm.note_posterior(*self._layout, self._moments, self._history(), self._last_means())
        constraint.note_reduction(self._prior, self._work.rows[-1], self._reduction())
        if self.own_noise:
            self.own_noise.note_posterior()

    def before_passes(self, start: Workspace) -> None:
        start.measure_variance()
        self._start_variance[:] = start.rows[-1, : len(self._prior)]

    def after_passes(self, start: Workspace) -> None:
        """Count the variance that the passes took from the window's start as a reduction.

        The end cannot show it, since the model moves variance from one variable to another. The
        start's variance must be up to date.
        """
        self._work.measure_variance()
        constraint.after_passes(
            self._start_variance, start.rows[-1], self._work.rows[-1], self._prior
        )

    def _cap(self, view: View, observed: Array, amplifies: bool) -> None:
        """Set the values' ceilings, once the forecast is measured."""
        work, recall, least = self._work, self._context.recall, self._by_band[2]
        counts = recall("climate_cycles", (2, work.labelled + 1))
        climate = recall("local_climate", (3, *work.mean.shape))
        if "climate" in self._context.memory:  # an older state has one for each whole variable
            _, _, scatter, first = recall("climate", (4, work.labelled))
            climate[0] = np.append(first, 0)[work.labels]
            recall("first_variance", (work.labelled,))[:] = np.maximum(scatter, first)
            del self._context.memory["climate"]
        ceiling.learn_climate(*self._layout, self._moments, amplifies, counts, climate)
        ceiling.allow_misfit(view.seen, observed, self._by_band, least)
        ceiling.of_values(climate, self._bands, self._by_band, least, self._ceilings)

    def _set_calm_factors(self, view: View, share: float) -> None:
        work, (totals, most) = self._work, self._by_variable
        layers = view.order[:0] if view.variables is None else view.variables
        ceiling.allow_misfit(view.seen, layers, totals, most)
        first = self._context.recall("first_variance", (work.labelled,))
        ceiling.of_variables(self._moments, first, most)
        rules, history = self._rules[:2], self._history()
        calm.factors(self._moments, view.seen, layers, rules, most, totals, self._calm, history)
        if share < 1:
            own = work.labels, self._bands, self._weights
            constraint.share_out_calmly(self._calm, *own, self._flat)
        else:  # or an earlier cycle would leave its round-off
            self._flat[:] = 1

    def bind(self, view: View) -> tuple[Callable[..., None], Callable[..., None]]:
        """Two calls that inflate a stack of ensembles, by the innovations of the first.

        The first applies all the rules. The second is the guard alone, for a later forecast of the
        same cycle. Both take the level of `Nonlinearity`.
        """
        work, sums, factor, members = self._work, self._sums, self._factor, self._work.members
        values = np.empty((len(sums), view.seen.shape[1]))
        pool_before, pool_after = (
            view.bind_sums(values[rows], sums[rows]) for rows in (kernels.BEFORE, kernels.AFTER)
        )
        cells = view.neighbours.cells if view.neighbours else np.zeros_like(view.order)
        places, bands, weights = cells if view.neighbours else cells[:0], self._bands, self._weights

        def inflate(stack: Array, nonlinearity: float = 0.0) -> None:
            rate, most, threshold = self._rules
            rules = rate, most, threshold / (1 + _SOONER[0] * nonlinearity)
            learnt = self._context.recall("log_inflation", (work.points,))
            reduction, observed = self._reduction(), view.bands(bands)
            kernels.collect(view.seen, values)
            pool_before()
            kernels.propose(members, self.exposure, values, sums, cells, factor, learnt)
            constraint.most_reduced(reduction, places, values)
            pool_after()
            kernels.settle(members, self.exposure, sums, rules, factor, learnt)
            if len(weights) > 2:
                constraint.weigh_bands(reduction, bands, observed, values, self._by_band, weights)
            constraint.share_out(factor, sums, reduction, bands, weights, self._factors)
            work.measure_variance()
            self._prior[:] = work.rows[-1, : len(self._prior)]
            kernels.measure(*self._layout, self._last_means(), self._moments)
            if self.own_noise:  # it has the known noise in it
                known = self._history()[calm.NOISE]
                np.fmax(known, self.own_noise.variances(), out=known)
            self._amplification = share = calm.amplification(self._moments, self._history())
            self._cap(view, observed, share > 0.5)
            self._set_calm_factors(view, share)
            self._inflate(share, stack)

        def guard(stack: Array, nonlinearity: float) -> None:
            kernels.collect(view.seen, values)
            pool_before()
            threshold = max(_AFTER_PASSES * self._rules[2], 1.0) / (1 + _SOONER[1] * nonlinearity)
            kernels.guard(work.points, self.exposure, sums, threshold, factor)
            constraint.share_out(factor, sums, self._reduction(), bands, weights, self._factors)
            self._flat[:] = 1
            self._inflate(self._amplification, stack)

        return inflate, guard
