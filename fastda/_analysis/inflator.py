"""Adaptive inflation at work, with its state in the context's memory."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastda_kernels import inflation as kernels
from fastda_kernels.jit import Array

from .._system.threads import ranged
from .context import Context
from .view import View
from .workspace import Workspace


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
        self._factor, self._ceiling = np.ones(work.width), np.empty(work.grid.variables)
        self._sums = np.empty((kernels.AFTER.stop, work.width))
        self._inflate = ranged(
            kernels.inflate, work.tiles, work.pass_cost, self._factor, self._ceiling
        )

    def _last_means(self) -> Array:
        """The last forecast's and the last posterior's."""
        return self._context.recall("means", (2, *self._work.mean.shape))

    def note_posterior(self) -> None:
        self._last_means()[1] = self._work.mean

    def bind(self, view: View) -> Callable[[Array], None]:
        """A call that inflates a stack of rows by what the view shows of the first."""
        work, sums, factor, ceiling = self._work, self._sums, self._factor, self._ceiling
        recall, members, variables = self._context.recall, work.members, work.grid.variables
        values = np.empty((len(sums), view.seen.shape[1]))
        pool_before, pool_after = (
            view.bind_sums(values[rows], sums[rows]) for rows in (kernels.BEFORE, kernels.AFTER)
        )
        cells = view.neighbours.cells if view.neighbours else np.zeros_like(view.order)
        layers = view.columns // work.width if view.direct else view.columns[:0]
        totals = np.empty((2, variables))

        def inflate(stack: Array) -> None:
            learnt = recall("log_inflation", (work.points,))
            kernels.collect(view.seen, values)
            pool_before()
            kernels.propose(members, values, sums, cells, factor, learnt)
            pool_after()
            kernels.settle(members, sums, *self._rules, factor, learnt)
            work.measure_variance()
            climate = recall("climate", (4, variables))
            kernels.learn_climate(work.rows, work.width, ceiling, climate, self._last_means())
            kernels.allow_misfit(view.seen, layers, totals, ceiling)
            self._inflate(stack)

        return inflate
