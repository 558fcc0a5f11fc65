"""The serial ensemble adjustment Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import SERIAL

from .._analysis.context import Context
from .._analysis.updates.serial import SerialTiles, SerialUpdate
from .._analysis.updates.weights import bind_serial
from .._analysis.view import View
from .._docstrings import FILTER, shares
from .base import Filter


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class EAKF(Filter):
    """The serial ensemble adjustment Kalman filter.

    It takes the observations one by one, in the order given, and localizes each one's regression
    onto the state.

    References
    ----------
    Anderson (2001), Monthly Weather Review, 129, 2884-2903; and (2003), 131, 634-642.

    Examples
    --------
    >>> analysis = fastda.EAKF().analyze([[1], [2], [3]], fastda.Observations([4], std=1))
    >>> print(analysis.mean().round(6), analysis.var(ddof=1).round(6))
    3.0 0.5
    """

    _tiles, _is_serial = SerialTiles, True
    _weights, _kind_of_update = staticmethod(bind_serial), SERIAL

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return SerialUpdate(view)
