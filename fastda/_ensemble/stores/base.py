"""The interface to wherever a state's values are held. The choice affects only the cost."""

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
    """The work on one block. It returns the block's new arrays, if any, and its findings."""

    def on_arrays(
        self, arrays: Iterable[ArrayLike], in_place: Collection[str] = ()
    ) -> tuple[list[Array], Findings]: ...

    def on_fields(self, fields: list[Field]) -> tuple[list[Array], Findings]: ...


class Blocks(Protocol):
    """A store opened for one analysis, and cut into blocks of whole columns of all the members."""

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks: ...

    def each(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
        """Run jobs that need none of the state's values, and return their results."""

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]]
    ) -> list[Iterable[Findings]]:
        """Run a job on each block of each partition. The findings can be iterated repeatedly."""

    def update(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Job[Findings]]], reports: bool
    ) -> list[Iterable[Findings]]:
        """`run`, and keep the new arrays. The work may be deferred unless `reports` is true."""

    def analysed(self, spec: StateSpec) -> Members:
        """The analysis members, after `update`."""

    def whole_state(self, why: str) -> list[Field]:
        """All the fields in memory; or an error, which says that `why` needs them."""

    def room(self, shape: tuple[int, ...]) -> Rows:
        """Storage as large as several members, which outlasts the analysis."""

    def tidy(self) -> None:
        """Return freed memory to the system, where memory is tight."""


class Need(NamedTuple):
    """What an analysis asks of a store. `whole` names what needs the whole state, if anything."""

    spec: StateSpec
    rows: int
    whole: str | None = None
    is_a_survey: bool = False  # only estimates an analysis's needs, so no memory limit applies


class EnsembleStore(abc.ABC):
    """An immutable ensemble at one time. Writing returns a new store.

    After an error there is no new store, and nothing to undo. New files go to `into`.
    """

    layout: Layout  # as the user gave it
    clipped = 0  # values that did not fit the files' packing, when it was written
    key = 0  # tells these members from any others of a run

    @property
    @abc.abstractmethod
    def state(self) -> Numbered:
        """The state, whose values are read lazily."""

    @abc.abstractmethod
    def as_given(self) -> xarray.Dataset | xarray.DataArray:
        """All the members' variables, in the form in which the user gave them."""

    @abc.abstractmethod
    def read(self, need: Need, work: Callable[[Blocks], T]) -> T: ...

    @abc.abstractmethod
    def update(
        self, need: Need, work: Callable[[Blocks], T], into: Path | None
    ) -> "tuple[T, EnsembleStore]":
        """Run `work` on the blocks, and return its result and a store of the analysis."""

    @abc.abstractmethod
    def changed(self, new: Mapping[str, xarray.Variable], into: Path | None) -> "EnsembleStore":
        """A new store, with these in the place of some variables of the `state`."""

    def understood_as(self, earlier: StateSpec) -> StateSpec | None:
        """An earlier description, if it still holds. For files, making a new one is cheaper."""
        return None

    def close(self) -> None:  # noqa: B027
        pass
