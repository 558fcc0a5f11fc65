"""An analysis from files to files, a block of columns at a time.

Files keep members and levels apart, and a block needs them all. Where the files allow it, a block
is written straight into their copies. Otherwise its result waits on disk, and then every output
file is put together by one writer, in the order in which it is stored.

The scratch files are in the output's hidden work directory, `.NAME.partial`, which lies beside it.
Only uncompressed netCDF is written directly. Other formats, packed variables, groups, adapters and
a scheduler need disk space for the unpacked state once more; and twice more if the files' chunks
are too wide for a block, since those are unpacked first.
"""

import functools
import math
import pickle
import shutil
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

import numpy as np
import xarray

from ..._formats.copies import Runner, T
from ..._formats.file_array import FileArray
from ..._formats.member_arrays import InCopies
from ..._formats.scratch_array import ScratchArray
from ..._formats.slabs import SLAB, Chunks, Index, merged, slices
from ..._formats.stores import chunk_lengths
from ..._system.memory import give_back
from ..fields import Field
from ..gathering import Members
from ..grid.sites import Site
from ..spec import StateSpec
from ..variables import Variable, with_static
from .base import Findings, Job
from .partition import Partition, most_columns


def _unpack(source: xarray.Variable, index: Index, pieces: ScratchArray) -> None:
    pieces.write(index, source.isel(index).values)


def _work(
    job: Job[Findings],
    block: Index,
    sources: list[xarray.Variable | ScratchArray],
    targets: Mapping[str, ScratchArray | InCopies],
    note: Path,
) -> None:
    """Run one block's job. Its findings, which can be large, go to the file `note`."""
    arrays = [(own(block) if callable(own) else own.isel(block)).values for own in sources]
    whole = [name for name, own in targets.items() if isinstance(own, InCopies)]
    made, findings = job.on_arrays(arrays, in_place=whole)
    for (name, target), new, old in zip(targets.items(), made, arrays):
        if name not in whole:
            np.copyto(new, np.nan, where=new == old)
        target.write(block, new)
    note.write_bytes(pickle.dumps(findings))


@dataclass
class _Findings(Generic[Findings]):
    notes: list[Path]

    def __iter__(self) -> Iterator[Findings]:
        return (pickle.loads(note.read_bytes()) for note in self.notes)


class OnDisk:
    """`Blocks` of at most `limit` bytes. In `results`, NaN marks an unchanged value.

    Any part of the `uncompressed` variables can be read cheaply. `direct` returns the variables
    that can be written straight into the outputs.
    """

    def __init__(
        self,
        spec: StateSpec,
        scratch: Path,
        run: Runner,
        limit: int,
        uncompressed: Collection[Hashable],
    ) -> None:
        self._scratch, self._run, self._limit = scratch, run, limit
        self._uncompressed = uncompressed
        self.direct: Callable[[], Mapping[str, InCopies]] = dict
        self._files = {own.name: spec.values_of(own) for own in with_static(spec.variables)}
        self._sources: dict[str, xarray.Variable | ScratchArray] = dict(self._files)
        self.results: dict[str, ScratchArray | InCopies] = {}

    def _pieces(
        self, kind: str, own: Variable, chunks: dict[Hashable, tuple[int, ...]]
    ) -> ScratchArray:
        folder = self._scratch / kind / str(list(self._sources).index(own.name))
        return ScratchArray.cut(folder, own.sizes, chunks, own.dtype)

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks:
        """Blocks of whole file chunks if those fit, since any read decompresses a whole chunk."""
        variables = with_static(variables)
        most = most_columns(variables, self._limit)
        stored = [chunk_lengths(self._files[own.name]) for own in variables]
        units = [[min(own[d], n) for d, n in zip(site.dimensions, site.shape)] for own in stored]
        common = np.max(units, axis=0).tolist()
        fits = math.prod(common) <= most
        wide = [own for own, unit in zip(variables, units) if not fits and math.prod(unit) > 1]
        self._unpack([own for own in wide if own.name not in self._uncompressed])
        return merged(site.shape, common if fits else [1] * len(common), most)

    def each(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
        return self._run(jobs, what)

    def _unpack(self, variables: list[Variable]) -> None:
        jobs = []
        for own in variables:
            source = self._files[own.name]
            chunks = merged(source.shape, list(chunk_lengths(source).values()), SLAB)
            self._sources[own.name] = pieces = self._pieces(
                "unpacked", own, dict(zip(own.sizes, chunks))
            )
            indices = (Index(zip(own.sizes, slab)) for slab in slices(chunks))
            jobs += [functools.partial(_unpack, source, index, pieces) for index in indices]
        self._run(jobs, "slabs unpacked")

    def run(
        self,
        partitions: list[Partition],
        jobs: Sequence[Sequence[Job[Findings]]],
        keep: bool = False,
    ) -> list[Iterable[Findings]]:
        work, found, direct = [], list[Iterable[Findings]](), self.direct() if keep else {}
        for number, (partition, own) in enumerate(zip(partitions, jobs)):
            chunks = dict[Hashable, tuple[int, ...]](
                zip(partition.site.dimensions, partition.chunks)
            )
            targets = {
                v.name: direct.get(v.name) or self._pieces("blocks", v, chunks)
                for v in partition.variables
                if keep
            }
            arrays = [self._sources[v.name] for v in with_static(partition.variables)], targets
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

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]], reports: bool
    ) -> list[Iterable[Findings]]:
        found = self.run(partitions, jobs, keep=True)
        shutil.rmtree(self._scratch / "unpacked", ignore_errors=True)
        return found

    def analysed(self, spec: StateSpec) -> Members:
        members = spec.members_of(spec.dataset)
        members.changes = self.results
        return members

    def whole_state(self, why: str) -> list[Field]:
        raise ValueError(f"{why} needs the whole state in memory")

    def room(self, shape: tuple[int, ...]) -> FileArray:
        return FileArray.temporary(self._scratch, shape)

    def tidy(self) -> None:
        give_back()
