"""The ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import SYMMETRIC

from .._analysis.context import Context
from .._analysis.updates.transform import bind_transform
from .._analysis.updates.weights import bind_symmetric
from .._analysis.view import View
from .._docstrings import FILTER, shares
from .base import Filter


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class ETKF(Filter):
    """The ensemble transform Kalman filter, with optional spectrum smoothing.

    `halfwidth` localizes only the update of the mean. With few members the perturbations then lose
    too much spread, which `smoothing` restores.

    References
    ----------
    Choi and Lee (2025), Physica D, 472, 134436, Algorithm 1.

    Examples
    --------
    >>> method = fastda.ETKF(halfwidth=7, inflation=1.15, smoothing=0.3)
    >>> fastda.twin_experiment(fastda.Lorenz96(), method, cycles=100).diverged
    False
    """

    _is_local, _solves_jointly = False, True
    _weights, _kind_of_update = staticmethod(bind_symmetric), SYMMETRIC

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return bind_transform(view)
