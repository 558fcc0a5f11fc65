"""Members that stay in the model's own files.

It is fastest where every file holds a variable as plain floats with the same attributes. Then only
one file's metadata are decoded, and the values are read once, analysed in place and written back.
Packed variables, and those with several kinds of missing value, are merged with what the copy
holds. Uncompressed netCDF, chunked or not, is read and written at its byte offsets on any thread,
and its old values are not copied.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ... import _checks
from ..._analysis.config import FilterConfig
from ..._errors import warn
from ..._formats.comparing import differ
from ..._formats.copies import Changes, Copies, Runner, T, Whole, changes, in_turn, on_threads
from ..._formats.member_files import Decoding, ModelFiles
from ..._formats.slabs import Index
from ..._system import transaction
from ..._system.atomic import scratch_directory
from ..._system.log import log, phase
from ..._system.memory import give_back
from ..._time.moments import is_a_stamp
from ..asking import with_asked
from ..layout import Layout
from ..numbered import Numbered, numbered
from ..roles import member_dimension, members_in
from ..spec import StateSpec
from .base import Blocks, EnsembleStore, Need
from .budget import Budget, Resources
from .in_memory import InMemory
from .on_disk import OnDisk
from .runners import open_runner


class Opening(NamedTuple):
    """How to open the members' files.

    With `as_floats`, integer variables can be the state, for an analysis that is not stored in
    them.
    """

    layout: Layout
    decoding: Decoding
    resources: Resources = Resources()
    as_floats: bool = False
    static: tuple[object, Mapping[str, xarray.Variable]] | None = None  # and their `spare`
    may_be_one: bool = False  # a state with no dimension for members, as it may with `static`

    def files(self, paths: Sequence[Path], may_be_one: bool) -> ModelFiles:
        def counts_members(dataset: xarray.Dataset) -> object:
            return not may_be_one or members_in(dataset, layout)

        layout = self.layout
        return ModelFiles(
            paths, layout.member, self.decoding, counts_members, layout.variables or ()
        )


class InFiles(EnsembleStore):
    """A store of member files, which are opened when they are first needed."""

    def __init__(self, paths: Sequence[Path], opening: Opening) -> None:
        self.paths, self.opening, self.layout = list(paths), opening, opening.layout
        # The layout of what a .npy output would hold, if it is not the state's.
        self.array_layout: Layout | None = None

    @functools.cached_property
    def files(self) -> ModelFiles:
        return self.opening.files(
            self.paths, self.opening.may_be_one or self.opening.static is not None
        )

    @functools.cached_property
    def state(self) -> Numbered:
        files, static, dataset = self.files, self.opening.static, self.files.dataset
        layout = dataclasses.replace(self.opening.layout, member=files.member)
        if files.is_array:
            if layout.variables or layout.dimensions:
                raise ValueError(
                    f"{files.paths[0]} is an array and has no names; leave out "
                    "Layout(variables=...) and Layout(dimensions=...)"
                )
            layout = dataclasses.replace(layout, dimensions=list(map(str, dataset["0"].dims[1:])))
        elif self.opening.as_floats and not (
            static or (self.opening.may_be_one and files.is_stacked)
        ):
            dataset = _as_floats(dataset, layout)
        return numbered(dataset, layout, files.spare, *static or (None, None))

    @property
    def member(self) -> str:
        return (
            "member"
            if self.files.is_stacked
            else member_dimension(self.state.dataset, self.state.layout)
        )

    def close(self) -> None:
        if "files" in vars(self):
            self.files.close()
        for name in ("files", "state"):
            vars(self).pop(name, None)

    def as_given(self) -> xarray.Dataset:
        return self.state.dataset.assign(self.files.others_that_differ())

    def _budget(self, need: Need) -> Budget:
        held = need.spec.dataset.nbytes * self.files.is_array
        return Budget(need, self.opening.resources.memory, held)

    @contextlib.contextmanager
    def _on_disk(self, need: Need) -> Iterator[tuple[OnDisk, Runner]]:
        resources, (block, threads) = self.opening.resources, self._budget(need).blocks()
        where = "a Dask cluster" if resources.scheduler else f"{threads} threads"
        log.info("the members stay on disk, in blocks of up to %d MB on %s", block >> 20, where)
        with (
            scratch_directory(self.opening.decoding.scratch) as scratch,
            open_runner(resources.scheduler, threads, resources.progress) as run,
        ):
            arrays = self.files.arrays
            uncompressed = [n for n in need.spec.names if n in arrays and arrays[n].storages]
            yield OnDisk(need.spec, scratch, run, block, uncompressed), run

    def read(self, need: Need, work: Callable[[Blocks], T]) -> T:
        if need.whole:
            self._budget(need).needs_blocks(bool(self.opening.resources.scheduler))
        if need.whole or self._budget(need).holds_the_state:
            return work(InMemory(need.spec))
        with self._on_disk(need) as (blocks, _):
            return work(blocks)

    def update(
        self, need: Need, work: Callable[[Blocks], T], into: Path | None
    ) -> "tuple[T, InFiles]":
        assert into
        copies, spec = Copies(self.files, into), need.spec
        if self._budget(need).needs_blocks(bool(self.opening.resources.scheduler)):
            with self._on_disk(need) as (on_disk, run):
                # Several machines that write to one file are safe only on some file systems.
                if not (self.opening.resources.scheduler or self.state.parts):
                    on_disk.direct = functools.partial(copies.to_write_into, spec.names)
                found = work(on_disk)
                give_back()
                return found, self.write(copies, on_disk.results, run)
        arrays = {} if copies.is_array or self.state.parts else self.files.arrays
        plain = {n: own.plain for n in spec.names if (own := arrays.get(n)) and own.plain}
        with copies.copying(without=plain):
            old = {name: spec.dataset[name].variable.load() for name in spec.names}
            plain = {name: own for name, own in plain.items() if arrays[name].exact}
            found = work(in_memory := InMemory(spec, in_place=plain))
        new = dict[str, Changes]()
        for name, before in old.items():
            values = in_memory.arrays[name].astype(before.dtype, copy=False)
            after = xarray.Variable(before.dims, values, fastpath=True)  # or it imports dask.array
            new[name] = Whole(after, plain[name]) if name in plain else changes(after, before)
        written = self.write(copies, new, on_threads)
        self.close()  # what it has read is no longer the forecast
        return found, written

    def changed(self, new: Mapping[str, xarray.Variable], into: Path | None) -> "InFiles":
        assert into
        old = with_asked(self.state.dataset, self.state.spare, new).variables
        each = {name: changes(own, old[name]) for name, own in new.items()}
        return self.write(Copies(self.files, into), each, on_threads)

    def like(self, new: xarray.Dataset, into: Path) -> "InFiles":
        """Write copies with every variable of `new` that fits the files, except the date."""
        old, each, unfit = self.as_given(), dict[str, Changes](), []
        free = {self.files.member} if self.files.is_stacked else set()  # a file for each member
        for name, own in new.data_vars.variables.items():
            before = old.variables.get(name)
            if is_a_stamp(name, own) or (
                before is not None and own.sizes == before.sizes and not differ(before, own)
            ):
                continue
            if (
                before is None
                or {d for d, _ in own.sizes.items() ^ before.sizes.items()} - free
                or before.dtype.kind not in "fiu"
            ):
                unfit.append(str(name))
            else:
                each[str(name)] = changes(own, before, may_dry=True)
        if unfit:
            warn(
                f"the files have no place for the model's {', '.join(unfit)}, which they lack or "
                "hold in another shape or type; those values are not written"
            )
        copies, whole = Copies(self.files, into), self.state.parts.values()
        needed = [part for own in whole for part in own]
        if copies.is_array:
            needed = [str(n) for n in self._of_an_array().variables or self.state.dataset.data_vars]
        kept = {name: changes(old[name].variable, old[name].variable) for name in needed}
        return self.write(copies, kept | each)

    def _of_an_array(self) -> Layout:
        return self.array_layout or self.state.layout

    def write(self, copies: Copies, new: Mapping[str, Changes], run: Runner = in_turn) -> "InFiles":
        written, new = InFiles(copies.paths, self.opening), dict(new)
        with phase("writing the members"):
            if copies.is_array:
                layout = dataclasses.replace(self._of_an_array(), variables=list(new))
                spec = StateSpec(self.state.dataset, layout, FilterConfig(), ())
                count = spec.dataset.sizes[spec.member]
                copies.write_array(count, (_member(spec, new, k) for k in range(count)))
                return written
            for name, parts in self.state.parts.items():
                each = [new.pop(part) for part in parts]
                new[name] = functools.partial(_stacked, self.state.dimension, each)
            written.clipped = copies.write(new, run)
        return written


@contextlib.contextmanager
def opened(
    ensemble: _checks.Paths, opening: Opening, static: _checks.Paths | None = None
) -> Iterator[InFiles]:
    """Open the user's files, after completing any interrupted analysis that wrote to them."""
    paths = _checks.distinct_paths(ensemble)
    others = [] if static is None else _checks.distinct_paths(static)
    transaction.recover([*paths, *others])
    with contextlib.ExitStack() as stack:
        if others:
            theirs = stack.enter_context(contextlib.closing(opening.files(others, False)))
            opening = opening._replace(static=(theirs.dataset, theirs.spare))
        try:
            yield stack.enter_context(contextlib.closing(InFiles(paths, opening)))
        except ValueError as error:
            if len(paths) > 1 and "counted from 0" in str(error):
                order = ", ".join(map(str, paths))
                error.add_note(f"the members are counted in this order: {order}")
            raise


def _as_floats(dataset: xarray.Dataset, layout: Layout) -> xarray.Dataset:
    member = member_dimension(dataset, layout)
    along = {
        str(n): own for n, own in dataset.data_vars.items() if member in own.dims and own.ndim > 1
    }
    names = layout.variables or (list(along) if len(along) == 1 else [])
    return dataset.assign(
        {n: along[n].astype(float) for n in names if n in along and along[n].dtype.kind in "iu"}
    )


def _stacked(dimension: Hashable, parts: list[Changes], index: Index) -> xarray.Variable:
    rest = {name: own for name, own in index.items() if name != dimension}
    return xarray.Variable.concat([part(rest) for part in parts[index[dimension]]], dimension)


def _member(spec: StateSpec, changes: Mapping[str, Changes], k: int) -> Array:
    """Member k with the changes applied, as (variables, *points)."""
    layers, index = [], Index({spec.member: slice(k, k + 1)})
    for own in (own for own in spec.variables if own.site):
        assert own.site
        order = *own.upright, *own.site.dimensions
        values = changes[own.name](index).fillna(spec.dataset[own.name].variable.isel(index))
        layers.append(values.transpose(..., *order).values.reshape([own.sizes[d] for d in order]))
    if len({layer.shape for layer in layers}) != 1 or not 1 <= layers[0].ndim <= 3:
        raise ValueError(
            "an array cannot hold variables of several shapes; let analysis= end in .nc"
        )
    return np.stack(layers)
