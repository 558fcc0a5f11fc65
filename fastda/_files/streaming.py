"""An analysis from files to files, a block of columns at a time.

Files keep members and levels apart, and a block needs them all. So each block's result waits on
disk, and then every output file is put together by one writer, in the order in which it is stored.
"""

import functools
import math
import pickle
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from .._labelled.blockwise import Blockwise
from .._labelled.outline import Outline
from .._labelled.partition import Chunks, Partition, merged, most_columns, slices
from .._labelled.sites import Site
from .._labelled.table import Table
from .._labelled.variables import Variable
from .._system.memory import give_back
from .datasets import SLAB
from .pieces import Pieces
from .stores import chunk_lengths
from .writing import Runner, Staging


def _unpack(source: xarray.Variable, index: dict[Any, slice], pieces: Pieces) -> None:
    pieces.write(index, source.isel(index).values)


def _work(
    job: Any, block: dict[Any, slice], sources: list[Any], targets: list[Pieces], note: Path
) -> None:
    """The findings wait on disk too, since they have every member's value of many rows."""
    arrays = [source.isel(block).values for source in sources]
    made, findings = job(arrays)
    for target, new, old in zip(targets, made or (), arrays):
        np.copyto(new, np.nan, where=new == old)
        target.write(block, new)
    note.write_bytes(pickle.dumps(findings))


@dataclass
class _Findings:
    notes: list[Path]

    def __iter__(self) -> Iterator[Any]:
        return (pickle.loads(note.read_bytes()) for note in self.notes)


class _OnDisk:
    """An `Engine`. `limit` is the most bytes in a block."""

    def __init__(self, outline: Outline, staging: Staging, run: Runner, limit: int) -> None:
        self._scratch, self._run, self._limit = staging.scratch, run, limit
        self._sources: dict[str, Any] = {
            name: outline.dataset[name].variable for name in outline.names
        }
        self.results: dict[str, Pieces] = {}

    def _pieces(self, kind: str, own: Variable, chunks: dict[Any, tuple[int, ...]]) -> Pieces:
        folder = self._scratch / kind / str(list(self._sources).index(own.name))
        return Pieces.cut(folder, own.sizes, chunks, own.dtype)

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks:
        """Whole chunks of the files if those fit, since one is read whole for any part of it."""
        most = most_columns(variables, self._limit)
        stored = [chunk_lengths(self._sources[own.name]) for own in variables]
        units = [[min(own[d], n) for d, n in zip(site.dimensions, site.shape)] for own in stored]
        common = np.max(units, axis=0).tolist()
        fits = math.prod(common) <= most
        self._unpack(
            [own for own, unit in zip(variables, units) if not fits and math.prod(unit) > 1]
        )
        return merged(site.shape, common if fits else [1] * len(common), most)

    def _unpack(self, variables: list[Variable]) -> None:
        jobs = []
        for own in variables:
            source = self._sources[own.name]
            chunks = merged(source.shape, list(chunk_lengths(source).values()), SLAB)
            self._sources[own.name] = pieces = self._pieces(
                "unpacked", own, dict(zip(own.sizes, chunks))
            )
            indices = (dict(zip(own.sizes, slab)) for slab in slices(chunks))
            jobs += [functools.partial(_unpack, source, index, pieces) for index in indices]
        self._run(jobs, "slabs unpacked")

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Any]], keep: bool = False
    ) -> list[Iterable[Any]]:
        work, found = [], list[Iterable[Any]]()
        for number, (partition, own) in enumerate(zip(partitions, jobs)):
            chunks = dict(zip(partition.site.dimensions, partition.chunks))
            targets = {
                v.name: self._pieces("blocks", v, chunks) for v in partition.variables if keep
            }
            arrays = [self._sources[v.name] for v in partition.variables], list(targets.values())
            notes = [self._scratch / "findings" / f"{number}-{block}" for block in range(len(own))]
            work += [
                functools.partial(_work, job, block, *arrays, note)
                for job, block, note in zip(own, partition.blocks, notes)
            ]
            self.results |= targets
            found.append(_Findings(notes))
        (self._scratch / "findings").mkdir(exist_ok=True)
        self._run(work, "blocks analysed" if keep else "blocks observed")
        return found


def analyze(
    outline: Outline, table: Table, staging: Staging, run: Runner, limit: int
) -> dict[str, Any]:
    """Returns the report."""
    engine = _OnDisk(outline, staging, run, limit)
    analysis = Blockwise(outline, table, None, engine)
    jobs = analysis.updates(reports=True)
    report = analysis.report(jobs, engine.run(analysis.partitions, jobs, keep=True))
    del analysis
    give_back()
    shutil.rmtree(staging.scratch / "unpacked", ignore_errors=True)
    variables = {name: (tuple(own.edges), own.isel) for name, own in engine.results.items()}
    report["clipped"] += staging.write(variables, run)
    return report
