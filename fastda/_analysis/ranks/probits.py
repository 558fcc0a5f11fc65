"""An ensemble as the probits of each value's own quantiles, and back."""

import functools
import math

import numpy as np

from fastda_kernels import histogram as kernels
from fastda_kernels.histogram import PER_DEVIATION, PER_PLACE, RANKED, WIDEST, Scratch, Tables
from fastda_kernels.jit import Array

from ..._system import buffers
from ..._system.threads import ranged


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@functools.lru_cache(8)
def tables(members: int) -> Tables:
    """The kernels' interpolation tables. Each has a spare node beyond its end."""
    from scipy.special import ndtr, ndtri

    z = np.arange(2 * WIDEST * PER_DEVIATION + 2) / PER_DEVIATION - WIDEST
    probits = ndtri((0.5 + np.arange(members * PER_PLACE + 2) / PER_PLACE) / (members + 1))
    return (
        np.column_stack([ndtr(z), _density(z) / PER_DEVIATION]),
        np.column_stack([probits, 1 / (_density(probits) * (members + 1) * PER_PLACE)]),
    )


def scratch(members: int) -> Scratch:
    values, ranks = buffers.aligned(2, -(-members // RANKED) * RANKED)
    return values, ranks, np.empty(members, np.int64)


class Probits:
    """The probits of `layers` fields of `points` values, padded in `rows` like a workspace's.

    `values` are the flat members, and `ends` the bounds of each. `take` turns the values into
    probits, and `give_back` turns the probits into values.
    """

    def __init__(self, members: int, layers: int, points: int) -> None:
        size, width = layers * points, buffers.padded(points)
        self.values, self.ends = np.empty((members, size)), np.empty((2, size))
        self.fits = np.empty((size, members + 1))
        self.rows = buffers.aligned(members, buffers.staggered(layers * width))
        self.fields = self.rows[:, : layers * width].reshape(members, layers, width)[..., :points]
        given = tables(members), (points, width), self.values, self.ends, self.fits, self.rows
        cost = size * members * 10.0
        self.take = functools.partial(
            ranged(kernels.to_probits, size, cost, scratch=lambda: (scratch(members),)), *given
        )
        self.give_back = ranged(kernels.from_probits, size, cost, *given)

    def inflate(self, factors: Array | float) -> None:
        """Multiply the probits' variances by one factor, or by one for each value."""
        mean = self.fields.mean(axis=0)
        self.fields *= (scale := np.sqrt(factors))
        self.fields += (1 - scale) * mean
