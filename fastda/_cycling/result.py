"""What a run returns."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fastda_kernels.jit import Array

from .._obs.verification.scores import Scores
from .._time.clock import Clock

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """What a run returns.

    Its properties describe the analysis of each cycle. Those that need a truth are None without
    one.

    Attributes
    ----------
    ensemble : ndarray or Dataset
        The last analysis.
    cycles : int
        How many were finished.
    mean_rmse, mean_spread : float
        Averages over the last `window` cycles.
    mean_smoothed_rmse, mean_smoothed_spread : float
        The same for the smoother, over cycles that have had the whole `lag`.
    diverged : bool
        Whether the filter had diverged in those cycles, by the rules in docs/diagnostics.md.
    rank_histogram : ndarray
        With `scores`, how often the truth was above 0, 1, ... all of the members.
    saved, saved_cycles : dict, ndarray
        The fields of `save`, and their cycles from 1. A stored run has them in `open_run` instead.
    halfwidth, vertical_halfwidth : float or str
        The last that ``"auto"`` chose.
    model_steps : int
        The time steps that each member was integrated.
    clipped : int
        How many values `bounds` moved.
    before_start, after_end : int
        How many observations lay outside the run. An iterator is not read on to count them.
    window, seed, obs_std : int, int, float
        As given or chosen.
    seconds : float
        The time of this call's cycles, without compilation.

    Examples
    --------
    >>> fastda.twin_experiment(fastda.Lorenz96(10), fastda.ETKF(), cycles=5).rmse.shape
    (5,)
    """

    cycles: int
    window: int = field(repr=False)
    mean_rmse: float | None
    mean_spread: float
    diverged: bool
    ensemble: Any = field(repr=False)
    rank_histogram: Array | None = field(repr=False)
    saved: dict[str, Any] = field(repr=False)
    saved_cycles: Array = field(repr=False)
    model_steps: int
    seed: int
    obs_std: float | list[float] | None = field(repr=False)
    seconds: float
    clipped: int = field(default=0, repr=False)
    mean_smoothed_rmse: float | None = field(default=None, repr=False)
    mean_smoothed_spread: float | None = field(default=None, repr=False)
    halfwidth: float | str | None = field(default=None, repr=False)
    vertical_halfwidth: float | str | None = field(default=None, repr=False)
    before_start: int = field(default=0, repr=False)
    after_end: int = field(default=0, repr=False)
    _series: Callable[[str], Array] = field(repr=False)
    _clock: Clock | None = field(default=None, repr=False)
    _scores: Scores | None = field(default=None, repr=False)
    _learnt: dict[str, Array] | None = field(default=None, repr=False)

    @functools.cached_property
    def stations(self) -> "pandas.DataFrame | None":
        """With `obs_errors` or `obs_bias`: what was learnt of each station, the worst first."""
        from .._obs.quality import stations_table

        return stations_table.table(self._learnt) if self._learnt else None

    @functools.cached_property
    def verification(self) -> "pandas.DataFrame | None":
        """The scores against observations, for each kind, lead, variable, type and level.

        A run on arrays has them only with `leads`, `free_run` or withheld observations.
        """
        return self._verified(("variable", "obs_type", "level"), pooled=False)

    @functools.cached_property
    def skill(self) -> "pandas.DataFrame | None":
        """As `verification`, with all the levels together."""
        return self._verified(("variable", "obs_type"), pooled=True)

    @property
    def _step(self) -> float | None:
        return self._clock.step if self._clock else None

    def _verified(self, by: Sequence[str], pooled: bool) -> "pandas.DataFrame | None":
        if self._scores is None:
            return None
        from .._obs.verification import summary

        return summary.table(self._scores, by, self._step, pooled)

    @property
    def rmse(self) -> Array | None:
        """The root-mean-square error of the ensemble mean."""
        return None if self.mean_rmse is None else self._series("rmse")

    @property
    def spread(self) -> Array:
        """The root of the mean ensemble variance."""
        return self._series("spread")

    @property
    def smoothed_rmse(self) -> Array | None:
        """With a `lag`: the error given the observations of so many later cycles, or all left."""
        return None if self.mean_smoothed_rmse is None else self._series("smoothed_rmse")

    @property
    def smoothed_spread(self) -> Array | None:
        """With a `lag`: the smoother's spread."""
        return None if self.mean_smoothed_spread is None else self._series("smoothed_spread")

    @property
    def crps(self) -> Array | None:
        """With ``scores=True``: the state's mean continuous ranked probability score."""
        return None if self.rank_histogram is None else self._series("crps")

    @property
    def innovation(self) -> Array:
        """The root-mean-square innovation, in units of the errors; NaN with no observations."""
        return self._series("innovation")

    @property
    def expected_innovation(self) -> Array:
        """What the forecast's spread and the errors predict for `innovation`."""
        return self._series("expected_innovation")

    @property
    def innovation_ratio(self) -> Array:
        """`innovation` over `expected_innovation`: near 1 in a healthy filter."""
        return self.innovation / self.expected_innovation

    @property
    def used(self) -> Array:
        """The number of observations assimilated."""
        return self._series("used").astype(np.int64)

    @property
    def rejected(self) -> Array:
        """The number of observations rejected as outliers."""
        return self._series("rejected").astype(np.int64)

    @property
    def time(self) -> Array:
        """The model time since the start of the run."""
        return self._series("time")

    @property
    def date(self) -> Array | None:
        """With a `start`: datetime64 in UTC, or cftime's dates in a model's calendar."""
        clock = self._clock
        return None if clock is None or clock.start is None else clock.dates(self.time)
