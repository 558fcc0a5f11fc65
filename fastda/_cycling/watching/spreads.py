"""The spread of each variable at each level, held against a size that the filter cannot raise."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Bands

_FAR = 2.5  # times the usual size
_RAISED = 1.5
_SPAN, _SPANS = 10, 4  # cycles in one; and how many in a row must each end higher
_EARLY, _CLEARLY = 20, 3.0  # cycles; times the spread


class Spreads:
    """A band's usual size is its first spread, unless that was only a small perturbation.

    Then its mean soon moves much farther, and how far is the usual size. Later, a mean that moves
    about as far as the spread lets it says nothing. Nor does one that outgrows its first values.
    """

    def __init__(self, bands: Bands, mean: Array, variance: Array) -> None:
        self._bands, self.origin = bands, mean.copy()
        self.state = np.zeros((6, len(bands.names)))
        self.usual, self._size, self._now, self._mark, self._rises, self._raised_at = self.state
        self.usual[:] = self._now[:] = self._rms(variance)
        self._size[:] = self._rms(variance + np.square(mean))

    def _rms(self, squares: Array) -> Array:
        """Of the values that are there."""
        if not (dry := np.isnan(squares)).any():
            return np.sqrt(np.nan_to_num(self._bands.averages(squares)))
        sums, shares = (self._bands.averages(own) for own in (np.where(dry, 0, squares), 1.0 - dry))
        return np.sqrt(np.nan_to_num(sums / np.where(shares > 0, shares, 1)))

    def look(self, cycle: int, last: int, mean: Array, variance: Array, observed: Array) -> None:
        """At a posterior. `last` is the cycle of the look before, and `observed` is by band."""
        with np.errstate(over="ignore"):
            self._now[:] = now = self._rms(variance)
            moved = self._rms(np.square(mean.ravel() - self.origin))
        if not last:  # a value may be the same in all members until the model has run
            np.maximum(self._size, now, out=self._size)
            self.usual[:] = np.where(self.usual > 1e-3 * now, self.usual, now)
        counts = (moved > _CLEARLY * now) | (last < _EARLY)
        sound = np.where(observed, moved, np.minimum(moved, self._size))
        np.maximum(self.usual, sound, out=self.usual, where=counts)
        if cycle // _SPAN > last // _SPAN:
            self._rises[:] = (self._rises + 1) * (now > self._mark)
            self._mark[:] = now
        since = np.where(self._raised_at, self._raised_at, cycle)
        self._raised_at[:] = since * (self.ratios > _RAISED)

    @property
    def ratios(self) -> Array:
        """To the usual size. A spread of mere round-off has none."""
        usual = np.maximum(self.usual, 1e-5 * self._size)
        return np.divide(self._now, usual, np.zeros_like(usual), where=usual > 0)

    @property
    def growing(self) -> Array:
        """Which bands are far past their usual size, or past it and still on their way."""
        ratios = self.ratios
        return (ratios > _FAR) | ((ratios > _RAISED) & (self._rises > _SPANS))

    def in_turn(self, chosen: Array) -> list[int]:
        """Those of the chosen bands that are raised, from the one that was so first."""
        order = np.lexsort((-self.ratios, self._raised_at))
        return [band for band in order.tolist() if chosen[band] and self._raised_at[band]]

    def story(self, band: int) -> str:
        return (
            f"is {self._now[band]:.3g}, which is {self.ratios[band]:.3g} times its usual size, "
            f"and has been high since cycle {self._raised_at[band]:.0f}"
        )
