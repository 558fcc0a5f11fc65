"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fastda_kernels.few import SYMMETRIC

from .. import _checks
from .._analysis.context import Context
from .._analysis.updates.local import LocalTiles, bind_local, bind_strided
from .._analysis.updates.transform import bind_transform
from .._analysis.updates.weights import bind_symmetric
from .._analysis.view import View
from .base import LATER, Filter


@dataclass(frozen=True, kw_only=True)
class LETKF(Filter):
    """The LETKF of Hunt, Kostelich and Szunyogh (2007).

    Each grid point has its own analysis, with the symmetric root and with R⁻¹ multiplied by the
    taper. Without `halfwidth` it is the `ETKF`.

    Parameters
    ----------
    stride
        Solve only at every n-th point along each axis, and interpolate the weights between (Yang
        and others, 2009). Keep it to a third of the half-width.
    static_weight
        The factor on the covariance of the `static` members of an analysis or a run; 1 by default.
    """

    stride: int | None = field(default=None, metadata=LATER)
    static_weight: float | None = field(default=None, metadata=LATER)

    _tiles, _transforms_locally = LocalTiles, True
    _weights, _kind_of_update = staticmethod(bind_symmetric), SYMMETRIC

    def __post_init__(self) -> None:
        super().__post_init__()
        if (weight := self.static_weight) is not None:
            _checks.settle(self, static_weight=_checks.non_negative("static_weight", weight))
        if self.stride is not None:
            _checks.settle(self, stride=_checks.integer("stride", self.stride, 1))
        if (self.stride or 1) > 1 and self.halfwidth is None:
            raise ValueError("stride needs a halfwidth")

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        if view.neighbours and self.stride and self.stride > 1:
            return bind_strided(view, view.neighbours, self.stride)
        return bind_local(view, view.neighbours) if view.neighbours else bind_transform(view)
