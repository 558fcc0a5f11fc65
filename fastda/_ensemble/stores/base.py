"""Where a state's values are, and who works on them. That changes the cost, never the answer."""

import abc
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import xarray
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from ..._formats.copies import T
from ..._formats.file_array import Rows
from ..._formats.slabs import Chunks
from ..fields import Field
from ..gathering import Members
from ..grid.sites import Site
from ..layout import Layout
from ..numbered import Numbered
from ..spec import StateSpec
from ..variables import Variable
from .partition import Partition

Findings = TypeVar("Findings", covariant=True)


class Job(Protocol[Findings]):
    """The work on one block. It gives the block's new arrays, if any, and its findings."""

    def on_arrays(
        self, arrays: Iterable[ArrayLike], in_place: Collection[str] = ()
    ) -> tuple[list[Array], Findings]: ...

    def on_fields(self, fields: list[Field]) -> tuple[list[Array], Findings]: ...


class Blocks(Protocol):
    """A store that is open for one analysis, in blocks of columns of all the members."""

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks: ...

    def each(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
        """The results of jobs that need none of the state's values."""

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]]
    ) -> list[Iterable[Findings]]:
        """The findings of a job for each block of each partition, to be read as often as needed."""

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]], reports: bool
    ) -> list[Iterable[Findings]]:
        """The same, and it keeps the new arrays. Unless it `reports`, it may put the work off."""

    def analysed(self, spec: StateSpec) -> Members:
        """After `update`."""

    def whole_state(self, why: str) -> list[Field]:
        """Or an error, which says that `why` needs it."""

    def room(self, shape: tuple[int, ...]) -> Rows:
        """For as many values as several members have, which outlast the analysis."""

    def tidy(self) -> None:
        """Much has been freed: give it back to the system, if memory is tight."""


class Need(NamedTuple):
    """What an analysis asks of a store. `whole` names what needs the whole state, if anything."""

    spec: StateSpec
    rows: int
    whole: str | None = None
    is_a_survey: bool = False  # of what an analysis would need, which no limit must refuse


class EnsembleStore(abc.ABC):
    """The members at one time. It never changes: what is written is committed as a new store.

    After an error there is no new one, and nothing to undo. `into` is where new files go.
    """

    layout: Layout  # as the user gave it
    clipped = 0  # values that did not fit the files' packing, when it was written
    key = 0  # tells these members from any others of a run

    @property
    @abc.abstractmethod
    def state(self) -> Numbered:
        """With the values read only as they are asked for."""

    @abc.abstractmethod
    def as_given(self) -> xarray.Dataset | xarray.DataArray:
        """All that each member holds, in the form in which the user knows it."""

    @abc.abstractmethod
    def read(self, need: Need, work: Callable[[Blocks], T]) -> T: ...

    @abc.abstractmethod
    def update(
        self, need: Need, work: Callable[[Blocks], T], into: Path | None
    ) -> "tuple[T, EnsembleStore]":
        """Commit what the `work` leaves in the blocks."""

    @abc.abstractmethod
    def changed(self, new: Mapping[str, xarray.Variable], into: Path | None) -> "EnsembleStore":
        """With these in the place of some variables of the `state`."""

    def understood_as(self, earlier: StateSpec) -> StateSpec | None:
        """Files are understood anew, which costs less than comparing them with the last."""
        return None

    def close(self) -> None:  # noqa: B027
        pass
