"""A floating variable of the members' files as one array, which is read when it is indexed."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fastda_kernels.jit import Array

from .._system.threads import mapped
from .missing import EVERYTHING, Missing, extremes_of
from .slabs import SLAB
from .sources import Key, Source

_IN_CACHE = SLAB // 32


class Plain(NamedTuple):
    """How all the files store a variable, if that is as it is in memory but for missing values."""

    dimensions: tuple[Hashable, ...]  # of a file
    missing: Missing
    fill: float  # what is stored for NaN

    def blank(self, values: Array) -> bool:
        """Put NaN for what is missing, and return whether `restored` would undo that."""
        least, most = extremes = extremes_of(values)
        exact = True
        if least <= self.fill <= most:
            exact = not np.isnan(values.min())
            np.copyto(values, np.nan, where=values == self.fill)
            extremes = extremes_of(values)
        elif not np.isnan(self.fill):
            exact = not np.isnan(values.min())
        if (blanked := self.missing.blanked(values, extremes)) is not values:
            values[...], exact = blanked, False
        return exact

    def restored(self, values: Array) -> Array:
        """To be stored. It may change the values: none may then be read as missing."""
        self.missing.step_aside(
            values, lambda: np.isnan(self.missing.blanked(values)) | (values == self.fill)
        )
        if np.isnan(self.fill):
            return values
        return np.where(np.isnan(values), values.dtype.type(self.fill), values)


class MemberArray(BackendArray):
    """Of one file; or if `stacked`, of each along a first axis. `first` is that of the first.

    It is `exact` once it has been read whole, with nothing lost of what the files hold.
    """

    lease: object = None  # on files that are removed once nothing holds it

    def __init__(
        self,
        sources: list[Source],
        name: Hashable,
        first: xarray.Variable,
        codes: Sequence[float],
        stacked: bool,
    ) -> None:
        self._codes, self._stacked = tuple(codes), stacked
        self._sources, self._name, self._dimensions = sources, name, first.dims
        self.shape = (len(sources), *first.shape) if stacked else first.shape
        header = sources[0].headers.get(name)
        unlike = [own for own in sources if header is None or own.headers.get(name) != header]
        dtypes = (own.dataset[name].dtype for own in unlike)
        self.dtype = np.result_type(first.dtype, *dtypes).newbyteorder("=")
        self.plain, self.exact = None if unlike else self._as_plain(), False

    def _missing(self, source: Source) -> Missing:
        own = source.dataset.variables[self._name]
        declared = Missing.declared(own.attrs, own.encoding, source.dataset.attrs)
        # The valid range is the state's business, unless each member's file has its own.
        valid = declared.valid if self._stacked else EVERYTHING
        return declared._replace(codes=declared.codes + self._codes, valid=valid)

    def _as_plain(self) -> Plain | None:
        own = self._sources[0].dataset.variables[self._name]
        stored = np.dtype(own.encoding.get("dtype", object)).newbyteorder("=")
        transformed = own.encoding.keys() & {"scale_factor", "add_offset"}
        if stored != self.dtype or stored.itemsize < 4 or transformed:
            return None
        stated = (own.encoding.get(name) for name in ("_FillValue", "missing_value"))
        fill = np.ravel(next((one for one in stated if one is not None), np.nan))
        if fill.size != 1 or fill.dtype.kind not in "fiu":
            return None
        with np.errstate(over="ignore"):
            return Plain(own.dims, self._missing(self._sources[0]), float(stored.type(fill[0])))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: Key) -> Array:
        shape = np.broadcast_to(0, self.shape)[key].shape
        if not self._stacked:
            values, exact = self._one(self._sources[0], key)
        elif not isinstance(key[0], slice):
            values, exact = self._one(self._sources[key[0]], key[1:])
        else:
            values, sources = np.empty(shape, self.dtype), self._sources[key[0]]

            def read(k: int) -> bool:
                return self._one(sources[k], key[1:], values[k, ...])[1]

            # Parts are read by jobs that have the other threads already.
            exact = all(mapped(read, range(len(sources)), values.size * (shape == self.shape)))
        self.exact |= exact and shape == self.shape
        return values

    def _one(self, source: Source, key: Key, out: Array | None = None) -> tuple[Array, bool]:
        index = dict(zip(self._dimensions, key))
        if self.plain:
            values = source.stored(
                self._name, tuple(index.get(d, 0) for d in self.plain.dimensions)
            )
        else:
            part = source.read(self._name, index).transpose(*index, missing_dims="ignore")
            values = self._missing(source).blanked(np.asarray(part, self.dtype))
        given = np.require(values, self.dtype, ["C", "W"]) if out is None else np.asarray(values)
        out = given if out is None else out
        read, flat, exact = given.reshape(-1), out.reshape(-1), bool(self.plain)
        for first in range(0, flat.size, _IN_CACHE):
            piece = flat[first : first + _IN_CACHE]
            if out is not given:
                piece[...] = read[first : first + _IN_CACHE]
            exact &= bool(self.plain and self.plain.blank(piece))
        return out, exact
