"""The one rule for which values are missing and which may be written, in states and tables.

A value is missing if it is NaN, a `_FillValue`, a `missing_value`, netCDF's default fill for its
type, outside its valid range, or a code that the user gives.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._geometry import units

Attributes: TypeAlias = Mapping[Any, Any]  # a file may say anything

_DECLARES_MISSING = re.compile(r"(?i)_?(missing|fill|no_?data|bad)[ _-]?(values?|flag|data)?")
_NEVER_WRITTEN = 9.969209968386869e36  # netCDF's mark, in floats
# The same in integers that declare no other. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535}
_DEFAULT_FILLS |= {"i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}
EVERYTHING = -np.inf, np.inf


def declares_missing(name: str) -> bool:
    """Whether an attribute or a remark of this name gives the code for a missing value."""
    return bool(_DECLARES_MISSING.fullmatch(name))


class Missing(NamedTuple):
    """What marks missing values, in unpacked units. `step` is the packing's resolution, or 0."""

    codes: tuple[float, ...] = ()
    valid: tuple[float, float] = EVERYTHING
    step: float = 0.0
    fills: tuple[float, ...] = ()  # codes that xarray has made NaN; they must not be written

    @classmethod
    def declared(cls, own: Attributes, packing: Attributes, shared: Attributes) -> "Missing":
        """From a variable's attributes, its encoding, and the attributes of its file."""
        # xarray has applied the encoding's codes, but misses one that is not of the values' type.
        applied = {"missing_value": packing.get("missing_value")}
        fill = np.ravel(packing.get("_FillValue", np.nan))
        codes = [_NEVER_WRITTEN, *_unpacked(_default_fill(packing), packing)]
        for stated in _stated_codes(own, applied, shared):
            with contextlib.suppress(ValueError, TypeError):
                codes += _unpacked(stated.astype(float), packing)
                codes += [] if stated.dtype.kind in "iu" else stated.astype(float).tolist()
        step = abs(float(packing.get("scale_factor", 1))) * (_stored(packing).kind in "iu")
        fills = _unpacked(fill.astype(float), packing)
        finite = (tuple(filter(np.isfinite, each)) for each in (codes, fills))
        return cls(next(finite), valid_range(own, packing), step, next(finite))

    def _spans(self) -> Iterator[tuple[float, float]]:
        """The intervals that count as missing.

        Each has some slack, since a file may hold a code in single precision or in fewer digits
        than it declares.
        """
        for code in self.codes:
            slack = max(abs(code) * (1e-7 if abs(code) < 1e15 else 1e-5), 0.25 * self.step)
            yield code - slack, code + slack
        low, high = self.valid
        if low > -np.inf:
            yield -np.inf, np.nextafter(low - 1e-6 * abs(low), -np.inf)
        if high < np.inf:
            yield np.nextafter(high + 1e-6 * abs(high), np.inf), np.inf

    def blanked(self, values: Array, extremes: Array | None = None) -> Array:
        """The values with NaN for each missing one; the same array if none is."""
        if not values.size:
            return values
        least, most = map(float, extremes_of(values) if extremes is None else extremes)
        for low, high in np.array(list(self._spans())):
            if low <= most and least <= high and (hit := (values >= low) & (values <= high)).any():
                values = np.where(hit, np.nan, values)
        return values

    def avoid_codes(self, values: Array, changed: Callable[[], Array]) -> None:
        """Nudge `changed` values that would be stored as a missing code to the next value."""
        for code in {*self.codes, *self.fills}:
            reach = max(0.5001 * self.step, abs(code) * 3e-7, float(np.finfo("f4").tiny))
            if abs(code) > 1e15 or not self.valid[0] <= code <= self.valid[1]:
                continue
            near = (values > np.float64(code - reach)) & (values < np.float64(code + reach))
            if near.any() and (near := near & changed()).any():
                up = (values[near] >= code) | (code - reach < self.valid[0])
                up &= code + reach <= self.valid[1]
                values[near] = code + np.where(up, 1, -1) * max(
                    self.step, 2 * reach * (not self.step)
                )


def without_ranges(own: Attributes) -> dict[str, object]:
    """The attributes without valid and actual ranges, for unpacked or derived values."""
    return {
        name: one for name, one in own.items() if not re.match("valid_|actual_range", str(name))
    }


def of_differences(own: Attributes) -> dict[str, object]:
    """The attributes of a variable that also hold for its spread or its increments."""
    kept = {name: one for name, one in without_ranges(own).items() if name != "standard_name"}
    is_a_temperature = units.kind_of(own.get("units")) == "temperature"
    return kept | ({"units_metadata": "temperature: difference"} if is_a_temperature else {})


def extremes_of(values: Array, axes: tuple[int, ...] | None = None) -> Array:
    return np.array([np.fmin.reduce(values, axis=axes), np.fmax.reduce(values, axis=axes)])


def with_codes(values: Array, codes: Iterable[float]) -> Array:
    """The values with NaN for netCDF's default fill and for these codes."""
    return Missing((*codes, _NEVER_WRITTEN)).blanked(values)


def of_a_coordinate(values: Array, own: Attributes, packing: Attributes) -> Array:
    """A coordinate with NaN for missing values, and for any beyond 1e19.

    Its valid range is ignored, since that may follow another convention for longitudes.
    """
    declared = Missing.declared(own, packing, {})._replace(valid=EVERYTHING)
    return declared.blanked(np.where(np.abs(values) < 1e19, values, np.nan))


def _stated_codes(*declared: Attributes) -> Iterator[Array]:
    for own in declared:
        yield from (np.ravel(value) for name, value in own.items() if declares_missing(str(name)))


def _stored(packing: Attributes) -> np.dtype[np.generic]:
    stored = np.dtype(packing.get("dtype", float))
    unsigned = stored.kind == "i" and str(packing.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.itemsize}") if unsigned else stored


def _default_fill(packing: Attributes) -> Array:
    fill = _DEFAULT_FILLS.get(np.dtype(packing.get("dtype", float)).str[1:])
    return np.array([fill] if fill and packing.get("_FillValue") is None else [], float)


def _as_stored(numbers: Array, packing: Attributes) -> Array:
    """Reinterpret the signed attributes of an `_Unsigned` variable as unsigned."""
    if _stored(packing).kind == np.dtype(packing.get("dtype", float)).kind:
        return numbers
    return np.where(numbers < 0, numbers + 256.0 ** _stored(packing).itemsize, numbers)


def _unpacked(numbers: Array, packing: Attributes) -> list[float]:
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    return list(_as_stored(numbers, packing) * scale + offset)


def valid_range(own: Attributes, packing: Attributes) -> tuple[float, float]:
    """A variable's valid range in unpacked units. Limits of the stored type count as packed."""
    stated = [np.asarray(own[n]) for n in ("valid_range", "valid_min", "valid_max") if n in own]
    ends = own.get("valid_range", [own.get("valid_min", -np.inf), own.get("valid_max", np.inf)])
    try:
        low, high = ends = np.ravel(ends).astype(float)
    except ValueError:
        return EVERYTHING
    stored = np.dtype(packing.get("dtype", float)).str[1:]
    if all(end.dtype.kind in "iu" or end.dtype.str[1:] == stored for end in stated):
        low, high = sorted(_unpacked(ends, packing))
    return float(low), float(high)


def fill_of(packing: Attributes) -> float:
    """What to store for a missing value."""
    stated = [packing[n] for n in ("_FillValue", "missing_value") if packing.get(n) is not None]
    return np.hstack([*stated, _default_fill(packing), np.nan])[0]


def packed(values: Array, packing: Attributes) -> Array:
    """The values as a file with these attributes stores them, rounded within the valid range."""
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    if (scale, offset) != (1, 0):
        values = (values - offset) / scale
    if _stored(packing).kind == "f":
        return values
    low, high = sorted((np.array(valid_range(packing, packing)) - offset) / scale)
    ends = np.ceil(low - 1e-3), np.floor(high + 1e-3)
    return np.rint(np.nan_to_num(values)).clip(*ends).astype(np.int64)


def packable_range(packing: Attributes) -> tuple[float, float]:
    """The unpacked range that a packed variable's integers can hold, excluding its fill value."""
    if _stored(packing).kind not in "iu":
        return EVERYTHING
    ends = np.iinfo(_stored(packing).str)
    low, high = float(ends.min), float(ends.max)
    stated = [packing[n] for n in ("_FillValue", "missing_value") if packing.get(n) is not None]
    for code in _as_stored(np.hstack([_default_fill(packing), *stated]).astype(float), packing):
        if low <= code <= low + 1:
            low = code + 1
        elif code == high:
            high = code - 1
    low, high = sorted(_unpacked(np.array([low, high]), packing))
    return float(low), float(high)
