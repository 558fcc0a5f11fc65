"""The options that all filters share, and the single analysis."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.bounds import checked_bounds
from .._analysis.context import Context
from .._analysis.recipe import Recipe
from .._analysis.report import spreads, summary
from .._analysis.suspects import screened
from .._analysis.view import View
from .._grid import Grid, checked_ensemble, flat, member_axis, with_members_first
from .._observations import Observations, checked_observations
from .._smoothing import SpectrumSmoothing
from .._system import cache
from .inflation import AdaptiveInflation

# An option that the first release lacked. Unless it is set, stored runs and journals leave it out.
LATER = {"later": True}


@dataclass(frozen=True, kw_only=True)
class Filter:
    """The options of every filter. With none given, all are off.

    They act in this order: smoothing, inflation, additive inflation, the rejection of outliers,
    the update, relaxation, rotation, bounds.

    Parameters
    ----------
    halfwidth
        Gaspari-Cohn's c in grid points: an observation has no effect from 2c on.
    inflation
        A factor on the prior variance, or an `AdaptiveInflation`.
    smoothing
        The sigma of spectrum smoothing, or a `SpectrumSmoothing`.
    additive_inflation
        The variance of independent noise added to the prior perturbations.
    relaxation
        From 0 to 1: how far the posterior spread is moved back to the prior's at each variable
        (Whitaker and Hamill, 2012).
    rotate
        Whether to mix the members by a random rotation that keeps mean and covariance.
    outlier_threshold
        Reject an observation whose innovation is over this many times its expected size.
    bounds
        ``(lowest, highest)``, with None for an open end; or one such for each variable. The
        posterior is clipped to them.
    """

    halfwidth: float | None = None
    inflation: float | AdaptiveInflation = 1.0
    smoothing: float | SpectrumSmoothing | None = None
    additive_inflation: float = 0.0
    relaxation: float = 0.0
    rotate: bool = False
    outlier_threshold: float | None = None
    bounds: Any = field(default=None, metadata=LATER)

    _is_local = True

    def __post_init__(self) -> None:
        self._check_halfwidth()
        if self.inflation is None:
            _checks.settle(self, inflation=1.0)
        elif not isinstance(self.inflation, AdaptiveInflation):
            _checks.settle(self, inflation=_checks.positive("inflation", self.inflation))
        if not isinstance(self.smoothing, SpectrumSmoothing | None):
            _checks.settle(
                self, smoothing=_checks.non_negative("smoothing", self.smoothing) or None
            )
        if (limit := self.outlier_threshold) is not None:
            _checks.settle(self, outlier_threshold=_checks.positive("outlier_threshold", limit))
        _checks.settle(
            self,
            additive_inflation=_checks.non_negative("additive_inflation", self.additive_inflation),
            relaxation=_checks.non_negative("relaxation", self.relaxation),
            rotate=_checks.flag("rotate", self.rotate),
            bounds=checked_bounds(self.bounds),
        )
        if self.relaxation > 1:
            raise ValueError(f"relaxation must be between 0 and 1, got {self.relaxation}")

    def _check_halfwidth(self) -> None:
        if self.halfwidth is not None:
            _checks.settle(self, halfwidth=_checks.positive("halfwidth", self.halfwidth))

    def _recipe(self) -> Recipe:
        inflation, smoothing = self.inflation, self.smoothing
        if not isinstance(smoothing, SpectrumSmoothing | None):
            smoothing = SpectrumSmoothing(smoothing)
        return Recipe(
            halfwidth=self.halfwidth if isinstance(self.halfwidth, float) else None,
            inflation=1.0 if isinstance(inflation, AdaptiveInflation) else inflation,
            adaptation=inflation if isinstance(inflation, AdaptiveInflation) else None,
            smoothing=smoothing,
            additive_inflation=self.additive_inflation,
            relaxation=self.relaxation,
            rotate=self.rotate,
            outlier_threshold=self.outlier_threshold,
            bounds=self.bounds,
            local=self._is_local,
        )

    def _analysis(self, members: int, grid: Grid, dtype: Any, context: Context) -> Analysis:
        return Analysis(self._recipe(), self._bind, members, grid, dtype, context)

    def _bind(self, view: View, context: Context) -> Callable[[], Any]:
        """The call that turns the prior in the view's workspace into the posterior."""
        raise NotImplementedError

    def analyze(
        self,
        ensemble: ArrayLike,
        observations: Observations,
        *,
        grid: Grid | None = None,
        seed: int | np.random.Generator | None = None,
        memory: MutableMapping[str, Array] | None = None,
        out: Array | None = None,
        report: MutableMapping[str, Any] | None = None,
    ) -> Array:
        """Assimilate the observations of one time, and return the posterior ensemble.

        With no usable observation, the result equals the forecast.

        Parameters
        ----------
        ensemble
            The forecast: ``(members, size)``, or ``(members, *grid.shape)``.
        grid
            By default a ring; or the run's, for the observations that a run hands to a function.
        seed
            For the options that draw random numbers; fresh entropy by default. In a loop, pass
            one ``np.random.Generator`` to every call.
        memory
            For `AdaptiveInflation`: a dict, empty at first, to pass to every call of a run.
        out
            Where to put the result. It may be `ensemble` itself.
        report
            A dict, which gets the counts `used`, `rejected`, `missing` and `clipped`, the
            `innovation_ratio`, the verdict `diverged`, and such figures for each of `variables`.
        """
        if axis := member_axis(ensemble):
            return with_members_first(
                self.analyze,
                ensemble,
                axis,
                out,
                observations=observations,
                grid=grid,
                seed=seed,
                memory=memory,
                report=report,
            )
        checked_observations(observations)
        forecast, grid = checked_ensemble(
            ensemble, observations.grid if grid is None else grid, screen=screened
        )
        result = _checks.destination(out, forecast)
        if memory is None and isinstance(self.inflation, AdaptiveInflation):
            raise ValueError(
                "adaptive inflation learns from cycle to cycle: pass memory={} and keep that dict"
            )
        key = self, len(forecast), grid, forecast.dtype
        analysis = cache.take(key) or self._analysis(len(forecast), grid, forecast.dtype, Context())
        analysis.context.reset(seed, memory)
        analysis.clipped, analysis.watchful = 0, True
        before = None if report is None else spreads(forecast, grid.variables)  # `out` may be it
        analysis.run(flat(forecast), flat(result), observations._network, observations._values)
        if report is not None and before is not None:
            after = spreads(result, grid.variables)
            report.update(summary(analysis.view, before, after, analysis.clipped))
        cache.keep(key, analysis, 6 * analysis.work.rows.nbytes)
        return _checks.deliver(result, out)
