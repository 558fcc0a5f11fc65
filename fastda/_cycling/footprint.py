"""An estimate of a run's peak memory, made before anything is allocated."""

import math

import numpy as np

from fastda_kernels.simd import LANES

from .._filters.base import Filter
from .._filters.iterative import IterativeEAKF
from .._filters.rank_histogram import RankHistogramFilter
from .._grid import Grid
from .._system import memory
from .columns import COLUMNS
from .storage.settings import Settings

_TYPICAL_HALFWIDTH = 12.0  # on one axis, for a filter that chooses its own


def estimate(method: Filter, grid: Grid, settings: Settings, observed: int, stored: bool) -> float:
    members, dimensions = settings.members, len(grid.points)
    iterative = isinstance(method, IterativeEAKF)
    own_precision = (2 + iterative) * members * np.dtype(settings.dtype).itemsize
    copies = 1 + 2 * iterative + bool(method.smoothing) + bool(method.additive_inflation)
    copies += (settings.model_noise is not None) + 2 * settings.scores + (settings.lag or 0)
    copies += 2 * bool(method.control) + bool(method.perturbation_relaxation)
    copies += 3 * isinstance(method, RankHistogramFilter)
    size: float = grid.size * (own_precision + 8 * (copies * (members + 2) + 12))
    size += observed * 8 * (members + 20)
    if method.halfwidth is not None:
        chosen = _TYPICAL_HALFWIDTH ** (1 / dimensions)
        span = 4 * (method.halfwidth if isinstance(method.halfwidth, float) else chosen)
        reach = math.prod(min(span, length) for length in grid.points[:-1])
        reach *= min(span + LANES, grid.points[-1])
        size += 2 * 8 * observed * reach  # the weights, and about as much that depends on them
    held = 1 if stored else (settings.cycles or 0) // settings.save_every
    size += 2 * 8 * held * settings.saved_values(grid.size) * bool(settings.save)
    return size + (0 if stored else 2 * 8 * len(COLUMNS) * (settings.cycles or 0))


def require(method: Filter, grid: Grid, settings: Settings, observed: int, stored: bool) -> None:
    memory.require(
        estimate(method, grid, settings, observed, stored),
        f"a run of {settings.members} members with {grid.size:,} variables",
        "use fewer members, a smaller state or halfwidth, or write the output to a directory",
    )
