"""What a program's restart file must have, to count as the member's forecast."""

import contextlib
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray

from ..._ensemble.state_time import Stamps
from ..._formats.comparing import is_close
from ..._formats.member_files import Decoding, ModelFiles
from ..._formats.missing import Missing, extremes_of
from ..._formats.stores import indices_of
from ..._time.dates import Dates
from .members import Members

_One = TypeVar("_One")


@dataclass
class Expected:
    """What a forecast must have: all values of the `state`, the `grid`, and the old or new `date`.

    `masks` caches checksums of each member's missing values, which spares reading the input again.
    """

    state: Sequence[str]
    may_dry: bool
    grid: Collection[str] = ()
    stamps: Stamps | None = None
    date: Dates | None = None
    masks: dict[tuple[int, str, int], int] = field(default_factory=dict)


def conformed(after: xarray.Variable, before: xarray.Variable) -> xarray.Variable:
    """Give `after` the dimensions of `before`, by dropping new ones of length 1 and transposing."""
    after = after.squeeze([d for d, n in after.sizes.items() if d not in before.dims and n == 1])
    if after.sizes == before.sizes and after.dims != before.dims:
        return after.compute().transpose(*before.dims)
    return after


class Checked(Members[_One]):
    """Members with named variables, whose forecasts are checked. The `ensemble` may be lazy."""

    def __init__(
        self,
        ensemble: xarray.Dataset,
        member: str,
        expected: Expected,
        decoding: Decoding,
        suffix: str,
    ) -> None:
        super().__init__(ensemble.sizes.get(member, 1), suffix)
        self._ensemble, self._member, self._expected = ensemble, member, expected
        self._decoding = decoding

    @contextlib.contextmanager
    def _opened(self, path: Path) -> Iterator[ModelFiles]:
        with contextlib.closing(
            ModelFiles([path], None, self._decoding, may_be_array=False)
        ) as own:
            yield own

    def _before(self, k: int, name: str) -> xarray.Variable:
        return self._ensemble.variables[name].isel({self._member: k}, missing_dims="ignore")

    def _missing(self, name: str) -> Missing:
        own = self._ensemble.variables[name]
        declared = Missing.declared(own.attrs, own.encoding, self._ensemble.attrs)
        return declared._replace(codes=declared.codes + declared.fills, valid=(-np.inf, np.inf))

    def size_before(self, k: int, name: str) -> float:
        own, missing = self._before(k, name), self._missing(name)
        each = (extremes_of(missing.blanked(own.isel(index).values)) for index in indices_of(own))
        return float(np.nan_to_num(abs(np.array(list(each)))).max())

    def _check(self, k: int, new: xarray.Dataset, file: str) -> None:
        old = self._ensemble
        for name in map(str, {*old.xindexes, *self._expected.grid} - {self._member}):
            if name in old.variables and name in new.variables and old.variables[name].size > 1:
                before = self._before(k, name)
                after = conformed(new.variables[name], before)
                if after.sizes == before.sizes and not is_close(before, after):
                    raise ValueError(
                        f"{file} is on another grid: its {name} differs from the input's"
                    )
        self.sizes[k] = {name: self._size(k, name, new, file) for name in self._expected.state}

    def _size(self, k: int, name: str, new: xarray.Dataset, file: str) -> float:
        before, missing, expected = self._before(k, name), self._missing(name), self._expected
        after = conformed(new.variables[name], before) if name in new.variables else None
        if after is None or after.sizes != before.sizes:
            got = "none" if after is None else dict(after.sizes)
            raise ValueError(
                f"{file} must have {name} with sizes {dict(before.sizes)}, and has {got}"
            )
        size, lost, masks, is_left, is_infinite = 0.0, 0, {}, False, False
        for number, index in enumerate(indices_of(after)):
            values = missing.blanked(np.atleast_1d(after.isel(index).values))
            gone, ends = ~np.isfinite(values), abs(extremes_of(values))
            is_left, is_infinite = is_left or not gone.all(), is_infinite or np.isinf(ends).any()
            size, key = np.fmax.reduce([size, *ends[np.isfinite(ends)]]), (k, name, number)
            masks[key] = zlib.crc32(np.packbits(gone).data)
            if gone.any() and masks[key] != expected.masks.get(key):
                was_there = np.isfinite(missing.blanked(before.isel(index).values))
                lost += int(np.count_nonzero(gone & was_there))
        if lost and not (expected.may_dry and is_left and not is_infinite):
            raise ValueError(
                f"{name} of {file} has {lost} values that are missing or not finite, and were not "
                f"before{' (see may_dry)' * (not expected.may_dry)}"
            )
        expected.masks |= masks
        return float(size)
