"""Members that the user holds as a Dataset, in memory or on Dask."""

import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import xarray

from ..._formats.copies import T
from ..._formats.stores import CHECKSUM
from ..._system.log import log
from ..asking import largest, with_asked
from ..layout import Layout
from ..numbered import Numbered, numbered
from ..roles import member_dimension
from ..spec import StateSpec, as_dataset, as_given
from .base import Blocks, EnsembleStore, Need
from .in_memory import InMemory

if TYPE_CHECKING:
    from .on_dask import OnDask


class InDataset(EnsembleStore):
    """Members in a Dataset or a DataArray. For `spare`, see `Numbered`."""

    def __init__(
        self,
        given: xarray.Dataset | xarray.DataArray,
        layout: Layout,
        static: object = None,
        spare: Mapping[str, xarray.Variable] | None = None,
    ) -> None:
        self._given, self.layout, self._static, self._spare = given, layout, static, spare or {}

    def with_asked(self, names: Collection[str]) -> "InDataset":
        if not self._spare:
            return self
        given = with_asked(as_dataset(self._given), self._spare, names)
        if "member" not in given.sizes:  # identical members, which the model is to spread
            given = with_asked(given, self._spare, largest(self._spare))
        return InDataset(given, self.layout, self._static)

    @functools.cached_property
    def state(self) -> Numbered:
        return numbered(as_dataset(self._given), self.layout, self._spare, self._static)

    def as_given(self) -> xarray.Dataset | xarray.DataArray:
        return self._given

    def understood_as(self, earlier: StateSpec) -> StateSpec | None:
        return earlier.of_later_members(self.state.dataset)

    @property
    def stays_on_dask(self) -> bool:
        return any(own.chunks is not None for own in as_dataset(self._given).data_vars.values())

    def holding(self, given: xarray.Dataset | xarray.DataArray) -> "InDataset":
        """A store of other members, with the same layout and static members."""
        return InDataset(given, self.layout, self.state.static)

    def like_ours(self, dataset: xarray.Dataset) -> "InDataset":
        member = member_dimension(dataset, self.state.layout)
        return self.holding(as_given(self.state.joined(dataset), self._given, member))

    def _blocks(self, need: Need) -> "InMemory | OnDask":
        log.info("the members are %s", "on Dask" if need.spec.is_lazy else "in memory")
        if not need.spec.is_lazy:
            return InMemory(need.spec)
        from .on_dask import OnDask

        return OnDask(need.spec)

    def read(self, need: Need, work: Callable[[Blocks], T]) -> T:
        return work(self._blocks(need))

    def update(
        self, need: Need, work: Callable[[Blocks], T], into: Path | None
    ) -> "tuple[T, InDataset]":
        found, spec = work(blocks := self._blocks(need)), need.spec
        return found, self.like_ours(spec.replaced(blocks.arrays[name] for name in spec.names))

    def changed(self, new: Mapping[str, xarray.Variable], into: Path | None) -> "InDataset":
        dataset = self.state.dataset.assign(new)
        for name in new:
            dataset.variables[name].attrs.pop(CHECKSUM, None)
        return self.like_ours(dataset)
