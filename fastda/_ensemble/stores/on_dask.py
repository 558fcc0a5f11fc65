"""The analysis of a Dataset that is on Dask, as more of the same graph."""

from collections.abc import Iterable, Sequence

import dask
import dask.array
import numpy as np
from dask.utils import parse_bytes

from fastda_kernels.jit import Array

from ..._formats.copies import on_threads
from ..._formats.slabs import Chunks, split
from ..._system.memory import give_back
from ..fields import Field
from ..gathering import Members
from ..grid.sites import Site
from ..spec import StateSpec
from ..variables import Variable, with_static
from .base import Findings, Job
from .partition import Partition, most_columns


def _boxed(thing: object, axes: int) -> Array:
    box = np.empty((1,) * axes, object)
    box.flat[0] = thing
    return box


def _work(job: Array, *chunks: Array) -> Array:
    arrays = []
    for own in chunks:
        while isinstance(own, list):  # the one chunk along each other dimension
            [own] = own
        arrays.append(own)
    return _boxed(job.flat[0].on_arrays(arrays), job.ndim)


def _findings(done: Array) -> Array:
    return _boxed(done.flat[0][1], done.ndim)


def _array(done: Array, place: int) -> Array:
    return done.flat[0][0][place]


class OnDask:
    """`Blocks` made of the Dataset's own chunks, which are split if they are too large."""

    def __init__(self, spec: StateSpec) -> None:
        self._dataset, self._values_of = spec.dataset, spec.values_of
        self.arrays: dict[str, dask.array.Array] = {}

    each = staticmethod(on_threads)

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks:
        largest = max(variables, key=lambda own: self._dataset[own.name].size)
        given, limit = self._dataset[largest.name].chunksizes, dask.config.get("array.chunk-size")
        own = [given.get(d, (length,)) for d, length in zip(site.dimensions, site.shape)]
        own = [tuple(length for length in lengths if length) for lengths in own]
        return split(own, most_columns(with_static(variables), parse_bytes(limit)))

    def _done(self, partition: Partition, jobs: Sequence[Job[Findings]]) -> dask.array.Array:
        """An array of objects, with what the job of each block gives."""
        across, arguments = partition.site.dimensions, list[object]()
        chunks = dict(zip(across, partition.chunks))
        for own in with_static(partition.variables):
            whole = {d: chunks.get(d, -1) for d in own.sizes}
            arguments += [self._values_of(own).chunk(whole).data, tuple(own.sizes)]
        held = np.fromiter(jobs, object).reshape([len(own) for own in partition.chunks])
        each = dask.array.from_array(held, chunks=1, name=False)
        meta = np.empty((0,) * held.ndim, object)
        return dask.array.blockwise(
            _work,
            across,
            each,
            across,
            *arguments,
            align_arrays=False,
            adjust_chunks=dict(zip(across, each.chunks)),
            meta=meta,
        )

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]]
    ) -> list[Iterable[Findings]]:
        done = map(self._done, partitions, jobs)
        found = dask.compute(*(own.map_blocks(_findings, meta=own._meta) for own in done))
        return [list(own.flat) for own in found]

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]], reports: bool
    ) -> list[Iterable[Findings]]:
        for partition, own in zip(partitions, jobs):
            self.arrays |= self._made(partition, own)
        return self.run(partitions, jobs) if reports else []

    def analysed(self, spec: StateSpec) -> Members:
        return spec.members_of(spec.replaced(self.arrays[name] for name in spec.names))

    def whole_state(self, why: str) -> list[Field]:
        raise ValueError(
            f"{why} needs the whole state in memory, and this Dataset is on Dask. Call its load() "
            "first; or use LETKF or EAKF with a halfwidth"
        )

    def room(self, shape: tuple[int, ...]) -> Array:
        return np.empty(shape)

    def tidy(self) -> None:
        give_back()

    def _made(
        self, partition: Partition, jobs: Sequence[Job[Findings]]
    ) -> dict[str, dask.array.Array]:
        """Each variable's lazy analysis, in its original chunks."""
        done, across, made = self._done(partition, jobs), partition.site.dimensions, {}
        for place, own in enumerate(partition.variables):
            array = dask.array.blockwise(
                _array,
                tuple(own.sizes),
                done,
                across,
                place=place,
                new_axes={d: size for d, size in own.sizes.items() if d not in across},
                adjust_chunks=dict(zip(across, partition.chunks)),
                meta=np.empty((0,) * len(own.sizes), own.dtype),
            )
            made[own.name] = array.rechunk(self._dataset[own.name].chunks or array.chunks)
        return made
