"""Many independent analyses of small arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.batch import analyze_cells
from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.config import FilterConfig
from .._analysis.steps.bounds import clip, limits
from .._errors import DivergenceError
from .._observations import Observations
from .._system import buffers, threads

MOST_COMPILED = 16  # observations of a cell; with more, an analysis of its own is as fast


class Batch(NamedTuple):
    """Checked: (cells, members, size), (cells, members, M), and twice (cells, M)."""

    forecasts: Array
    observed: Array
    values: Array
    std: Array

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
    predicted = _checks.floats("observed", observed).astype(float, copy=False)
    if predicted.shape != wanted:
        raise ValueError(f"observed must have shape {wanted}, got {predicted.shape}")
    if not all_finite(predicted.reshape(1, -1)):  # anything may stand beside a missing value
        predicted = _checks.finite("observed", np.where(is_missing[:, None], 0, predicted))
    errors = _checks.doubles("std", std)
    try:
        errors = np.where(is_missing, 1.0, np.broadcast_to(errors, given.shape))
    except ValueError:
        raise ValueError(f"std must broadcast to {given.shape}, got shape {errors.shape}") from None
    _refuse("std must be positive and finite", errors, ~((errors > 0) & (errors < np.inf)))
    return Batch(
        _checks.finite("ensembles", forecasts), predicted, given, np.ascontiguousarray(errors)
    )


def _refuse(rule: str, array: Array, is_bad: Array) -> None:
    if is_bad.any():
        raise ValueError(f"{rule}, got {array[is_bad][0]} in cell {np.argwhere(is_bad)[0, 0]}")


def compiled(config: FilterConfig, batch: Batch, out: Array) -> None:
    """Of the options it knows the fixed inflation, the two relaxations and the bounds."""
    (cells, members, size), count = batch.forecasts.shape, batch.values.shape[1]
    lowest, highest = np.ravel(limits(config.bounds or (None, None), 1))

    def scratch() -> tuple[Array, ...]:
        return buffers.aligned(count + 2, buffers.padded(members)), *np.empty((2, count))

    options = config.scale, config.perturbation_relaxation or 0.0, config.relaxation
    cost = cells * members * (size + count * count) * 2
    given = *batch, not config.serial, *options, out
    threads.ranged(analyze_cells, cells, cost, *given, scratch=scratch)()
    if not all_finite(out.reshape(1, -1)):
        cell = np.argwhere(~np.isfinite(out))[0, 0]
        raise DivergenceError(f"the analysis of cell {cell} is not finite: its numbers overflow")
    if config.bounds:
        clip(out.reshape(cells * members, size), lowest, highest)
