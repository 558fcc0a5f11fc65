"""Makes a first ensemble, in memory or in files.

One seed gives the same members either way. For files, one member is in memory at a time.
"""

import contextlib
import dataclasses
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats.adapters import Adapter
from ..._formats.stores import CHECKSUM
from ..._grid import Grid
from ..._system import transaction
from ..._system.log import log, phase
from ..._system.progress import Progress
from ..._system.threads import mapped
from ..layout import Layout
from . import writing
from .inputs import Inputs, paths_in
from .random_fields import from_random_fields
from .request import Request
from .single_state import SingleState
from .snapshots import Snapshots

# The keys of an encoding that no longer hold once the member dimension is added.
_OF_THE_SHAPE = "chunks", "chunksizes", "shards", "preferred_chunks", "original_shape"
_NANOSECONDS = 5  # for a value of one member


@dataclass(frozen=True, kw_only=True)
class FirstEnsemble:
    """The arguments of `perturb`. The `request` gets its `std` once the state has been read."""

    state: object
    std: object
    snapshots: object
    request: Request
    layout: Layout
    adapter: Adapter | None
    grid: Grid | None
    layered: bool
    progress: bool

    def _paths(self) -> list[Path]:
        paths = [*paths_in(self.state), *paths_in(self.snapshots)]
        if self.adapter and not paths:
            raise ValueError("adapter is for files, and neither state nor snapshots is a path")
        transaction.recover(paths)
        return [*paths, *(Path(g) for g in self.layout.grids if not isinstance(g, xarray.Dataset))]

    def _prepared(
        self, inputs: Inputs, scratch: Path | None
    ) -> tuple[SingleState, dict[str, Iterator[Array]]]:
        with phase("understanding the state"):
            dataset, request = inputs.state(self.state, self.grid, self.layered), self.request
            if inputs.array is not None and request.vertical_length is not None:
                raise ValueError("vertical_length is for a Dataset; length spans an array's axes")
            if self.snapshots is None:
                request = dataclasses.replace(request, std=inputs.deviations(self.std))
                state = SingleState(dataset, inputs.layout, request)
                return state, from_random_fields(state, request)
            snapshots = Snapshots(inputs.snapshots(self.snapshots), dataset, inputs.layout)
            varying = None if inputs.layout.variables else snapshots.varying()
            state = SingleState(dataset, inputs.layout, request, varying)
            return state, snapshots.members(state, request, scratch)

    def _members(
        self, state: SingleState, parts: dict[str, Iterator[Array]]
    ) -> Generator[dict[str, Array], None, None]:
        log.info("perturbing %s", ", ".join(state.names))
        count, cost = self.request.members, _NANOSECONDS * sum(f.values.size for f in state.fields)
        with contextlib.closing(Progress(self.progress, count, "members")) as meter:
            for _ in range(count):
                yield state.joined(dict(zip(parts, mapped(next, list(parts.values()), cost))))
                meter.add(1)

    def in_memory(self) -> xarray.Dataset | xarray.DataArray | Array:
        self._paths()
        with Inputs(self.layout, self.adapter, None) as inputs:
            state, parts = self._prepared(inputs, None)
            count, result = self.request.members, state.dataset.copy()
            old = {name: result.variables[name] for name in state.names}
            new = {n: np.empty((count, *own.shape), own.dtype) for n, own in old.items()}
            for k, member in enumerate(self._members(state, parts)):
                for name, values in member.items():
                    new[name][k] = values
            if inputs.array is not None:
                return new[state.names[0]].reshape(count, *inputs.array.shape)
            for name, own in old.items():
                attrs = {k: v for k, v in own.attrs.items() if k != CHECKSUM}
                encoding = {k: v for k, v in own.encoding.items() if k not in _OF_THE_SHAPE}
                result[name] = xarray.Variable(
                    (state.member, *own.dims), new[name], attrs, encoding
                )
            if inputs.files:
                result = _with_dates(result.compute())
        if isinstance(self.state, xarray.DataArray):
            return result[state.names[0]].rename(self.state.name)
        return result

    def in_files(self, out: Path, overwrite: bool) -> list[Path]:
        suffix = ".nc" if isinstance(self.state, xarray.Dataset | xarray.DataArray) else ".npy"
        for path in paths_in(self.state):
            suffix = writing.suffix_of(path, self.adapter is not None)
        folder = writing.Folder(out, self.request.members, suffix, self._paths(), overwrite)
        with (
            folder.staging() as (paths, scratch),
            Inputs(self.layout, self.adapter, scratch) as inputs,
        ):
            members = self._members(*self._prepared(inputs, scratch))
            with phase("making and writing the members"), contextlib.closing(members):
                writing.write(inputs, members, paths)
        return folder.paths


def _with_dates(dataset: xarray.Dataset) -> xarray.Dataset:
    """Decode the times as xarray would on opening. Those that it cannot decode stay numbers."""
    with contextlib.suppress(ValueError, OverflowError):
        return xarray.decode_cf(
            dataset, concat_characters=False, mask_and_scale=False, decode_timedelta=False
        ).compute()
    return dataset
