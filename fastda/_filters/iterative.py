"""The iterative EAKF: tempered passes over the forecast window."""

from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.iterative.window import WindowAnalysis
from .._geometry.mesh import Geometry
from .base import Filter, GivenHalfwidth
from .inflation import AdaptiveInflation


@dataclass(frozen=True, kw_only=True)
class IterativeEAKF(Filter):
    """A serial EAKF for forecasts too nonlinear for one update. It needs no options.

    Each pass forecasts from the start of the window, then updates the ensembles at its start and
    its end together, with the errors enlarged so that the passes add up to one use of the
    observations. The last end is the analysis. Smoothing and inflation act on the start.

    It needs the model, so it runs in `assimilate` and `twin_experiment`, and not in `analyze`.

    Parameters
    ----------
    passes
        How many forecasts a cycle spends. Those beyond three are left out where they would harm.
    rotate
        With members enough to need no localization it acts after each analysis. Otherwise it acts
        after every eighth.
    halfwidth
        As for any filter. ``"auto"`` also narrows it wherever the truth is being lost, and makes
        the `vertical_halfwidth` automatic too, unless one is given.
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
