"""The stochastic ensemble Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import STOCHASTIC

from .._analysis.context import Context
from .._analysis.updates.gain import LocalizedGain
from .._analysis.updates.weights import bind_perturbing, bind_stochastic, bind_update
from .._analysis.view import View
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class EnKF(Filter):
    """The EnKF with perturbed observations (Burgers, van Leeuwen and Evensen, 1998).

    Every member moves by the Kalman gain of the localized covariance. The perturbations of the
    observations are centred, so the mean is that of the `ETKF`.
    """

    _solves_jointly, _weights, _kind_of_update = True, staticmethod(bind_stochastic), STOCHASTIC

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        if not view.neighbours:
            return bind_update(view, view.work, bind_stochastic(view, context))
        draw, innovations = bind_perturbing(view, context, correlated=True)
        gain = LocalizedGain(view, view.neighbours, innovations[: view.members + 1])

        def update() -> None:
            draw()
            gain.apply()

        return update
