"""One state variable's values as a flat array with offsets, and which of them are wet."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels import blocks
from fastda_kernels.jit import Array

from .._formats.missing import extremes_of
from .._system.threads import ranged
from .variables import Variable

_IN_CACHE = 2**17  # values


def offsets(sizes: dict[str, int], dimensions: Sequence[str]) -> Array:
    """The flat offset of each index along `dimensions`, in a C-ordered array of these sizes."""
    found, names = np.zeros(1, np.int64), list(sizes)
    for dimension in dimensions:
        stride = math.prod(list(sizes.values())[names.index(dimension) + 1 :])
        found = (found[:, None] + stride * np.arange(sizes[dimension])).ravel()
    return found


def flat_values(variable: ArrayLike) -> Array:
    """The values as a flat, writable array of floats for a kernel, copied only if necessary."""
    values = np.asarray(variable)
    return np.require(
        values, np.float32 if values.itemsize == 4 else np.float64, ["C", "A", "W"]
    ).reshape(-1)


class Field:
    """A variable's values: member k, layer l, point p is at members[k] + layers[l] + points[p].

    A *corner* is a flat index into one member's (layers, points). With `in_place`, the analysis may
    overwrite `source`.
    """

    static: "Field | None" = None

    def __init__(self, variable: Variable, values: ArrayLike, in_place: bool = False) -> None:
        self.in_place = in_place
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
        self._not_land, self._kept = np.zeros((), bool), False
        together = max(_IN_CACHE // max(self._present.size, 1), 1)
        for first in range(0, len(self.members), together):
            self._scan(slice(first, first + together))

    def _scan(self, some: slice) -> None:
        """Count the values that are present in these members, and record their extremes."""
        own, axes = self._each[some], tuple(range(1, self._each.ndim))
        extremes = extremes_of(own, axes)
        blanked = self.variable.missing.blanked(own, extremes_of(extremes))
        there = np.isfinite(blanked)
        self._present += there.view(np.uint8).sum(axis=0, dtype=self._present.dtype)
        if (land := self.variable.land) is not None:
            self._not_land = self._not_land | (there & (own != own.dtype.type(land))).any(axis=0)
        extremes = extremes if blanked is own else extremes_of(blanked, axes)
        self.extremes[:, some] = np.where(there.any(axis=axes), extremes, np.nan)

    def single_offsets(self) -> Array:
        """The (layers, points) offsets into the variable without its member dimension."""
        sizes = {name: size for name, size in self.sizes.items() if name != self.variable.member}
        return offsets(sizes, self.variable.upright)[:, None] + offsets(sizes, self._across)

    def keep(self, members: Array) -> None:
        """Keep only these members, and set `wet` to the values that all of them have."""
        if self._kept and len(members) == len(self.members):
            return
        self._kept = True
        for dropped in np.setdiff1d(np.arange(len(self.members)), members):
            self._present -= np.isfinite(self.variable.missing.blanked(self._each[dropped, ...]))
        self.members, self._numbers = self.members[members], members
        present = self._present.ravel()[self.single_offsets()]
        if self.variable.land is not None and self.site:
            present *= self._not_land.ravel()[self.single_offsets()]
        if self.variable.mask is not None:
            present *= self.variable.mask
        self.wet = present == len(members)
        self.partly_missing = int(np.count_nonzero(present) - np.count_nonzero(self.wet))
        if self.static:
            self.static.keep(np.arange(len(self.static.members)))
            if (self.wet & ~self.static.wet).any():
                raise ValueError(
                    f"some static members lack values of {self.name} that the forecast has; fill "
                    "them in, or mask those points"
                )

    @property
    def spreading(self) -> slice:
        """The members that enter the mean and the spread: all but a control."""
        return slice(int(self.variable.has_control), None)

    @property
    def varies(self) -> bool:
        """Whether its first two members differ anywhere."""
        return len(self._each) > 1 and not np.array_equal(
            self._each[0], self._each[1], equal_nan=True
        )

    def at(self, layers: Array, points: Array) -> Array:
        """The members' values at these layers and points, as (members, count)."""
        return self.source.take(self.members[:, None] + (self.layers[layers] + self.points[points]))

    def moments(self) -> Array:
        """The mean and the variance, as (2, layers, points); 0 where it is dry."""
        origin, count = self._each[self._numbers[0], ...].astype(float), len(self.members)
        sums, squares, gaps = (np.zeros(origin.shape) for _ in range(3))
        with np.errstate(all="ignore"):
            for k in self._numbers[1:]:
                sums += np.subtract(self._each[k, ...], origin, out=gaps)
                squares += np.square(gaps, out=gaps)
            found = origin + sums / count, (squares - sums**2 / count) / max(count - 1, 1)
        return np.where(self.wet, np.reshape(found, (2, -1)).take(self.single_offsets(), axis=1), 0)

    def is_still(self, corners: Array) -> Array:
        """Whether all the members are equal, at each of these corners."""
        layer, point = np.divmod(corners, len(self.points))
        places = self.layers[layer] + self.points[point]
        first = self.source[self.members[0] + places]
        still = self.source[self.members[-1] + places] == first
        for member in self.members[1:-1] if still.any() else ():
            still[still] = self.source[member + places[still]] == first[still]
        return still

    def clear_of_fills(self, values: Array) -> None:
        """Nudge analysed `values`, laid out like `source`, off the codes for missing values."""
        changed = self.state_mask if values is self.source else lambda: values != self.source
        self.variable.missing.avoid_codes(values, changed)

    def state_mask(self) -> Array:
        """Which of `source` are values of the state."""
        mask = np.zeros(self.source.size, bool)
        wet = (self.layers[:, None] + self.points)[self.wet]
        for member in self.members:
            mask[member + wet] = True
        return mask

    def observe(self, values: Array, corners: Array, weights: Array) -> Array:
        """Interpolate `values`, laid out like `source`, to (members, observations)."""
        layer, point = np.divmod(corners, len(self.points))
        places = self.layers[layer] + self.points[point]
        order = np.argsort(places[:, 0])  # to go through memory once
        found = np.empty((len(self.members), len(corners)))
        ranged(blocks.interpolate, len(found), corners.size * len(found))(
            values, self.members, (order, places[order], weights[order]), found
        )
        return found

    def variance(self, values: Array) -> Array:
        """The sum of the ensemble variances of the wet `values`, and their count."""
        each, own = (
            np.empty(len(self.layers)),
            (self.members[self.spreading], self.layers, self.points),
        )
        ranged(blocks.squares, len(each), values.size, scratch=lambda: (np.empty((2, 1024)),))(
            values, own, self.wet, each
        )
        return np.array([each.sum() / max(len(own[0]) - 1, 1), np.count_nonzero(self.wet)])


def fields_of(
    variables: Sequence[Variable], arrays: Iterable[ArrayLike], in_place: Collection[str] = ()
) -> list[Field]:
    """A `Field` for each variable. `arrays` are in the order of `with_static(variables)`."""
    values = iter(arrays)
    fields = [Field(own, next(values), own.name in in_place) for own in variables]
    for own in fields:
        if own.variable.static:
            own.static = Field(own.variable.static, next(values))
    return fields
