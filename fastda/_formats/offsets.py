"""Uncompressed arrays in a file, which any thread can read and write with no library."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._system import netcdf_lock
from .classic import extents

if TYPE_CHECKING:
    import h5py

Key: TypeAlias = tuple[int | slice, ...]
Shape: TypeAlias = tuple[int, ...]
_SHORTEST_RUN = 512  # bytes: a library gathers shorter ones faster
_SMALLEST_CHUNK = 2**14  # bytes: the same
HDF5_SIGNATURE = b"\x89HDF"


class _Part(NamedTuple):
    """The part of a box within one chunk: runs of `run` bytes, at `offsets` from its start."""

    where: tuple[slice, ...]  # in the box
    chunk: tuple[int, ...]
    offsets: Array
    run: int


@functools.lru_cache(16)  # the members ask in turn for the same box of each variable
def _parts(box: tuple[range, ...], chunk: Shape, itemsize: int) -> list[_Part]:
    found = []
    touched = (range(own.start // n, -(-own.stop // n)) for own, n in zip(box, chunk))
    for number in itertools.product(*touched) if all(box) else ():
        origins = [i * n for i, n in zip(number, chunk)]
        inside = [
            range(max(own.start - origin, 0), min(own.stop - origin, n))
            for own, origin, n in zip(box, origins, chunk)
        ]
        outer = max((axis for axis, own in enumerate(inside) if len(own) < chunk[axis]), default=0)
        firsts = [*inside[:outer], *(own[:1] for own in inside[outer:])]
        offsets = np.ravel_multi_index(np.ix_(*firsts), chunk).ravel() * itemsize
        where = tuple(
            slice(own.start + origin - whole.start, own.stop + origin - whole.start)
            for own, origin, whole in zip(inside, origins, box)
        )
        found.append(_Part(where, number, offsets, math.prod(map(len, inside[outer:])) * itemsize))
    return found


def fill(buffer: memoryview, file: int, place: int) -> bool:
    """Fill a buffer from an open file, starting at byte `place`. False if the file ends first."""
    while buffer and (done := os.preadv(file, [buffer], place)):
        buffer, place = buffer[done:], place + done
    return not buffer


def put(values: memoryview, file: int, place: int) -> None:
    while values:
        done = os.pwrite(file, values, place)
        values, place = values[done:], place + done


class Storage(NamedTuple):
    """An array in C-ordered chunks of one shape. `starts` has each chunk's byte offset."""

    shape: Shape
    dtype: np.dtype[np.generic]
    chunk: Shape
    starts: Array

    @classmethod
    def in_one_piece(cls, shape: Shape, dtype: np.dtype[np.generic], start: int) -> "Storage":
        return cls(shape, dtype, shape, np.full([1] * len(shape), start))

    @property
    def ranges(self) -> list[tuple[int, int]]:
        size = math.prod(self.chunk) * self.dtype.itemsize
        return [(start, start + size) for start in self.starts.ravel().tolist()]

    def _box(self, key: Key) -> tuple[range, ...]:
        each = (range(n)[own] for own, n in zip(key, self.shape, strict=True))
        return tuple(own if isinstance(own, range) else range(own, own + 1) for own in each)

    def _runs(self, part: _Part, values: Array) -> Iterator[tuple[memoryview, int]]:
        raw, places = values.ravel().view("B").data, self.starts[part.chunk] + part.offsets
        runs = (raw[first : first + part.run] for first in range(0, len(raw), part.run))
        return zip(runs, places.tolist())

    def suits(self, key: Key) -> bool:
        """Whether this part is contiguous enough to be read faster here than by the library."""
        box = self._box(key)
        if any(own.step != 1 for own in box):
            return False
        runs = sum(len(own.offsets) for own in _parts(box, self.chunk, self.dtype.itemsize))
        return math.prod(map(len, box)) * self.dtype.itemsize >= _SHORTEST_RUN * runs

    def read(self, path: Path, key: Key, out: Array) -> None:
        """Fill `out`, which is C-ordered. The key has no steps."""
        box = self._box(key)
        out = out.reshape([len(own) for own in box])
        with _opened(path, os.O_RDONLY) as file:
            for part in _parts(box, self.chunk, self.dtype.itemsize):
                wanted = out[part.where]
                is_direct = wanted.flags.c_contiguous and wanted.dtype == self.dtype
                values = wanted if is_direct else np.empty(wanted.shape, self.dtype)
                for buffer, place in self._runs(part, values):
                    is_full = os.preadv(file, [buffer], place) == part.run
                    if not (is_full or fill(buffer, file, place)):
                        raise OSError("the file is cut short")
                if not is_direct:
                    wanted[...] = values

    def write(self, path: Path, key: Key, values: Array) -> None:
        """Write a part of the array. Other threads may write other parts at the same time."""
        box = self._box(key)
        values = values.reshape([len(own) for own in box])
        with _opened(path, os.O_WRONLY) as file:
            for part in _parts(box, self.chunk, self.dtype.itemsize):
                stored = np.ascontiguousarray(values[part.where], self.dtype)
                for run, place in self._runs(part, stored):
                    put(run, file, place)


@contextlib.contextmanager
def _opened(path: Path, mode: int) -> Iterator[int]:
    file = os.open(path, mode)
    try:
        yield file
    finally:
        os.close(file)


def _of_a_dataset(own: "h5py.Dataset") -> Storage | None:
    if own.chunks is None:
        start = own.id.get_offset()
        return Storage.in_one_piece(own.shape, own.dtype, start) if start else None
    is_small = math.prod(own.chunks) * own.dtype.itemsize < _SMALLEST_CHUNK
    if is_small or own.id.get_create_plist().get_nfilters() or not hasattr(own.id, "chunk_iter"):
        return None
    starts = np.zeros([-(-size // n) for size, n in zip(own.shape, own.chunks)], np.int64)

    def note(chunk: "h5py.h5d.StoreInfo") -> None:
        starts[tuple(i // n for i, n in zip(chunk.chunk_offset, own.chunks))] = chunk.byte_offset

    own.id.chunk_iter(note)
    return Storage(own.shape, own.dtype, own.chunks, starts) if starts.all() else None


def _in_hdf5(path: Path, shapes: Mapping[str, Shape]) -> dict[str, Storage]:
    import netCDF4  # noqa: F401  Some builds of it fail if h5py's library is loaded first.

    found = {}
    # On any failure, the netCDF library reads the variables instead, or reports the error.
    with contextlib.suppress(ImportError, OSError, RuntimeError):
        import h5py

        with netcdf_lock.alone(), h5py.File(path, "r", locking=False) as file:
            for name, shape in shapes.items():
                own = file.get(name)
                is_whole = isinstance(own, h5py.Dataset) and own.shape == shape
                if is_whole and (storage := _of_a_dataset(own)):
                    found[name] = storage
    return found


def in_netcdf(
    path: Path, variables: Mapping[str, tuple[Shape, np.dtype[np.generic]]]
) -> dict[str, Storage]:
    """The `Storage` of those variables, keyed by path, that are uncompressed and fully written."""
    with path.open("rb") as stream:
        if stream.read(4) == HDF5_SIGNATURE:
            return _in_hdf5(path, {name: own[0] for name, own in variables.items()})
        stream.seek(0)
        every = extents(stream)
    found = {}
    for name in variables.keys() & every.keys():
        (shape, dtype), starts = variables[name], np.array([begin for begin, _ in every[name]])
        chunk = shape[0] // len(starts), *shape[1:]  # a record, or all of it
        starts = starts.reshape(-1, *[1] * len(shape[1:]))
        found[name] = Storage(shape, dtype.newbyteorder(">"), chunk, starts)
    return found
