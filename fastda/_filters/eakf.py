"""The serial ensemble adjustment Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.few import SERIAL

from .._analysis.context import Context
from .._analysis.updates.serial import SerialTiles, SerialUpdate
from .._analysis.updates.weights import bind_serial
from .._analysis.view import View
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class EAKF(Filter):
    """The serial EAKF of Anderson (2001, 2003).

    Observations are taken one by one, in the order given. Each is regressed onto the state, with
    the regression multiplied by the taper.
    """

    _tiles, _is_serial = SerialTiles, True
    _weights, _kind_of_update = staticmethod(bind_serial), SERIAL

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return SerialUpdate(view)
