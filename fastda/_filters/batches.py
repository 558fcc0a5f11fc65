"""Many independent analyses of small arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.batch import analyze_cells
from fastda_kernels.few import PLANES, STOCHASTIC
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .. import _checks
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.steps.bounds import clip, limits
from .._errors import DivergenceError
from .._observations import Observations
from .._system import buffers, threads

_MOST_COMPILED = 16  # observations of a cell; with more, an analysis of its own is as fast


class Batch(NamedTuple):
    """The shapes are (cells, members, size), (cells, members, M), (cells, M) and (cells, M).

    The ensembles are checked only if a result is not finite, which spares a pass over them.
    """

    forecasts: Array
    observed: Array
    values: Array
    std: Array

    @property
    def is_small(self) -> bool:
        return self.values.shape[1] <= _MOST_COMPILED

    def refuse_if_not_finite(self) -> None:
        """The predictions of a missing value need not be finite."""
        _checks.finite("ensembles", self.forecasts)
        _checks.finite("observed", np.where(np.isnan(self.values)[:, None], 0, self.observed))

    def observations(self, cell: int) -> Observations:
        return Observations(self.values[cell], observed=self.observed[cell], std=self.std[cell])


def checked(ensembles: ArrayLike, values: ArrayLike, observed: ArrayLike, std: ArrayLike) -> Batch:
    forecasts, given = _checks.floats("ensembles", ensembles), _checks.doubles("values", values)
    if forecasts.ndim != 3 or forecasts.shape[1] < 2 or not forecasts.shape[2]:
        raise ValueError(
            "ensembles must have shape (cells, members, size) with at least 2 members, got "
            f"{forecasts.shape}"
        )
    cells, members = forecasts.shape[:2]
    if given.ndim != 2 or len(given) != cells:
        raise ValueError(f"values must have shape ({cells}, M), a row a cell; got {given.shape}")
    is_missing, wanted = np.isnan(given), (cells, members, given.shape[1])
    _refuse("values must be finite, or NaN if missing", given, np.isinf(given))
    predicted = _checks.floats("observed", observed)
    if predicted.shape != wanted:
        raise ValueError(f"observed must have shape {wanted}, got {predicted.shape}")
    errors = _checks.doubles("std", std)
    try:
        errors = np.where(is_missing, 1.0, np.broadcast_to(errors, given.shape))
    except ValueError:
        raise ValueError(f"std must broadcast to {given.shape}, got shape {errors.shape}") from None
    _refuse("std must be positive and finite", errors, ~((errors > 0) & (errors < np.inf)))
    return Batch(forecasts, predicted, given, np.ascontiguousarray(errors))


def _refuse(rule: str, array: Array, is_bad: Array) -> None:
    if is_bad.any():
        raise ValueError(f"{rule}, got {array[is_bad][0]} in cell {np.argwhere(is_bad)[0, 0]}")


def compiled(config: FilterConfig, kind: int, batch: Batch, context: Context, out: Array) -> None:
    """Analyse all the cells in one kernel, with fixed inflation, RTPP, RTPS and bounds."""
    (cells, members, size), count = batch.forecasts.shape, batch.values.shape[1]
    lowest, highest = np.ravel(limits(config.bounds or (None, None), 1))
    noise: Array = np.empty((1, 0, count))
    if kind == STOCHASTIC:  # as in a loop, a cell with no values draws nothing
        is_observed = ~np.isnan(batch.values).all(axis=1)
        noise = context.rng.standard_normal((is_observed.sum(), members, count))
        if not is_observed.all():
            drawn, noise = noise, np.zeros(batch.observed.shape)
            noise[is_observed] = drawn

    def scratch() -> tuple[Array, Array]:
        length = buffers.padded(members * max(size, LANES) + LANES)
        return buffers.aligned(PLANES, count, buffers.padded(members)), buffers.aligned(4, length)

    options = config.scale, config.perturbation_relaxation or 0.0, config.relaxation
    cost = cells * members * (size + count * count) * 2
    given = batch.forecasts.reshape(-1), (*batch[1:], noise), kind, options, out.reshape(-1)
    if cells and threads.ranged(analyze_cells, cells, cost, *given, scratch=scratch)():
        batch.refuse_if_not_finite()
        cell = np.argwhere(~np.isfinite(out))[0, 0]
        raise DivergenceError(f"the analysis of cell {cell} is not finite: its numbers overflow")
    if config.bounds:
        clip(out.reshape(cells * members, size), lowest, highest)
