"""Where a state's values are, and who works on them. That changes the cost, never the answer."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from .._ensemble.fields import Field
from .._ensemble.gathering import Members
from .._ensemble.grid.sites import Site
from .._ensemble.spec import StateSpec
from .._ensemble.variables import Variable
from .._formats.slabs import Chunks
from .._formats.staging import T
from .jobs import Findings, Job, Outcome, Update
from .partition import Partition


class Engine(Protocol):
    def chunks(self, site: Site, variables: list[Variable]) -> Chunks: ...

    def each(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
        """The results of jobs that need none of the state's values."""

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]]
    ) -> list[Iterable[Findings]]:
        """The findings of a job for each block of each partition, to be read as often as needed."""

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Update]], reports: bool
    ) -> list[Iterable[Outcome]]:
        """The same, and it keeps the new arrays. Unless it `reports`, it may put the work off."""

    def analysed(self, spec: StateSpec) -> Members:
        """After `update`."""

    def whole_state(self, why: str) -> list[Field]:
        """Or an error, which says that `why` needs it."""

    def tidy(self) -> None:
        """Much has been freed: give it back to the system, if memory is tight."""
