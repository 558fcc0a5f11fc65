"""One variable of the state, as a flat array with offsets, and which of its values count."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastda_kernels import blocks
from fastda_kernels.jit import Array

from .._system.threads import ranged
from .variables import Variable


def offsets(sizes: dict[Any, int], dimensions: Sequence[Any]) -> Array:
    """In a C-ordered array of these sizes, of each combination along some of its dimensions."""
    found, names = np.zeros(1, np.int64), list(sizes)
    for dimension in dimensions:
        stride = math.prod(list(sizes.values())[names.index(dimension) + 1 :])
        found = (found[:, None] + stride * np.arange(sizes[dimension])).ravel()
    return found


def flat_values(variable: Any) -> Array:
    """In a form that a kernel can take, with no copy if it already is."""
    values = np.asarray(variable)
    return np.require(
        values, np.float32 if values.itemsize == 4 else np.float64, ["C", "A", "W"]
    ).reshape(-1)


class Field:
    """Its value for member k, layer l and point p is at members[k] + layers[l] + points[p].

    A *corner* counts the values of one member as an array of (layers, points) would.
    """

    def __init__(self, variable: Variable, values: Any) -> None:
        self.variable, self.name, self.sizes = variable, variable.name, variable.sizes
        self.site, self.vertical = variable.site, variable.vertical
        self.source, self._across = flat_values(values), self.site.dimensions if self.site else ()
        self.members, self.layers, self.points = (
            offsets(self.sizes, own) for own in ([variable.member], variable.upright, self._across)
        )
        self._each = np.moveaxis(
            self.source.reshape(tuple(self.sizes.values())),
            list(self.sizes).index(variable.member),
            0,
        )
        self._present = np.zeros(self._each.shape[1:], np.min_scalar_type(len(self.members)))
        self.extremes = np.full((2, len(self.members)), np.nan)  # of each member that has values
        for k in range(len(self.members)):
            own, there = self._each[k, ...], self._there(k)
            self._present += there
            if there.any():
                self.extremes[:, k] = np.fmin.reduce(own, axis=None), np.fmax.reduce(own, axis=None)

    def _there(self, member: int) -> Array:
        own, valid = self._each[member, ...], self.variable.valid
        if np.isinf(valid).all():
            return np.isfinite(own)
        low, high = valid + 1e-6 * np.abs(valid) * (-1, 1)
        return np.isfinite(own) & (own >= low) & (own <= high)

    def single_offsets(self) -> Array:
        """(layers, points), in the variable without its member dimension."""
        sizes = {name: size for name, size in self.sizes.items() if name != self.variable.member}
        return offsets(sizes, self.variable.upright)[:, None] + offsets(sizes, self._across)

    def keep(self, members: Array) -> None:
        """Settle which members take part, and with that which values do."""
        for dropped in np.setdiff1d(np.arange(len(self.members)), members):
            self._present -= self._there(dropped)
        self.members = self.members[members]
        present = self._present.ravel()[self.single_offsets()]
        self.wet = present == len(members)
        self.partly_missing = int(np.count_nonzero(present) - np.count_nonzero(self.wet))

    def state_mask(self) -> Array:
        """Which of `source` are values of the state."""
        mask = np.zeros(self.source.size, bool)
        wet = (self.layers[:, None] + self.points)[self.wet]
        for member in self.members:
            mask[member + wet] = True
        return mask

    def observe(self, values: Array, corners: Array, weights: Array) -> Array:
        """The (members, rows) weighted sums, in an array like `source`."""
        layer, point = np.divmod(corners, len(self.points))
        found = np.empty((len(self.members), len(corners)))
        ranged(blocks.interpolate, len(found), corners.size * len(found))(
            values, self.members, self.layers[layer] + self.points[point], weights, found
        )
        return found

    def variance(self, values: Array) -> Array:
        """The sum of the variances in an array like `source`, and how many they are."""
        each, own = np.empty(len(self.layers)), (self.members, self.layers, self.points)
        ranged(blocks.squares, len(each), values.size, scratch=lambda: (np.empty((2, 1024)),))(
            values, own, self.wet, each
        )
        return np.array([each.sum() / (len(self.members) - 1), np.count_nonzero(self.wet)])
