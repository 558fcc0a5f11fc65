"""An upper bound on the memory of a run on arrays, made before anything is allocated."""

import math

import numpy as np

from fastda_kernels.simd import LANES

from .._analysis import footprint
from .._filters.base import Filter
from .._grid import Grid
from .._system import memory
from .columns import COLUMNS
from .storage.settings import Settings

_TYPICAL_HALFWIDTH = 12.0  # on one axis, for a filter that chooses its own


def estimate(method: Filter, grid: Grid, settings: Settings, observed: int, stored: bool) -> float:
    members, config = settings.members, method._for_arrays()
    size = footprint.of_the_members(config, members, grid.size, observed, settings.lag or 0)
    in_its_precision = (3 + config.iterates) * np.dtype(settings.dtype).itemsize
    in_its_precision += settings.forecasts_under_way * np.dtype(settings.dtype).itemsize
    others = (settings.model_noise is not None) + 2 * settings.scores
    size += grid.size * members * (in_its_precision + 8 * others)
    if method.halfwidth is not None:
        chosen = _TYPICAL_HALFWIDTH ** (1 / len(grid.points))
        span = 2 * config.support * (config.halfwidth or chosen)
        reach = math.prod(min(span, length) for length in grid.points[:-1])
        reach *= min(span + LANES, grid.points[-1])
        size += footprint.of_the_localization(config, observed * reach)
    held = 1 if stored else (settings.cycles or 0) // settings.save_every
    size += 2 * 8 * held * settings.saved_values(grid.size) * bool(settings.save)
    return size + (0 if stored else 2 * 8 * len(COLUMNS) * (settings.cycles or 0))


def require(method: Filter, grid: Grid, settings: Settings, observed: int, stored: bool) -> None:
    memory.require(
        estimate(method, grid, settings, observed, stored),
        f"a run of {settings.members} members with {grid.size:,} state values each",
        "use fewer members, a smaller state or halfwidth, or write the output to a directory",
    )
