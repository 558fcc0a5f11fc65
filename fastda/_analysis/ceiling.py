"""The variance above which adaptive inflation stops, learnt from the run itself."""

import numpy as np

from fastda_kernels.innovations import MISFIT, PRECISION, USED
from fastda_kernels.jit import Array

from .context import Context
from .view import View
from .workspace import Workspace

_OF_CLIMATE = 1.3
_OF_MISFIT = 0.5


class Ceiling:
    """For each variable, the largest of three scales that inflation cannot itself drive up.

    They are the first ensemble's variance, the misfit to direct observations, and the climate:
    the variance of the mean over space and time.
    """

    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context

    def _last_means(self) -> Array:
        """The last forecast's and the last posterior's."""
        return self._context.recall("means", (2, *self._work.mean.shape))

    def note_posterior(self) -> None:
        self._last_means()[1] = self._work.mean

    def update(self, view: View) -> Array:
        """Learn from the forecast, whose variance must be up to date. Returns (variables, 1)."""
        work = self._work
        cycles, mean, variance, first = self._context.recall("climate", (4, work.grid.variables))
        forecast, posterior = self._last_means()
        if not cycles[0]:
            first[:] = work.variance.mean(axis=1)
        # A mean that only the analyses move wanders as far as the spread lets it. Counted as
        # climate, the two would feed each other without end.
        counts = (_power(work.mean - posterior) > _power(posterior - forecast)) | (cycles == 0)
        forecast[...] = work.mean
        cycles += counts
        now, weight = work.mean.sum(axis=1) / work.points, counts / cycles
        drift = now - mean
        mean += weight * drift
        variance += weight * (_power(work.mean - now[:, None]) + drift * (now - mean) - variance)
        return np.fmax(np.maximum(_OF_CLIMATE * variance, first), self._misfit(view))[:, None]

    def _misfit(self, view: View) -> Array | float:
        """The mean squared innovation beyond the errors, in the units of each variable."""
        if not view.direct:
            return 0.0
        used, variables = view.row(USED), self._work.grid.variables
        excess = (view.row(MISFIT) - used) / np.where(used, view.row(PRECISION) ** 2, 1)
        layer = view.columns // self._work.width
        return (
            _OF_MISFIT * np.bincount(layer, excess, variables) / np.bincount(layer, used, variables)
        )


def _power(fields: Array) -> Array:
    return (fields * fields).sum(axis=1) / fields.shape[1]
