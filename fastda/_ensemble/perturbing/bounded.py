"""Keeping the members within bounds, and their mean at the state.

Clipping would move the mean. So all the perturbations of a point shrink by one factor.
"""

import numpy as np

from fastda_kernels.jit import Array

_MARGIN = 1 - 1e-6  # for round-off


def shrinking(state: Array, least: Array, most: Array, ends: tuple[float, float]) -> Array:
    """The factor that keeps perturbations from `least` to `most` within the bounds `ends`.

    It is 0 where the state itself is out of bounds.
    """
    factor = np.ones(state.shape, state.dtype)
    with np.errstate(all="ignore"):
        for margin, reach in ((state - ends[0], -least), (ends[1] - state, most)):
            np.fmin(factor, _MARGIN * margin / reach, out=factor, where=reach > 0)
    is_outside = (state < ends[0]) | (state > ends[1])
    return np.where(is_outside | (factor < 1e-30), 0, factor)  # denormal numbers round coarsely
