"""Changing the values of a copy: in netCDF, in Zarr, or through an adapter."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.steps.bounds import clip
from .._system import netcdf_lock
from . import adapters
from .adapters import Adapter
from .missing import Attributes, Missing, fill_of, packable_range, packed, valid_range
from .netcdf import opened_to_change
from .parts import Part, Place
from .stores import CHECKSUM, chunk_lengths, is_zarr, open_lazily

if TYPE_CHECKING:
    import netCDF4


class Stored(NamedTuple):
    """A writable variable in a file, with its packing.

    A Zarr one can be sent to another process.
    """

    name: str
    array: "netCDF4.Variable"  # or Zarr's or NumPy's, which are indexed alike
    is_free: bool  # whether it can be used without the netCDF library's lock
    chunks: dict[Hashable, int]  # by dimension, in order
    shape: tuple[int, ...]
    packing: Attributes

    def _using(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.is_free else netcdf_lock.using()

    def overwrite(self, slab: tuple[slice, ...], values: Array) -> None:
        with self._using():
            self.array[slab or ...] = values

    def describe(self, name: str, value: str) -> None:
        with self._using():
            if self.is_free:
                self.array.attrs[name] = value
            else:
                self.array.setncattr(name, value)

    def put(self, slab: tuple[slice, ...], values: Array) -> int:
        """Pack and write a slab, and return how many values were clipped.

        NaN leaves the stored value as it is, and inf writes a missing value.
        """
        own, changed = self.packing, ~np.isnan(values)
        if not changed.any():
            return 0
        gone = np.isinf(values)
        values = np.where(gone, np.nan, values) if gone.any() else values
        lows, highs = zip(valid_range(own, own), packable_range(own))
        plain = own["dtype"].kind == "f" and not {"scale_factor", "add_offset"} & own.keys()
        values = values.astype(own["dtype"] if plain else float, copy=False)
        clipped = clip(values, max(lows), min(highs))
        Missing.declared(own, own, {}).avoid_codes(values, lambda: changed)
        values = packed(values, own)
        with self._using():
            raw = np.array(self.array[slab or ...])
        np.copyto(raw, values, casting="unsafe", where=changed)
        if gone.any():
            raw[gone] = fill_of(own)
        self.overwrite(slab, raw)
        return clipped


@contextlib.contextmanager
def opened(
    path: Path, names: Collection[str], places: Sequence[Place] = (), adapter: Adapter | None = None
) -> Iterator[list[Stored]]:
    """Open these variables of a copy for writing, wherever they are stored.

    Their `checksum` attributes are dropped.
    """
    with contextlib.ExitStack() as stack:
        if adapter:
            dataset = stack.enter_context(adapters.changing(adapter, path))
            yield [_in_memory(name, dataset.variables[name]) for name in names]
            return
        places = places or [Place(name, (), Part("", None), name) for name in names]
        files = functools.cache(lambda name: stack.enter_context(opened_to_change(path / name)))
        found = []
        for part, group in itertools.groupby(places, lambda own: own.part):
            if not (wanted := [own for own in group if own.name in names]):
                continue
            if is_zarr(path):
                each = _in_zarr(path / (part.group or ""), [own.stored_name for own in wanted])
            else:
                file = files(part.file)
                with netcdf_lock.using():
                    file = file[part.group] if part.group else file
                    each = [_in_netcdf(file[own.stored_name]) for own in wanted]
            for place, own in zip(wanted, each):
                chunks = dict(zip(place.dimensions or own.chunks, own.chunks.values()))
                found.append(own._replace(name=place.name, chunks=chunks))
        yield found


def _in_memory(name: str, own: xarray.Variable) -> Stored:
    packing = own.attrs | {"dtype": own.dtype}
    return Stored(
        name,
        cast("netCDF4.Variable", own.values),
        True,
        dict.fromkeys(own.dims, 1),
        own.shape,
        packing,
    )


def _in_netcdf(own: "netCDF4.Variable") -> Stored:
    own.set_auto_maskandscale(False)
    own.set_auto_chartostring(False)
    packing, lengths = own.__dict__ | {"dtype": np.dtype(own.dtype)}, own.chunking()
    if CHECKSUM in packing:
        own.delncattr(CHECKSUM)
    lengths = lengths if isinstance(lengths, list) else [1] * own.ndim
    return Stored(own.name, own, False, dict(zip(own.dimensions, lengths)), own.shape, packing)


def _in_zarr(path: Path, names: Iterable[str]) -> list[Stored]:
    import zarr

    found = []
    with open_lazily(path, decode=False) as raw:
        for name in names:
            own, array = raw.variables[name], zarr.open_array(str(path / name), mode="r+")
            packing = own.attrs | {"dtype": own.dtype}
            found.append(Stored(name, array, True, chunk_lengths(own), own.shape, packing))
            if CHECKSUM in packing:
                del array.attrs[CHECKSUM]
    if any(CHECKSUM in own.packing for own in found):
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(str(path))
    return found


def put_text(own: Stored, text: str) -> None:
    """Write one text, such as a date, to every element of a variable."""
    kind = np.dtype(own.array.dtype)
    if kind == "S1":
        padded = text.encode().ljust(own.shape[-1], b" ")[: own.shape[-1]]
        own.overwrite((), np.broadcast_to(np.frombuffer(padded, kind), own.shape))
    else:
        own.overwrite((), np.full(own.shape, text, object if kind.kind in "OU" else kind))
