"""The quantile-conserving rank histogram filter."""

from dataclasses import dataclass

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.ranks.analysis import RankAnalysis
from .._geometry.mesh import Geometry
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class RankHistogramFilter(Filter):
    """A serial filter for what is bounded or far from Gaussian (Anderson, 2010, 2022 and 2023).

    Each observation updates the rank histogram of its members by Bayes' rule, and each member keeps
    its quantile. Regression, inflation and relaxation act on the probits of the quantiles.

    Parameters
    ----------
    bounds
        As for any filter, but nothing is clipped: no value leaves them, and the forecast must keep
        to them too. The error of an observation of such a variable is taken to be cut there.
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
