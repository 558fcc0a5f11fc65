"""The ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import SYMMETRIC

from .._analysis.context import Context
from .._analysis.updates.transform import bind_transform
from .._analysis.updates.weights import bind_symmetric
from .._analysis.view import View
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class ETKF(Filter):
    """The ETKF of Choi and Lee (2025), Algorithm 1.

    The mean moves by the Kalman gain of the localized covariance. The perturbations are
    multiplied by the symmetric root of (I + Yᵀ R⁻¹ Y)⁻¹, which is *not* localized: with few
    members that removes too much spread, and `smoothing` is what restores it.
    """

    _is_local, _solves_jointly = False, True
    _weights, _kind_of_update = staticmethod(bind_symmetric), SYMMETRIC

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return bind_transform(view)
