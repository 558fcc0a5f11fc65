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
from .._docstrings import FILTER, shares
from .base import LATER, Filter


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class LETKF(Filter):
    """The local ensemble transform Kalman filter.

    Each grid point has its own analysis, with R-localization. Without `halfwidth` it is the `ETKF`.

    Parameters
    ----------
    stride : int, optional
        Solve at every n-th point of each axis, and interpolate the weights (Yang and others, 2009).
        Keep it under a third of the half-width.
    static_weight : float, optional
        The factor on the static members' covariance. By default it is 1.

    References
    ----------
    Hunt, Kostelich and Szunyogh (2007), Physica D, 230, 112-126.

    Examples
    --------
    >>> background = np.random.default_rng(0).standard_normal((10, 40))
    >>> observations = fastda.Observations([1.0], indices=[20], std=0.5)
    >>> analysis = fastda.LETKF(halfwidth=1.5).analyze(background, observations)
    >>> np.flatnonzero((analysis != background).any(axis=0))
    array([18, 19, 20, 21, 22])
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
