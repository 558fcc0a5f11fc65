"""One variable of the state, as a flat array with offsets, and which of its values count."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.bounds import representable
from .._analysis.suspects import warn_of_members
from .coordinates import Vertical
from .ranges import packable_range, valid_range
from .sites import Site


def offsets(sizes: dict[Any, int], dimensions: Sequence[str]) -> Array:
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
    """Its value for member k, level l and point p is at members[k] + layers[l] + points[p]."""

    def __init__(
        self, variable: xarray.DataArray, member: str, site: Site | None, vertical: Vertical | None
    ) -> None:
        self.name, self.site, self.vertical = str(variable.name), site, vertical
        self.sizes, self.unit = dict(variable.sizes), variable.attrs.get("units")
        self.source, self._member = flat_values(variable), member
        self.members = offsets(self.sizes, [member])
        self._upright, self._across = (
            [vertical.dimension] if vertical else [],
            site.dimensions if site else (),
        )
        self.layers, self.points = (
            offsets(self.sizes, self._upright),
            offsets(self.sizes, self._across),
        )
        self._valid = valid_range(variable.attrs, variable.encoding)
        self._packable = packable_range(variable.encoding)
        self._survey()

    def _survey(self) -> None:
        """One pass over the members, for where each has values and for their range."""
        values = np.moveaxis(
            self.source.reshape(tuple(self.sizes.values())), list(self.sizes).index(self._member), 0
        )
        self._present = np.zeros(values.shape[1:], np.min_scalar_type(len(values)))
        self._extremes = np.full((2, len(values)), np.nan)
        low, high = self._valid + 1e-6 * np.abs(self._valid) * (-1, 1)
        for k in range(len(values)):
            own = values[k, ...]
            there = (
                np.isfinite(own)
                if np.isinf(self._valid).all()
                else np.isfinite(own) & (own >= low) & (own <= high)
            )
            self._present += there
            if there.any():
                self._extremes[:, k] = (
                    np.fmin.reduce(own, axis=None),
                    np.fmax.reduce(own, axis=None),
                )
        self.absent = (
            np.flatnonzero(np.isnan(self._extremes[0])) if self._present.any() else np.empty(0, int)
        )

    def single_offsets(self) -> Array:
        """(levels, points), in the variable without its member dimension."""
        sizes = {name: size for name, size in self.sizes.items() if name != self._member}
        return offsets(sizes, self._upright)[:, None] + offsets(sizes, self._across)

    def keep(self, members: Array) -> None:
        """Settle which members take part, and with that which values do."""
        if len(
            dropped := np.setdiff1d(
                np.setdiff1d(np.arange(len(self.members)), members), self.absent
            )
        ):
            values = self.source.reshape(tuple(self.sizes.values())).take(
                dropped, list(self.sizes).index(self._member)
            )
            self._present -= np.isfinite(values).sum(
                list(self.sizes).index(self._member), self._present.dtype
            )
        self.members = self.members[members]
        present = self._present.ravel()[self.single_offsets()]
        self.wet = present == len(members)
        self.partly_missing = int(np.count_nonzero(present) - np.count_nonzero(self.wet))
        if self.wet.any() and len(members) >= 4:
            lows, highs = self._extremes[:, members, None]
            warn_of_members(f"ensemble's {self.name}", lows, highs, members)

    def ends(self, bounds: tuple[float | None, float | None] | None) -> tuple[float, float]:
        """The range that an analysis must keep to."""
        low, high = bounds or (None, None)
        lows, highs = zip(
            self._valid,
            self._packable,
            (-np.inf if low is None else low, np.inf if high is None else high),
        )
        if max(lows) > min(highs):
            raise ValueError(f"the bounds of {self.name}, {bounds}, lie outside its valid range")
        low, high = map(float, representable(self.source.dtype, max(lows), min(highs)))
        return low, high

    def state_mask(self) -> Array:
        """Which of `source` are values of the state."""
        mask = np.zeros(self.source.size, bool)
        wet = (self.layers[:, None] + self.points)[self.wet]
        for member in self.members:
            mask[member + wet] = True
        return mask

    def spread(self, values: Array) -> float:
        """The root of the mean variance, in an array like `source`."""
        wet = (self.layers[:, None] + self.points)[self.wet]
        parts = np.array_split(wet, 1 + len(wet) // 2**14)
        added = sum(
            values[self.members[:, None] + part].var(axis=0, ddof=1, dtype=float).sum()
            for part in parts
        )
        return math.sqrt(added / len(wet)) if len(wet) else math.nan
