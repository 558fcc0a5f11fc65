"""Whether the user's model gives the same forecast when it is asked again."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Geometry, averages, labels_of
from ..forecast import Forecast

# Of the size of the values: what a forecast can make of the round-off in each precision.
_ROUND_OFF = {4: 1e-5, 8: 1e-8}
_NEGLIGIBLE = 1e-3  # noise below this share of the spread changes no analysis


def has_own_noise(
    model: Forecast, start: Array, first: Array, steps: int, grid: Geometry, why: str
) -> bool:
    """Whether repeating a forecast shows noise that matters. Raises for a model with a clock.

    `first` is the forecast from `start` that was just made. `why` is a clause for the error
    message, which says what will run the model twice.
    """

    def size(values: Array) -> Array:
        return np.sqrt(averages(np.square(values, dtype=float).mean(axis=0), *labels_of(grid)))

    gap = size(model.without_noise(start, np.empty_like(first), steps) - first)
    with np.errstate(over="ignore"):
        single = (first == first.astype(np.float32)).all() and (first != np.rint(first)).any()
    differs = gap > _ROUND_OFF[4 if single else first.itemsize] * size(first)
    if not differs.any():
        return False
    alike = model.without_noise(
        np.repeat(start[:1], len(start), axis=0), np.empty_like(first), steps
    )
    if not (size(alike - alike[0]) > 0.1 * gap)[differs].any():
        raise ValueError(
            f"the model gave a different forecast from the same initial state, and {why}. If it "
            "keeps a clock, let it take a parameter named time instead; if it draws random "
            "numbers, let it take one named rng"
        )
    return bool((gap > _NEGLIGIBLE * size(first - first.mean(axis=0)))[differs].any())
