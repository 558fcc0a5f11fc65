"""The parameters of all members, changed in place a block at a time, within their bounds."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fastda_kernels.jit import Array

from .._errors import members_named, warn
from .update import Update

_BLOCK, _NARROWEST = 2**16, 64  # values, which fit a cache; and parameters


@dataclass
class Parameters:
    """One variable's parameters, as a private (members, size) array of `values`.

    `low`, `high` and `log` are one for all, or one for each. Parameters that are the same in all
    members, or missing in any, are not `free`, and are never changed.
    """

    name: str
    values: Array
    low: Array
    high: Array
    log: Array
    free: Array = field(init=False)

    def __post_init__(self) -> None:
        size, dtype = self.values.shape[1], self.values.dtype
        least, most = self.values.min(axis=0), self.values.max(axis=0)  # NaN if any is
        self.free = least < most
        self._check_missing(np.isnan(least), np.isinf(least) | np.isinf(most))
        self.log = np.broadcast_to(self.log, size)
        # Inwards to numbers of this precision, so that rounding takes no value outside.
        ends = np.finfo(dtype)
        low, high = np.maximum(self.low, ends.min), np.minimum(self.high, ends.max)
        self.low, self.high = (
            np.broadcast_to(np.where(outside(end, exact), np.nextafter(end, inwards), end), size)
            for exact, end, outside, inwards in (
                (low, low.astype(dtype), np.less, ends.max),
                (high, high.astype(dtype), np.greater, ends.min),
            )
        )
        for at in np.flatnonzero(self.free & self.log & (np.clip(least, self.low, self.high) <= 0)):
            raise ValueError(
                f"log needs positive values, but {self.name} has {least[at]:g} at flat index {at}"
            )
        if (outside := self.free & ((least < self.low) | (most > self.high))).any():
            self._clip(outside)

    def _check_missing(self, missing: Array, infinite: Array) -> None:
        for at in np.flatnonzero(infinite)[:1]:
            which = members_named(np.flatnonzero(np.isinf(self.values[:, at])))
            raise ValueError(f"{self.name} is infinite at flat index {at}, in {which}")
        if not missing.any():
            return
        partly = missing & ~np.isnan(np.fmax.reduce(self.values, axis=0))
        if not partly.any():
            return
        if empty := [k for k, own in enumerate(self.values) if np.isnan(own).all()]:
            raise ValueError(f"{self.name} is missing altogether in {members_named(empty)}")
        warn(
            f"{partly.sum()} values of {self.name} are missing in some members, so they are not "
            "calibrated"
        )

    def _clip(self, where: Array) -> None:
        count = 0
        for own in self.values:
            count += int(np.count_nonzero(where & ((own < self.low) | (own > self.high))))
            np.clip(own, self.low, self.high, out=own, where=where)
        warn(f"{count} values of {self.name} lay outside the bounds in the prior, and were clipped")

    def keep(self, rows: Array) -> None:
        """Keep only these members, whose rows are in rising order, without a copy."""
        for new, old in enumerate(rows):
            self.values[new] = self.values[old]
        self.values = self.values[: len(rows)]

    def _blocks(self) -> Iterator[Array | slice]:
        width = max(_BLOCK // len(self.values), _NARROWEST)
        free = np.flatnonzero(self.free)
        for first in range(0, len(free), width):
            own = free[first : first + width]
            yield slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own

    def update(self, update: Update) -> int:
        """Apply the update in place, and return how many values were clipped to their bounds."""
        clipped, tiny = 0, np.finfo(self.values.dtype).tiny
        for at in self._blocks():
            block, log = np.array(self.values[:, at], float, order="C"), self.log[at]
            if has_logs := log.any():
                np.log(block, out=block, where=log)
            perturbations = block - block[0]
            perturbations -= perturbations.mean(axis=0)
            scale = abs(perturbations).max(axis=0)
            perturbations /= np.where(scale > 0, scale, 1)
            block += scale * update.increments(perturbations)
            if has_logs:
                np.exp(block, out=block, where=log)
                np.maximum(block, tiny, out=block, where=log)
            new = np.clip(block, self.low[at], self.high[at])
            clipped += int(np.count_nonzero(new != block))
            self.values[:, at] = new
        return clipped
