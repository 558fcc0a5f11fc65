"""The depth of a pressure in the sea."""

import numpy as np

from fastda_kernels.jit import Array


def depth_of(decibars: Array, latitudes: Array) -> Array:
    """In metres, by the formula of UNESCO 1983 for the standard ocean."""
    x = np.sin(np.radians(latitudes)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * decibars
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], decibars) / gravity
