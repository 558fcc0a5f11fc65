"""The spread of each variable at each level, against a usual size that inflation cannot raise."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.mesh import Bands

_FAR = 2.5  # times the usual size
_RAISED = 1.5
_SPAN, _SPANS = 10, 4  # cycles in a span; spans in a row that must each end higher
_EARLY, _CLEARLY = 20, 3.0  # cycles; times the spread


class Spreads:
    """A band's usual size is its first spread, unless that was only a small perturbation.

    In that case the mean soon moves much farther, and that distance is the usual size. After the
    first cycles a move counts only if it is far larger than the spread, which could otherwise have
    caused it. In an unobserved band it counts only up to the size of the first values.
    """

    def __init__(self, bands: Bands, mean: Array, variance: Array) -> None:
        self._bands, self.origin = bands, mean.copy()
        self.state = np.zeros((6, len(bands.names)))
        self.usual, self._size, self._now, self._mark, self._rises, self._raised_at = self.state
        self.usual[:] = self._now[:] = self._rms(variance)
        self._size[:] = self._rms(variance + np.square(mean))

    def _rms(self, squares: Array) -> Array:
        """The root of each band's mean of `squares`, leaving out NaN."""
        if not (dry := np.isnan(squares)).any():
            return np.sqrt(np.nan_to_num(self._bands.averages(squares)))
        sums, shares = (self._bands.averages(own) for own in (np.where(dry, 0, squares), 1.0 - dry))
        return np.sqrt(np.nan_to_num(sums / np.where(shares > 0, shares, 1)))

    def look(self, cycle: int, last: int, mean: Array, variance: Array, observed: Array) -> None:
        """Note an analysis. `last` is the cycle of the previous call; `observed` is by band."""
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
        """Each band's spread over its usual size, which is taken to be above round-off."""
        usual = np.maximum(self.usual, 1e-5 * self._size)
        return np.divide(self._now, usual, np.zeros_like(usual), where=usual > 0)

    @property
    def growing(self) -> Array:
        """Which bands are far over their usual size, or over it and still rising."""
        ratios = self.ratios
        return (ratios > _FAR) | ((ratios > _RAISED) & (self._rises > _SPANS))

    def in_turn(self, chosen: Array) -> list[int]:
        """The `chosen` bands whose spread is high, in the order in which it became so."""
        order = np.lexsort((-self.ratios, self._raised_at))
        return [band for band in order.tolist() if chosen[band] and self._raised_at[band]]

    def details(self, band: int) -> str:
        return (
            f"is {self._now[band]:.3g}, which is {self.ratios[band]:.3g} times its usual size, "
            f"and has been high since cycle {self._raised_at[band]:.0f}"
        )
