"""Adaptive inflation at work, with its state in the context's memory."""

import math
from typing import Protocol

import numpy as np

from fastda_kernels.innovations import MISFIT, USED, VARIANCE
from fastda_kernels.jit import Array
from fastda_kernels.taper import local_sums

from .._system.threads import ranged
from .ceiling import Ceiling
from .context import Context
from .view import View
from .workspace import Workspace

# These were fitted on Lorenz-96; docs/method.md says on which set-ups.
_SAMPLING = 0.32  # the floor of the log factor, for ten members and a forecast far above R
_SAMPLING_DECAY = 0.3  # with the ensemble size, as a power
_FORGETTING = 0.25  # of the learnt factor each cycle, relative to the rate of learning
_GUARD_TARGET = 0.9  # the guard aims to bring the ratio down to this share of its threshold
_GUARD_MOST = 3.5
_DOUBT = 0.2  # a well-behaved observation of this weight joins each local sum
_LARGEST_SURPRISE = 9.0  # one wild observation must not steer the learning


class Adaptation(Protocol):
    """What is needed of an `AdaptiveInflation`."""

    @property
    def rate(self) -> float: ...

    @property
    def most(self) -> float: ...

    @property
    def guard(self) -> float | None: ...


def around_points(view: View, values: Array) -> Array:
    """For each row of per-observation values, the tapered sum at each point."""
    sums = np.empty((len(values), view.work.width))
    if view.neighbours is None:
        sums[...] = values.sum(axis=1, keepdims=True)
    else:
        taper = view.neighbours.of_points
        cost = len(taper.sources) * len(values)
        ranged(local_sums, len(taper.spans), cost)(*taper.arrays, values, sums)
    return sums[:, : view.work.points]


def surprise(misfit: Array, expected: Array) -> Array:
    """The ratio of two local sums, which tends to 1 as their observations fade out of reach."""
    return (misfit + _DOUBT) / (expected + _DOUBT)


class Inflator:
    def __init__(self, options: Adaptation, work: Workspace, context: Context) -> None:
        self._options, self._context = options, context
        self.ceiling = Ceiling(work, context)

    @np.errstate(all="ignore")  # a blow-up is reported when the members are merged
    def inflate(self, view: View, workspaces: list[Workspace]) -> None:
        """Inflate the workspaces by what the view shows of the first."""
        options, work = self._options, view.work
        learnt = self._context.recall("log_inflation", (work.points,))
        misfit, variance, used = view.row(MISFIT), view.row(VARIANCE), view.row(USED)
        share = variance / (1 + variance)  # of the expected misfit that is the forecast's
        sums = around_points(view, np.array([misfit, variance, used, share]))
        floor = _SAMPLING * (10 / work.members) ** _SAMPLING_DECAY * sums[3] / (sums[2] + _DOUBT)
        factor = np.exp(learnt + floor)

        # One step of Fisher scoring on the log factor, from the innovations' likelihood.
        inflated = variance * factor[view.neighbours.cells if view.neighbours else 0]
        share = inflated / (1 + inflated)
        excess = np.minimum(misfit / (1 + inflated), _LARGEST_SURPRISE) - 1
        score, information = around_points(view, np.array([share * excess, share * share]))
        learnt += options.rate * (score / (1 + information) - _FORGETTING * learnt)
        np.clip(learnt, -floor, math.log(options.most), out=learnt)
        learnt[sums[2] == 0] = 0

        if options.guard is not None:
            ratio = surprise(sums[0], factor * sums[1] + sums[2])
            guard = np.clip(ratio / (_GUARD_TARGET * options.guard), 1, _GUARD_MOST)
            factor *= np.where(ratio > options.guard, guard, 1)
        factor[sums[2] == 0] = 1
        work.measure_variance()
        room = np.fmax(self.ceiling.update(view) / work.variance, 1)
        scale = np.sqrt(np.minimum(factor, room))
        for workspace in workspaces:
            workspace.perturbations *= scale
