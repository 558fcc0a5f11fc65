"""The analysis of a Dataset that is on Dask, as more of the same graph."""

from collections.abc import Iterable, MutableMapping, Sequence
from typing import Any

import dask
import dask.array
import numpy as np
import xarray
from dask.utils import parse_bytes

from .._filters.base import Filter
from .blockwise import Blockwise, needs_the_whole_state
from .feedback import moments, warn_of_losses
from .observing import own_observed
from .outline import Outline
from .partition import Chunks, Partition, most_columns, split
from .sites import Site
from .table import Table
from .variables import Variable


def _boxed(thing: Any, axes: int) -> Any:
    box = np.empty((1,) * axes, object)
    box.flat[0] = thing
    return box


def _work(job: Any, *chunks: Any) -> Any:
    arrays = []
    for own in chunks:
        while isinstance(own, list):  # the one chunk along each other dimension
            [own] = own
        arrays.append(own)
    return _boxed(job.flat[0](arrays), job.ndim)


def _findings(done: Any) -> Any:
    return _boxed(done.flat[0][1], done.ndim)


def _array(done: Any, place: int) -> Any:
    return done.flat[0][0][place]


class _OnDask:
    """An `Engine` whose blocks are the Dataset's own chunks, cut up if they are too large."""

    def __init__(self, dataset: xarray.Dataset) -> None:
        self._dataset = dataset

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks:
        largest = max(variables, key=lambda own: self._dataset[own.name].size)
        given, limit = self._dataset[largest.name].chunksizes, dask.config.get("array.chunk-size")
        own = [given.get(d, (length,)) for d, length in zip(site.dimensions, site.shape)]
        own = [tuple(length for length in lengths if length) for lengths in own]
        return split(own, most_columns(variables, parse_bytes(limit)))

    def _done(self, partition: Partition, jobs: Sequence[Any]) -> Any:
        """An array of objects, with what the job of each block gives."""
        across, arguments = partition.site.dimensions, list[Any]()
        chunks = dict(zip(across, partition.chunks))
        for own in partition.variables:
            whole = {d: chunks.get(d, -1) for d in own.sizes}
            arguments += [self._dataset[own.name].variable.chunk(whole).data, tuple(own.sizes)]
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
        self, partitions: list[Partition], jobs: Sequence[Sequence[Any]]
    ) -> list[Iterable[Any]]:
        done = map(self._done, partitions, jobs)
        found = dask.compute(*(own.map_blocks(_findings, meta=own._meta) for own in done))
        return [list(own.flat) for own in found]

    def arrays(self, partition: Partition, jobs: Sequence[Any]) -> dict[str, Any]:
        """What the jobs make of each variable, in the chunks that it had."""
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


def analyze(
    outline: Outline,
    method: Filter,
    table: Table,
    observed: Any,
    report: MutableMapping[str, Any] | None,
) -> xarray.Dataset:
    if why := needs_the_whole_state(outline, method, observed):
        raise ValueError(
            f"{why} needs the whole state in memory, and this Dataset is on Dask. Call its load() "
            "first; or use LETKF or EAKF with a halfwidth and a fixed inflation"
        )
    engine, arrays = _OnDask(outline.dataset), dict[str, Any]()
    analysis = Blockwise(outline, table, observed, engine)
    jobs = analysis.updates(reports=report is not None)
    for partition, own in zip(analysis.partitions, jobs):
        arrays |= engine.arrays(partition, own)
    result = outline.replaced([arrays[name] for name in outline.names])
    if report is None:
        warn_of_losses(analysis.located, analysis.partly_missing)
        return result
    if callable(observed):
        rows = np.arange(len(table.values))
        seen = own_observed(analysis.located, rows, observed, result)
        analysis.feedback.note("analysis", rows, moments(seen))
    report.update(analysis.report(jobs, engine.run(analysis.partitions, jobs)))
    return result
