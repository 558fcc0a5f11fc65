"""Copies of the model's own files, with new values in them.

A copy has all of its input, groups included, and keeps its format, CDF-5 included.
"""

import contextlib
import functools
import math
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._system import atomic
from .._system.threads import get_threads, mapped
from . import changing, copying, npy
from .adapters import Adapter
from .grib import is_grib
from .member_arrays import InCopies, Plain
from .member_files import ModelFiles
from .netcdf import SUFFIXES
from .parts import Place, is_a_directory
from .slabs import SLAB, Index, merged, slices
from .stores import CHECKSUM, is_zarr

T = TypeVar("T")
# Returns a variable's new values in a slab, with NaN for unchanged ones. The result may lack
# some of the dimensions.
Changes: TypeAlias = Callable[[Index], xarray.Variable]


class Runner(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]: ...


def in_turn(jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
    return [job() for job in jobs]


def on_threads(jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
    return mapped(lambda job: job(), jobs, math.inf)


def changes(new: xarray.Variable, old: xarray.Variable, may_dry: bool = False) -> Changes:
    """The `Changes` from `old` to `new`. With `may_dry`, inf marks a newly missing value."""

    def between(index: Index) -> xarray.Variable:
        after, before = (own.isel(index, missing_dims="ignore") for own in (new, old))
        found = after.where(after != before)
        return found.where(after.notnull() | before.isnull(), np.inf) if may_dry else found

    return between


@dataclass
class Whole:
    """`Changes` that cover a whole variable, so that its old values are not needed."""

    new: xarray.Variable
    plain: Plain

    def __call__(self, index: Index) -> xarray.Variable:
        return self.new.isel(index, missing_dims="ignore")


def targets(
    files: ModelFiles, out: Path, name: str = "analysis", as_they_are: bool = True
) -> list[Path]:
    """The output paths: `out` itself for a single file, or else the inputs' names within it.

    `name` is the argument, for messages. Members in a format that cannot be written become netCDF,
    unless they are copied `as_they_are`.
    """
    paths, suffix = files.paths, out.suffix.lower()
    is_ours = not (files.decoding.adapter or is_a_directory(paths[0]))  # we can convert it
    if len(paths) == 1 and not (as_they_are and is_a_directory(paths[0])):
        kinds = (*SUFFIXES, ".npy", *[".zarr"] * (not files.is_array))
        if suffix == ".zarr" or (suffix and not out.is_dir()):
            if (is_ours or not as_they_are) and suffix not in kinds:
                named = ".nc or .npy" if files.is_array else ".nc, .zarr or .npy"
                raise ValueError(f"{name}= must end in {named}, or be a directory; got {out}")
            return [out]
    if out.is_file() or is_zarr(out) or suffix in (*SUFFIXES, ".npy", ".zarr"):
        raise ValueError(f"{name}= must be a directory for the members' files, got {out}")
    whole = [Path(os.path.abspath(path)) for path in paths]  # with no ".."
    if len({path.name for path in whole}) == len(paths):
        found = [out / path.name for path in whole]
    else:  # a folder for each member
        whole = whole if len(set(whole)) == len(whole) else [path.resolve() for path in paths]
        top = os.path.commonpath([path.parent for path in whole])
        found = [out / path.relative_to(top) for path in whole]
    if is_ours and is_grib(paths[0]):
        found = [path.with_name(re.sub(r"\.gri?b\d?$", "", path.name) + ".nc") for path in found]
    return found if is_ours or as_they_are else [p.with_name(f"{p.name}.nc") for p in found]


@dataclass
class _Copy:
    """One output file. Its jobs are safe to repeat, as a cluster does when it loses a worker."""

    source: Path
    path: Path
    as_zarr: bool | None  # None for the source's own format
    member: Index
    places: Sequence[Place]
    adapter: Adapter | None
    direct: dict[str, InCopies] = field(default_factory=dict)  # written by offset
    holes: dict[str, list[tuple[int, int]]] = field(default_factory=dict)  # their byte ranges
    lacks: Collection[str] | None = None  # once made: the variables whose values were left out

    def make(self, without: Collection[str]) -> None:
        self.lacks = None
        without = () if self.places or self.adapter else without
        holes = [hole for name in without for hole in self.holes.get(name, ())]
        copying.copy(self.source, self.path, self.as_zarr, without, holes)
        self.lacks = without

    def _write_directly(self, target: InCopies, changes: Whole) -> None:
        own = changes(self.member)
        for slab in slices(merged(own.shape, [1] * own.ndim, SLAB)):
            target.write(dict(zip(own.dims, slab)) | self.member, own.values[slab])

    def begin(
        self, variables: Mapping[str, Changes], checksummed: Collection[Hashable]
    ) -> tuple[int, list[Callable[[], int]]]:
        """Copy and write, and return the count of clipped values and the remaining jobs.

        Only Zarr leaves jobs, since netCDF allows a single writer.
        """
        whole = {name: own for name, own in variables.items() if isinstance(own, Whole)}
        done = {name for name, own in variables.items() if isinstance(own, InCopies)}
        if not done and (self.lacks is None or not whole.keys() >= set(self.lacks)):
            self.make(whole)
        self.lacks = None
        for name in whole.keys() & self.direct:
            self._write_directly(self.direct[name], whole[name])
            done.add(name)
        names = [name for name in variables if name not in done or name in checksummed]
        if not names:
            atomic.start_sync(self.path)
            return 0, []
        with changing.opened(self.path, names, self.places, self.adapter) as each:
            jobs: list[Callable[[], int]] = [
                functools.partial(self._fill, own, slab, variables[own.name])
                for own in each
                if own.name not in done
                for slab in slices(merged(own.shape, list(own.chunks.values()), SLAB))
            ]
            if self.as_zarr:
                return 0, jobs
            clipped = sum(job() for job in jobs)
        atomic.start_sync(self.path)
        return clipped, []

    def _fill(self, stored: changing.Stored, slab: tuple[slice, ...], changes: Changes) -> int:
        new = changes(dict(zip(stored.chunks, slab)) | self.member)
        new = new.transpose(..., *stored.chunks, missing_dims="ignore")
        values = np.array(new.values, copy=None).reshape([own.stop - own.start for own in slab])
        if self.adapter or not isinstance(changes, Whole):
            return stored.put(slab, values)
        stored.overwrite(slab, changes.plain.restored(values))
        return 0


class Copies:
    """Copies of all the members' files, at the `targets` of `out`.

    With `as_named`, `out` is the path of a single member's copy, which keeps its format.
    """

    def __init__(self, files: ModelFiles, out: Path, as_named: bool = False) -> None:
        self._files = files
        self.paths = [out.absolute()] if as_named else targets(files, out.absolute())
        self._adapter, self._copies = files.decoding.adapter, list[_Copy]()
        as_npy = self.paths[0].suffix.lower() == ".npy" and not (self._adapter or as_named)
        self.is_array = files.is_array or as_npy
        is_named = self.paths == [out.absolute()] and not as_named
        for k, (source, path) in enumerate(zip(files.paths, self.paths) if files.sources else ()):
            as_zarr: bool | None = path.suffix.lower() == ".zarr" if is_named else is_zarr(source)
            as_zarr = None if self._adapter or is_a_directory(source) else as_zarr
            member: Index = {"member": slice(k, k + 1)} if len(self.paths) > 1 else {}
            places = files.sources[k].places
            self._copies.append(
                _Copy(source.absolute(), path, as_zarr, member, places, self._adapter)
            )

    def _write_by_offset(self, names: Iterable[str]) -> dict[str, InCopies]:
        """Find which of these variables can be written by byte offset, and tell the copies."""
        is_alike = not any(own.as_zarr or own.places or own.adapter for own in self._copies)
        direct = {}
        for name in names if is_alike and not self.is_array else ():
            if (array := self._files.arrays.get(name)) and array.storages:
                direct[name] = InCopies(array, self.paths)
                for own, storage in zip(self._copies, array.storages):
                    own.direct[name], own.holes[name] = direct[name], storage.ranges
        return direct

    def to_write_into(self, names: Iterable[str]) -> dict[str, InCopies]:
        """Make the copies, and return the variables that the caller must write into them.

        Those are the ones that were read `exact`, and can be written by byte offset.
        """
        arrays = self._files.arrays
        direct = self._write_by_offset(
            name for name in names if name in arrays and arrays[name].exact
        )
        if direct:
            on_threads([functools.partial(own.make, direct) for own in self._copies], "copied")
        return direct

    @contextlib.contextmanager
    def copying(self, without: Collection[str]) -> Iterator[None]:
        """Make the copies in the background if there is a spare thread. `write` makes the rest."""
        self._write_by_offset(without)
        ahead = [own for own in self._copies if own.as_zarr in (None, is_zarr(own.source))]
        if self.is_array or get_threads() == 1 or is_grib(self._files.paths[0]):
            ahead = []
        with ThreadPoolExecutor(1) as pool:
            try:
                for own in ahead:  # if one fails, `write` will too
                    pool.submit(own.make, without)
                yield
            finally:
                pool.shutdown(cancel_futures=True)

    def write_at_once(self, variables: Mapping[str, Changes]) -> int:
        """`write`, for a caller that has not used `copying` first."""
        self._write_by_offset(name for name, own in variables.items() if isinstance(own, Whole))
        return self.write(variables)

    def write(self, variables: Mapping[str, Changes], run: Runner = in_turn) -> int:
        """Write the changes, and return how many values the packing clipped."""
        described = self._files.dataset.variables
        checksummed = {name for name, own in described.items() if CHECKSUM in own.attrs}
        jobs = [functools.partial(own.begin, variables, checksummed) for own in self._copies]
        begun = (in_turn if self._adapter else run)(jobs, "files copied or written")
        rest = [job for _, jobs in begun for job in jobs]
        return sum(own[0] for own in begun) + sum(run(rest, "slabs written"))

    def take_over(self, later: Sequence[Path]) -> None:
        """Replace the copies with copies of `later` files of the same members."""
        for own, source in zip(self._copies, later):
            copying.copy(source, own.path, own.as_zarr)

    def write_array(self, count: int, members: Iterable[Array]) -> None:
        """Write the members as one array, where `is_array` says that there is no file to copy."""
        self.paths[0].parent.mkdir(parents=True, exist_ok=True)
        npy.write(self.paths[0], count, members)
