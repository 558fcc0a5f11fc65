"""The stochastic ensemble Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import STOCHASTIC

from .._analysis.context import Context
from .._analysis.updates.gain import LocalizedGain
from .._analysis.updates.weights import bind_perturbing, bind_stochastic, bind_update
from .._analysis.view import View
from .._docstrings import FILTER, shares
from .base import Filter


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class EnKF(Filter):
    """The stochastic ensemble Kalman filter, with perturbed observations.

    The perturbations are centred, so the analysis mean is that of the `ETKF`.

    References
    ----------
    Burgers, van Leeuwen and Evensen (1998), Monthly Weather Review, 126, 1719-1724.

    Examples
    --------
    >>> analysis = fastda.EnKF().analyze([[1], [2], [3]], fastda.Observations([4], std=1), seed=0)
    >>> print(analysis.mean().round(6))
    3.0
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
