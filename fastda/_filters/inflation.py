"""Inflation that the innovations steer, separately at each grid point."""

import math
from dataclasses import dataclass

import numpy as np

from fastda_kernels.innovations import MISFIT, USED, VARIANCE
from fastda_kernels.jit import Array
from fastda_kernels.taper import local_sums

from .. import _checks
from .._threads import ranged
from .._workspace import Workspace
from .ceiling import Ceiling
from .context import Context
from .view import View

# These were fitted on Lorenz-96; docs/method.md says on which set-ups.
_SAMPLING = 0.32  # the floor of the log factor, for ten members and a forecast far above R
_SAMPLING_DECAY = 0.3  # with the ensemble size, as a power
_FORGETTING = 0.25  # of the learnt factor each cycle, relative to the rate of learning
_GUARD_TARGET = 0.9  # the guard aims to bring the ratio down to this share of its threshold
_GUARD_MOST = 3.5
_DOUBT = 0.2  # a well-behaved observation of this weight joins each local sum
_LARGEST_SURPRISE = 9.0  # one wild observation must not steer the learning


@dataclass(frozen=True, kw_only=True)
class AdaptiveInflation:
    """Inflation that needs no tuning, from the innovations around each grid point.

    The factor is the product of three: a floor for the sampling error of the update, a part that
    is learnt slowly, and a guard that acts at once where the truth is being lost. It is 1 where
    no observation is in reach, and never takes the variance much above the state's own variability.

    Parameters
    ----------
    rate
        How fast the learnt part follows the innovations, per cycle; 0 turns it off.
    most
        The upper limit of the learnt part.
    guard
        The guard acts where the squared innovations exceed this many times their expected size;
        None turns it off.
    """

    rate: float = 0.05
    most: float = 2.0
    guard: float | None = 1.7

    def __post_init__(self) -> None:
        _checks.settle(
            self,
            rate=_checks.non_negative("rate", self.rate),
            most=_checks.number("most", self.most),
            guard=None if self.guard is None else _checks.number("guard", self.guard),
        )
        if self.rate > 1:
            raise ValueError(f"rate must be between 0 and 1, got {self.rate}")
        for name, value in (("most", self.most), ("guard", self.guard)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be at least 1, got {value}")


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
    """Applies an `AdaptiveInflation`, with its state in the context's memory."""

    def __init__(self, options: AdaptiveInflation, work: Workspace, context: Context) -> None:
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
