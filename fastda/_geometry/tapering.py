"""How distances become weights: the user's own taper, and a half-width for each point."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastda_kernels import taper as kernels
from fastda_kernels.jit import Array

from .. import _checks
from . import units
from .trees import tree

NEGLIGIBLE_WEIGHT = 1e-10
_SAMPLED = np.append(np.arange(0, 16, 1 / 256), np.geomspace(16, 1e6, 512))  # in half-widths
# A staggered point is midway between two others, and round-off must not choose between them.
_TIE_BREAKER = np.array([1.0, 2.3, 3.7]) * 1e-7


class _ByContent:
    """Equal if the digests are, so that a filter can be hashed and a stored run can be checked."""

    digest: str

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _digest(values: Array, *more: object) -> str:
    return hashlib.sha256(values.tobytes() + repr(more).encode()).hexdigest()[:16]


class OwnTaper(_ByContent):
    """A function from distances in half-widths to weights. It is 0 from `support` on."""

    def __init__(self, function: Callable[[Array], ArrayLike]) -> None:
        if not callable(function):
            raise TypeError(
                f"taper must be a function of distance over half-width, got {function!r}"
            )
        self.function: Callable[[Array], ArrayLike] = (
            function.function if isinstance(function, OwnTaper) else function
        )
        self.support = np.inf
        weights = self(_SAMPLED)
        if not (reached := np.flatnonzero(weights > NEGLIGIBLE_WEIGHT)).size:
            raise ValueError("taper is 0 at every distance, so no observation would have an effect")
        self.support = float(_SAMPLED.take(reached[-1] + 1, mode="clip"))
        self.digest = _digest(weights.round(9))

    def __call__(self, distances: ArrayLike) -> Array:
        given = np.asarray(distances, float)
        try:
            with np.errstate(all="ignore"):  # a piecewise formula is computed where it is not used
                weights = np.asarray(self.function(given.flatten()), float)
        except (ValueError, TypeError) as error:
            raise type(error)(f"taper must take an array of distances, but: {error}") from error
        if weights.shape != (given.size,):
            raise ValueError(
                f"taper must give one weight for each of {given.size} distances, got shape "
                f"{weights.shape}"
            )
        weights = np.where(given < self.support, weights.reshape(given.shape), 0.0)
        if (is_bad := ~(np.abs(weights - 0.5) <= 0.5 + NEGLIGIBLE_WEIGHT)).any():
            raise ValueError(
                f"taper must give weights from 0 to 1, got {weights[is_bad][0]:.6g} at "
                f"{given[is_bad][0]:.6g} half-widths"
            )
        return weights.clip(0, 1)

    def __repr__(self) -> str:
        return repr(self.function)


class PointHalfwidths(_ByContent):
    """NaN marks a point with none. `unit` is one of length, or empty for grid points."""

    def __init__(
        self,
        values: ArrayLike,
        unit: str = "",
        dimensions: Sequence[str] | None = None,
        coordinates: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.values = _checks.doubles("halfwidth", values)
        self.values.flags.writeable = False
        given = self.values[~np.isnan(self.values)]
        if not given.size:
            raise ValueError("halfwidth must have a value for at least one point")
        if (is_bad := ~((given > 0) & (given < np.inf))).any():
            raise ValueError(f"halfwidth must be positive and finite, got {given[is_bad][0]}")
        found = units.unit(unit) if unit else None
        if unit and not (found and found.kind == "length"):
            raise ValueError(f"the units of halfwidth must be a length, or none; got {unit!r}")
        self.unit, self.size_of_unit = unit, found.size if found else 1.0
        self.narrowest, self.widest = float(given.min()), float(given.max())
        self.dimensions = None if dimensions is None else tuple(dimensions)
        self.coordinates = {name: list(own) for name, own in (coordinates or {}).items()}
        labels = self.values.shape, unit, self.dimensions, sorted(self.coordinates.items())
        self.digest = _digest(np.nan_to_num(self.values), *labels)

    @classmethod
    def of(cls, given: object) -> "PointHalfwidths":
        """From an array or a DataArray."""
        if isinstance(given, cls):
            return given
        unit = getattr(given, "attrs", {}).get("units")
        indexes = getattr(given, "indexes", {})
        return cls(
            _checks.floats("halfwidth", given),
            str(unit) if units.is_declared(unit) and unit not in ("1", units.GRID_POINTS) else "",
            getattr(given, "dims", None),
            {name: own.tolist() for name, own in indexes.items() if own.dtype.kind in "fiu"},
        )

    def as_an_option(self, value: float) -> float | str:
        return f"{value!r} {self.unit}" if self.unit else value

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        span = f"{self.narrowest:g} to {self.widest:g} {self.unit}".strip()
        return f"<{self.values.size} half-widths from {span}>"


class NearestHalfwidth:
    """Gives any place the half-width of the nearest point. `places` is (points, 3)."""

    def __init__(self, halfwidths: Array, places: Array, periods: Array, dimensions: int) -> None:
        known = ~np.isnan(halfwidths) & np.isfinite(places).all(axis=1)
        self._halfwidths, self.dimensions = halfwidths[known], dimensions
        self.narrowest = float(self._halfwidths.min())
        boxes = np.where(np.isfinite(periods), periods, 0)
        self._tree = tree(places[known], balanced=False, periods=boxes if boxes.any() else None)

    def at(self, places: Array) -> Array:
        return self._halfwidths[self._tree.query(places + self.narrowest * _TIE_BREAKER)[1]]


class Tapering(NamedTuple):
    """Gaspari and Cohn's with one half-width, unless it has a `taper` or half-widths `by_point`.

    `unit` is the length that counts as 1 in a search. A `symmetric` one weighs a pair of places by
    the half-widths at both, as a filter needs that solves with the localized covariance.
    """

    taper: OwnTaper | None = None
    by_point: NearestHalfwidth | None = None
    unit: float = 1.0
    symmetric: bool = False

    @property
    def is_plain(self) -> bool:
        return self.taper is None and self.by_point is None

    @property
    def support(self) -> float:
        """In half-widths."""
        return self.taper.support if self.taper else 2.0

    def at(self, places: Array) -> Array:
        """The half-widths at (3, count) places."""
        assert self.by_point
        return self.by_point.at(places.T * self.unit) / self.unit

    def weigh(self, distances: Array, halfwidth: float, out: Array) -> None:
        """Turn lines of distances into weights. `out` may be `distances`."""
        if self.taper:
            out[...] = self.taper(distances / halfwidth)
        else:
            kernels.weigh(distances, halfwidth, out)

    def weigh_pairs(self, distances: Array, one: Array, other: Array) -> None:
        """In place, with the half-widths at the two ends (Paciorek and Schervish, 2006)."""
        assert self.by_point
        squared = (one * one + other * other) / 2
        distances /= np.sqrt(squared)
        self.weigh(distances, 1.0, distances)
        distances *= (one * other / squared) ** (self.by_point.dimensions / 2)


GASPARI_COHN = Tapering()
