"""A floating variable of the members' files as one array, read or written a part at a time."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fastda_kernels.jit import Array

from .._system.threads import mapped
from .missing import EVERYTHING, Missing, extremes_of
from .offsets import Storage
from .slabs import SLAB, Index
from .sources import Key, Source

_IN_CACHE = SLAB // 32


class Plain(NamedTuple):
    """The storage of a variable that every file holds as unpacked floats with the same header."""

    dimensions: tuple[Hashable, ...]  # of a file
    missing: Missing
    fill: float  # what is stored for NaN

    def blank(self, values: Array) -> bool:
        """Set missing values to NaN in place, and return whether `restored` would undo that."""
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
        """The values to store, with the fill for NaN. Any on a missing code are nudged in place."""
        self.missing.avoid_codes(
            values, lambda: np.isnan(self.missing.blanked(values)) | (values == self.fill)
        )
        if np.isnan(self.fill):
            return values
        return np.where(np.isnan(values), values.dtype.type(self.fill), values)


class MemberArray(BackendArray):
    """A variable of one file; or, if `stacked`, of each file along a new first axis.

    `first` is the first file's variable. `exact` stays true while `Plain.restored` would reproduce
    all that has been read.
    """

    lease: object = None  # keeps temporary files from being removed while this array lives

    def __init__(
        self,
        sources: list[Source],
        name: Hashable,
        first: xarray.Variable,
        codes: Sequence[float],
        stacked: bool,
    ) -> None:
        self._codes, self.is_stacked = tuple(codes), stacked
        self._sources, self._name, self._dimensions = sources, name, first.dims
        self.dimensions = ("member", *first.dims) if stacked else first.dims
        self.shape = (len(sources), *first.shape) if stacked else first.shape
        header = sources[0].headers.get(name)
        unlike = [own for own in sources if header is None or own.headers.get(name) != header]
        dtypes = (own.dataset[name].dtype for own in unlike)
        self.dtype = np.result_type(first.dtype, *dtypes).newbyteorder("=")
        self.plain = None if unlike else self._as_plain()
        self.exact = self.plain is not None

    def _missing(self, source: Source) -> Missing:
        own = source.dataset.variables[self._name]
        declared = Missing.declared(own.attrs, own.encoding, source.dataset.attrs)
        # The state's `Variable` applies the valid range, unless each member's file has its own.
        valid = declared.valid if self.is_stacked else EVERYTHING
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
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        chosen, key = (key[0], key[1:]) if self.is_stacked else (0, key)
        index = dict(zip(self._dimensions, key))
        sources = self._sources[chosen] if isinstance(chosen, slice) else [self._sources[chosen]]
        each = values if isinstance(chosen, slice) else values[None]
        together = max(_IN_CACHE * len(sources) // max(values.size, 1), 1)

        def read(first: int) -> None:
            for k, source in enumerate(sources[first : first + together], first):
                self._fill(each[k, ...], source, index)
            flat = each[first : first + together].reshape(-1)
            for begin in range(0, flat.size, _IN_CACHE):
                if self.plain and not self.plain.blank(flat[begin : begin + _IN_CACHE]):
                    self.exact = False

        # Parts are read by jobs that have the other threads already.
        mapped(read, range(0, len(sources), together), values.size * (values.shape == self.shape))
        return values

    def _fill(self, out: Array, source: Source, index: dict[Hashable, int | slice]) -> None:
        if self.plain:
            source.fill(out, self._name, self.key_in_a_file(index))
        else:
            part = source.read(self._name, index).transpose(*index, missing_dims="ignore")
            out[...] = self._missing(source).blanked(np.asarray(part, self.dtype))

    def key_in_a_file(self, index: Mapping[Hashable, int | slice]) -> Key:
        assert self.plain
        each, ours = self.plain.dimensions, self._dimensions
        return tuple(index.get(d, slice(None)) if d in ours else 0 for d in each)

    @functools.cached_property
    def storages(self) -> list[Storage] | None:
        """The variable's location in each file, if all can be read by byte offset; else None."""
        each = [own.storage(self._name) for own in self._sources if self.plain]
        return [own[1] for own in each if own] if each and all(each) else None


class InCopies:
    """`Changes` written by byte offset into copies of an array's files, which share its layout."""

    def __init__(self, array: MemberArray, paths: Sequence[Path]) -> None:
        assert array.plain and array.storages
        self._array, self._plain = array, array.plain
        self._files = list(zip(array.storages, paths))

    def _each(self, index: Index, values: Array) -> Iterator[tuple[tuple[Storage, Path], Array]]:
        if not self._array.is_stacked:
            return zip(self._files, [values])
        return zip(self._files[index.get("member", slice(None))], values, strict=True)

    def write(self, index: Index, values: Array) -> None:
        """Write a slab. This may modify `values`."""
        key = self._array.key_in_a_file(index)
        for (storage, path), own in self._each(index, self._plain.restored(values)):
            storage.write(path, key, own)

    def __call__(self, index: Index) -> xarray.Variable:
        array, key = self._array, self._array.key_in_a_file(index)
        part = tuple(index.get(d, slice(None)) for d in array.dimensions)
        values = np.empty(np.broadcast_to(0, array.shape)[part].shape, array.dtype)
        for (storage, path), own in self._each(index, values):
            storage.read(path, key, own)
        self._plain.blank(values)
        return xarray.Variable(array.dimensions, values)
