"""The iterative EAKF: tempered passes over the forecast window."""

from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.iterative.window import WindowAnalysis
from .._docstrings import FILTER, shares
from .._geometry.mesh import Geometry
from .base import Filter, GivenHalfwidth
from .inflation import AdaptiveInflation


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class IterativeEAKF(Filter):
    """An iterative EAKF for strongly nonlinear forecasts, which needs no tuning.

    Each pass forecasts from the start of the window, and updates its start and end with inflated
    observation errors. It runs the model, so it works in `assimilate` and `twin_experiment` but not
    in `analyze`.

    Parameters
    ----------
    passes : int, default 3
        The forecasts in each cycle. Those beyond three are skipped where they would do harm.
    halfwidth : float, str, dict or array_like, default "auto"
        The localization radius, as for any filter. Here ``"auto"`` also narrows it where the
        innovations are too large, and makes `vertical_halfwidth` automatic.
    inflation : float or AdaptiveInflation, default AdaptiveInflation()
        A factor on the variance at the start of the window.
    rotate : bool, default True
        Rotate the members at random after every eighth analysis, or after each if there are more
        members than values.

    References
    ----------
    The passes are those of Emerick and Reynolds (2013), Computers & Geosciences, 55, 3-15.

    Examples
    --------
    >>> model = fastda.Lorenz96(40, forcing=16)
    >>> fastda.twin_experiment(model, fastda.IterativeEAKF(), obs_every=2, cycles=100).diverged
    False
    """

    passes: int = 3
    halfwidth: GivenHalfwidth | None = "auto"
    inflation: float | AdaptiveInflation = field(default_factory=AdaptiveInflation)
    rotate: bool = True

    _is_serial = _vertical_follows = _iterates = True
    _copies = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.settle(self, passes=_checks.integer("passes", self.passes, 1))
        self._refuse("k_factor", "perturbation_relaxation", "control")

    def _built(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> Analysis:
        return WindowAnalysis(config, members, grid, dtype, context, passes=self.passes)

    def analyze(self, *arguments: object, **options: object) -> NoReturn:
        """Not available: a single analysis has no model to iterate with."""
        raise TypeError(
            "IterativeEAKF runs the model again, so it needs fastda.assimilate or "
            "fastda.twin_experiment; for a single analysis use EAKF or LETKF"
        )
