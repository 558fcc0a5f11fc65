"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from .._analysis.context import Context
from .._analysis.updates.local import LocalTiles, bind_local
from .._analysis.updates.transform import bind_transform
from .._analysis.view import View
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class LETKF(Filter):
    """The LETKF of Hunt, Kostelich and Szunyogh (2007).

    Each grid point has its own analysis, with the symmetric root and with R⁻¹ multiplied by the
    taper. Without `halfwidth` it is the `ETKF`.
    """

    _tiles = LocalTiles

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return bind_local(view, view.neighbours) if view.neighbours else bind_transform(view)
