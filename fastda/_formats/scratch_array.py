"""An array on disk that is written in pieces of one shape, and read in slabs of any other.

Every piece is a file with one writer, which is safe on any shared file system.
"""

import bisect
import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray
from numpy.typing import DTypeLike

from fastda_kernels.jit import Array

from .offsets import Storage
from .slabs import Index


@dataclass
class ScratchArray:
    folder: Path
    edges: Mapping[Hashable, list[int]]  # by dimension, in order
    dtype: DTypeLike

    @classmethod
    def cut(
        cls,
        folder: Path,
        sizes: Mapping[str, int],
        chunks: Mapping[Hashable, tuple[int, ...]],
        dtype: DTypeLike,
    ) -> "ScratchArray":
        """Create an array in these `chunks`. A dimension that they omit is not cut."""
        folder.mkdir(parents=True)
        edges: dict[Hashable, list[int]] = {
            d: [0, *itertools.accumulate(chunks.get(d, [n]))] for d, n in sizes.items()
        }
        return cls(folder, edges, dtype)

    def _path(self, starts: Iterable[int]) -> Path:
        return self.folder / "-".join(map(str, starts))

    def write(self, index: Index, values: Array) -> None:
        path = self._path(index[d].start if d in index else 0 for d in self.edges)
        path.write_bytes(np.ascontiguousarray(values, self.dtype).data)

    def __call__(self, index: Index) -> xarray.Variable:
        wanted = [index.get(d, slice(0, edges[-1])) for d, edges in self.edges.items()]
        values, spans = np.empty([own.stop - own.start for own in wanted], self.dtype), []
        for own, edges in zip(wanted, self.edges.values()):
            first, last = bisect.bisect(edges, own.start) - 1, bisect.bisect_left(edges, own.stop)
            spans.append(list(itertools.pairwise(edges[first : last + 1])))
        for piece in itertools.product(*spans):
            starts, shape = [span[0] for span in piece], tuple(b - a for a, b in piece)
            common = [(max(a, own.start), min(b, own.stop)) for (a, b), own in zip(piece, wanted)]
            there, here = (
                tuple(slice(a - origin, b - origin) for (a, b), origin in zip(common, origins))
                for origins in (starts, [own.start for own in wanted])
            )
            storage, path = Storage.in_one_piece(shape, values.dtype, 0), self._path(starts)
            if storage.suits(there):
                storage.read(path, there, part := np.empty(values[here].shape, values.dtype))
                values[here] = part
            else:
                values[here] = np.memmap(str(path), self.dtype, "r", shape=shape)[there]
        return xarray.Variable(tuple(self.edges), values)
