"""Changing the values of a copy, in netCDF or Zarr."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.steps.bounds import clip
from .._system import netcdf_lock
from .missing import Attributes, Missing, fill_of, packable_range, packed, valid_range
from .netcdf import opened_to_change
from .stores import CHECKSUM, chunk_lengths, is_zarr, open_lazily

if TYPE_CHECKING:
    import netCDF4


class Stored(NamedTuple):
    """A variable in a store, as it is packed there. One of Zarr can be sent to another process."""

    name: str
    array: "netCDF4.Variable"  # or Zarr's, which is indexed alike
    is_zarr: bool
    chunks: dict[Hashable, int]  # by dimension, in order
    shape: tuple[int, ...]
    packing: Attributes

    def _using(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.is_zarr else netcdf_lock.using()

    def overwrite(self, slab: tuple[slice, ...], values: Array) -> None:
        with self._using():
            self.array[slab or ...] = values

    def put(self, slab: tuple[slice, ...], values: Array) -> int:
        """Where `values` is NaN the stored bits stay, and inf is missing. Returns the clipped."""
        own, changed = self.packing, ~np.isnan(values)
        if not changed.any():
            return 0
        gone = np.isinf(values)
        values = np.where(gone, np.nan, values) if gone.any() else values
        lows, highs = zip(valid_range(own, own), packable_range(own))
        plain = own["dtype"].kind == "f" and not {"scale_factor", "add_offset"} & own.keys()
        values = values.astype(own["dtype"] if plain else float, copy=False)
        clipped = clip(values, max(lows), min(highs))
        Missing.declared(own, own, {}).step_aside(values, lambda: changed)
        values = packed(values, own)
        with self._using():
            raw = np.array(self.array[slab or ...])
        np.copyto(raw, values, casting="unsafe", where=changed)
        if gone.any():
            raw[gone] = fill_of(own)
        self.overwrite(slab, raw)
        return clipped


@contextlib.contextmanager
def opened(path: Path, names: Iterable[str]) -> Iterator[list[Stored]]:
    """These variables of a copy, which lose their checksums."""
    if is_zarr(path):
        yield _in_zarr(path, names)
        return
    with opened_to_change(path) as file:
        with netcdf_lock.using():
            found = [_in_netcdf(file[name]) for name in names]
        yield found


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


def put_text(path: Path, name: str, text: str) -> None:
    """The same in all of a variable's places, such as a date."""
    with opened(path, [name]) as [own]:
        kind = np.dtype(own.array.dtype)
        if kind == "S1":
            padded = text.encode().ljust(own.shape[-1], b" ")[: own.shape[-1]]
            own.overwrite((), np.broadcast_to(np.frombuffer(padded, kind), own.shape))
        else:
            own.overwrite((), np.full(own.shape, text, object if kind.kind in "OU" else kind))
