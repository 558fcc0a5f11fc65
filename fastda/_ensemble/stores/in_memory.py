"""`Blocks` in memory: each site is a single block, which gets all the threads."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.copies import on_threads
from ..._formats.slabs import Chunks
from ..fields import Field
from ..gathering import Members
from ..grid.sites import Site
from ..packing import loaded
from ..spec import StateSpec
from ..variables import Variable
from .base import Findings, Job
from .partition import Partition


class InMemory:
    """The analysis may overwrite the forecast of the variables named in `in_place`."""

    def __init__(self, spec: StateSpec, in_place: Collection[str] = ()) -> None:
        self._fields = loaded(spec, in_place)
        self.arrays: dict[str, Array] = {}

    each = staticmethod(on_threads)

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks:
        return [(length,) for length in site.shape]

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]]
    ) -> list[Iterable[Findings]]:
        found: list[Iterable[Findings]] = []
        for partition, [job] in zip(partitions, jobs):
            made, findings = job.on_fields([self._fields[label] for label in partition.labels])
            self.arrays |= {own.name: new for own, new in zip(partition.variables, made)}
            found.append([findings])
        return found

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]], reports: bool
    ) -> list[Iterable[Findings]]:
        return self.run(partitions, jobs)

    def analysed(self, spec: StateSpec) -> Members:
        return spec.members_of(spec.replaced(self.arrays[name] for name in spec.names))

    def whole_state(self, why: str) -> list[Field]:
        return self._fields

    def room(self, shape: tuple[int, ...]) -> Array:
        return np.empty(shape)

    def tidy(self) -> None:
        pass
