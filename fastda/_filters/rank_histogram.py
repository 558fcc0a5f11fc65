"""The quantile-conserving rank histogram filter."""

from dataclasses import dataclass

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.ranks.analysis import RankAnalysis
from .._docstrings import FILTER, shares
from .._geometry.mesh import Geometry
from .base import Filter


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class RankHistogramFilter(Filter):
    """A serial quantile-conserving filter for bounded or non-Gaussian variables.

    Regression, inflation and relaxation act on the probits of the members' quantiles.

    Parameters
    ----------
    bounds : pair, sequence of pairs or dict, optional
        As for any filter, but no value leaves them, so nothing is clipped. The background must keep
        to them too.

    References
    ----------
    Anderson (2010, 2022 and 2023), Monthly Weather Review, 138, 150 and 151.

    Examples
    --------
    >>> method = fastda.RankHistogramFilter(bounds=(0, None))
    >>> analysis = method.analyze([[0], [0.1], [0.5], [2]], fastda.Observations([0], std=0.1))
    >>> print(analysis.min() >= 0, analysis.mean() < 0.2)
    True True
    """

    _is_serial, _copies = True, 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse("smoothing", "additive_inflation", "rotate", "control")

    def _built(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> Analysis:
        return RankAnalysis(config, members, grid, dtype, context)
