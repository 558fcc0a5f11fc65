"""An analysis in copies of the model's own files. None has its name before all are whole."""

import contextlib
import functools
import math
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._system import atomic
from .._system.threads import get_threads, mapped
from . import changing, copying, npy
from .grib import is_grib
from .member_arrays import Plain
from .member_files import ModelFiles
from .slabs import SLAB, Index, merged, slices
from .stores import is_zarr

T = TypeVar("T")
# The new values of a variable at some slices, with NaN for those that stay. It may lack
# some of the dimensions.
Changes: TypeAlias = Callable[[Index], xarray.Variable]


class Runner(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], T]], what: str) -> list[T]: ...


def in_turn(jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
    return [job() for job in jobs]


def on_threads(jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
    return mapped(lambda job: job(), jobs, math.inf)


def changes(new: xarray.Variable, old: xarray.Variable, may_dry: bool = False) -> Changes:
    def between(index: Index) -> xarray.Variable:
        after, before = (own.isel(index, missing_dims="ignore") for own in (new, old))
        found = after.where(after != before)
        return found.where(after.notnull() | before.isnull(), np.inf) if may_dry else found

    return between


@dataclass
class Whole:
    """`Changes` that are all of a variable, so that nothing of its old values is needed."""

    new: xarray.Variable
    plain: Plain

    def __call__(self, index: Index) -> xarray.Variable:
        return self.new.isel(index, missing_dims="ignore")


@dataclass
class _Copy:
    """Each of its jobs can be done again, as a cluster does when it loses a worker."""

    source: Path
    path: Path
    as_zarr: bool
    member: Index
    lacks: Collection[str] | None = None  # if it has been made: the values that it may lack

    def make(self, without: Collection[str]) -> None:
        copying.copy(self.source, self.path, self.as_zarr, without)
        self.lacks = without

    def begin(self, variables: Mapping[str, Changes]) -> tuple[int, list[Callable[[], int]]]:
        """The count of clipped values, and the jobs that remain. netCDF allows only one writer."""
        whole = {name for name, own in variables.items() if isinstance(own, Whole)}
        if self.lacks is None or not whole.issuperset(self.lacks):
            copying.copy(self.source, self.path, self.as_zarr, whole)
        with changing.opened(self.path, variables) as each:
            jobs: list[Callable[[], int]] = [
                functools.partial(self._fill, own, slab, variables[own.name])
                for own in each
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
        if not isinstance(changes, Whole):
            return stored.put(slab, values)
        stored.overwrite(slab, changes.plain.restored(values))
        return 0


class Staging:
    """`scratch` is a hidden directory beside the output, for its `paths` and whatever else.

    It is this command's own: on a cluster, the jobs of a stopped one may still be writing.
    """

    def __init__(self, files: ModelFiles, out: Path) -> None:
        self._files, self._out, self._targets = files, out, files.targets(out)
        self._single = self._targets == [out]
        into = out.is_dir() and not self._single
        hidden = (
            out / f".fastda{atomic.PARTIAL}"
            if into
            else out.with_name(f".{out.name}{atomic.PARTIAL}")
        )
        self.scratch = hidden.absolute() / uuid.uuid4().hex
        self._result = self.scratch / "result" / out.name
        self.paths = [self._result / target.relative_to(out) for target in self._targets]
        self.is_array = files.is_array or self.paths[0].suffix.lower() == ".npy"
        self._copies = []
        for k, (source, path) in enumerate(zip(files.paths, self.paths)):
            as_zarr = path.suffix.lower() == ".zarr" if self._single else is_zarr(source)
            member: Index = {"member": slice(k, k + 1)} if len(self.paths) > 1 else {}
            self._copies.append(_Copy(source.absolute(), path, as_zarr, member))

    def beside(self, path: Path) -> Path:
        """Where to write another output. One inside the analysis gets its name with that."""
        own, out = path.resolve(), self._out.resolve()
        return self._result / own.relative_to(out) if own.is_relative_to(out) else path

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """What has been written gets its name at the end, unless there is an error."""
        hidden = self.scratch.parent
        hidden.mkdir(parents=True, exist_ok=True)
        with atomic.sole_writer(hidden):
            try:
                for left in filter(Path.is_dir, hidden.iterdir()):
                    shutil.rmtree(left, ignore_errors=True)  # of a command that was killed
                self.scratch.mkdir()
                yield
                for folder, _, names in os.walk(self._result.parent):
                    for name in names:
                        atomic.sync(Path(folder, name))
                self._move(self._result, self._out)
                atomic.sync_directory(self._out.parent)
            except OSError as error:
                reason = f"cannot write {self._out}: {error.strerror or error}"
                raise OSError(error.errno, reason) from None
            finally:
                shutil.rmtree(hidden, ignore_errors=True)

    @contextlib.contextmanager
    def copying(self, without: Collection[str]) -> Iterator[None]:
        """Make the copies meanwhile, if there is a thread to spare. `write` makes those left."""
        ahead = [own for own in self._copies if own.as_zarr == is_zarr(own.source)]
        if self.is_array or get_threads() == 1 or is_grib(self._files.paths[0]):
            ahead = []
        with ThreadPoolExecutor(1) as pool:
            try:
                for own in ahead:  # if one fails, `write` will too
                    pool.submit(own.make, without)
                yield
            finally:
                pool.shutdown(cancel_futures=True)

    def write(self, variables: Mapping[str, Changes], run: Runner = in_turn) -> int:
        """Returns how many values the packing clipped."""
        jobs = [functools.partial(own.begin, variables) for own in self._copies]
        begun = run(jobs, "files copied or written")
        rest = [job for _, jobs in begun for job in jobs]
        return sum(own[0] for own in begun) + sum(run(rest, "slabs written"))

    def write_array(self, count: int, members: Iterable[Array]) -> None:
        """Where there is no file to copy: see `is_array`."""
        self.paths[0].parent.mkdir(parents=True, exist_ok=True)
        npy.write(self.paths[0], count, members)

    def _move(self, path: Path, target: Path) -> None:
        """A directory that is there by now keeps what it holds. Only a store replaces a store."""
        if target.is_dir() and path.is_dir() and path not in self.paths:
            for own in sorted(path.iterdir()):
                self._move(own, target / own.name)
            atomic.sync_directory(target)
            return
        if is_zarr(target):  # which a rename cannot replace
            target.rename(self.scratch / f"replaced-{uuid.uuid4().hex}")
        path.replace(target)
