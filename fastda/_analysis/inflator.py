"""Adaptive inflation at work, with its state in the context's memory."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastda_kernels import calm, constraint
from fastda_kernels import inflation as kernels
from fastda_kernels.jit import Array

from .._geometry.mesh import Bands
from .._system.threads import ranged
from .context import Context
from .view import View
from .workspace import Workspace

# Of the guard's threshold, once passes have used part of the observations and should fit them.
_AFTER_PASSES = 0.65
# How much sooner the guard acts on a wholly nonlinear forecast: the first, and the last.
_SOONER = 0.2, 1.0


class Adaptation(Protocol):
    """What is needed of an `AdaptiveInflation`."""

    @property
    def rate(self) -> float: ...

    @property
    def most(self) -> float: ...

    @property
    def guard(self) -> float | None: ...


class Inflator:
    """The ceiling is the largest of three scales that inflation cannot itself drive up.

    They are the first ensemble's variance, the misfit to direct observations, and the climate:
    the variance of the mean over space and time.
    """

    def __init__(self, options: Adaptation, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self._rules = options.rate, options.most, options.guard or math.inf
        size = int(np.count_nonzero(work.labels < work.labelled))
        self.exposure = 1 / (1 + (work.members / size) ** 2)
        self._amplification = 1.0
        self._factor, self._sums = np.ones(work.width), np.empty((kernels.AFTER.stop, work.width))
        self._calm, self._ceiling = np.ones((2, work.labelled + 1))
        self._moments = np.empty((kernels.MOMENTS, work.labelled + 1))
        bands = Bands.of(work.grid)
        self._bands = bands.of_values.reshape(work.labels.shape)
        self._weights = np.ones(len(bands.names) + 1)
        self._layout = work.rows, work.width, work.labels
        padded = np.pad(work.labels, ((0, 0), (0, work.width - work.points)), "edge").ravel()
        self._factors, self._flat, self._prior = np.ones((3, len(padded)))
        factors = self._factors, self._sums, padded, self._flat, self._ceiling, self._prior
        self._inflate = ranged(kernels.inflate, work.tiles, work.pass_cost, *factors)

    @property
    def growth(self) -> float:
        """The recent rise of the log variance in a forecast, of the variable that grows most."""
        return float(max(self._history()[calm.GROWTH]))

    def _last_means(self) -> Array:
        """The last forecast's and the last posterior's."""
        return self._context.recall("means", (2, *self._work.mean.shape))

    def _reduction(self) -> Array:
        return self._context.recall("reduction", self._work.mean.shape)

    def _history(self) -> Array:
        return self._context.recall("amplification", (calm.ROWS, self._work.labelled))

    def note_noise(self, variances: Array | float) -> None:
        """Noise of this mean variance, for each variable, is no growth."""
        self._history()[calm.NOISE] += variances

    def note_posterior(self) -> None:
        """Once the workspace's variance is up to date."""
        calm.note_posterior(*self._layout, self._moments, self._history(), self._last_means())
        constraint.note_reduction(self._prior, self._work.rows[-1], self._reduction())

    def bind(self, view: View) -> tuple[Callable[..., None], Callable[..., None]]:
        """Calls that inflate a stack of rows by what the view shows of the first.

        The second is the guard alone, for a later forecast of the same cycle. Both may be told the
        level of `Nonlinearity`.
        """
        work, sums, factor, ceiling = self._work, self._sums, self._factor, self._ceiling
        recall, members, variables = self._context.recall, work.members, work.labelled
        values = np.empty((len(sums), view.seen.shape[1]))
        pool_before, pool_after = (
            view.bind_sums(values[rows], sums[rows]) for rows in (kernels.BEFORE, kernels.AFTER)
        )
        cells = view.neighbours.cells if view.neighbours else np.zeros_like(view.order)
        layers = view.order[:0] if view.variables is None else view.variables
        totals, moments = np.empty((4, variables + 1)), self._moments
        bands, weights, by_band = self._bands, self._weights, np.empty((3, len(self._weights)))

        def inflate(stack: Array, nonlinearity: float = 0.0) -> None:
            rate, most, threshold = self._rules
            rules = rate, most, threshold / (1 + _SOONER[0] * nonlinearity)
            learnt = recall("log_inflation", (work.points,))
            kernels.collect(view.seen, values)
            pool_before()
            kernels.propose(members, self.exposure, values, sums, cells, factor, learnt)
            reduction = self._reduction()
            constraint.most_reduced(reduction, cells if view.neighbours else cells[:0], values)
            pool_after()
            kernels.settle(members, self.exposure, sums, rules, factor, learnt)
            if len(weights) > 2:
                constraint.weigh_bands(
                    reduction, bands, view.bands(bands), values, by_band, weights
                )
            constraint.share_out(factor, sums, reduction, bands, weights, self._factors)
            work.measure_variance()
            self._prior[:] = work.rows[-1, : len(self._prior)]
            history, climate = self._history(), recall("climate", (4, variables))
            kernels.measure(*self._layout, self._last_means(), moments)
            self._amplification = share = calm.amplification(moments, history)
            kernels.learn_climate(moments, share > 0.5, ceiling, climate)
            kernels.allow_misfit(view.seen, layers, totals, ceiling)
            calm.factors(
                moments, view.seen, layers, rules[:2], ceiling, totals, self._calm, history
            )
            if share < 1:
                constraint.share_out_calmly(self._calm, work.labels, bands, weights, self._flat)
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
