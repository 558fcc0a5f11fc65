"""Writes a first ensemble's files, which get their final names all together or not at all.

From netCDF, Zarr, a directory or an adapter's format, each member is a copy in which only the
perturbed variables differ. GRIB, a Dataset or a DataArray gives netCDF, and an array gives .npy.
Earlier members are replaced only with `overwrite`, which also removes those beyond the new count.
An input is never replaced.
"""

import contextlib
import functools
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats.copies import Changes, Copies, Whole, changes
from ..._formats.grib import is_grib
from ..._formats.member_arrays import Plain
from ..._formats.member_files import ModelFiles
from ..._formats.netcdf import SUFFIXES
from ..._formats.parts import is_a_directory
from ..._formats.restart import Form
from ..._system import atomic, transaction
from ..._system.log import phase
from .inputs import Inputs


class Folder:
    """The directory `out`, with any earlier members in it and the `paths` of the new ones."""

    def __init__(
        self, out: Path, count: int, suffix: str, inputs: Sequence[Path], overwrite: bool
    ) -> None:
        is_named_as_one = not out.exists() and out.suffix.lower() in (*SUFFIXES, ".npy", ".zarr")
        if out.is_file() or transaction.is_zarr(out) or is_named_as_one:
            raise ValueError(f"out must be a directory for the members' files, got {out}")
        self._out, self._inputs, self._overwrite = out, inputs, overwrite
        digits = max(3, len(str(count - 1)))
        self.paths = [out / f"member-{k:0{digits}}{suffix}" for k in range(count)]
        suffixes = "|".join(map(re.escape, (suffix, *SUFFIXES, ".zarr", ".npy")))
        self._pattern = re.compile(rf"member-\d{{3,}}({suffixes})")
        for given in inputs:
            if out.resolve().is_relative_to(given.resolve()):
                raise ValueError(f"out={out} lies in the input {given}; choose another directory")

    def _earlier(self) -> list[Path]:
        each = sorted(self._out.iterdir()) if self._out.is_dir() else []
        found = [path for path in each if self._pattern.fullmatch(path.name)]
        holding = {p: own for own in self._inputs for p in (own.resolve(), *own.resolve().parents)}
        for path in found:
            if given := holding.get(path.resolve()):
                raise ValueError(
                    f"out={self._out} would replace the input {given}; choose another directory"
                )
        if found and not self._overwrite:
            raise ValueError(f"{found[0]} exists; pass overwrite=True to replace the members")
        return found

    @contextlib.contextmanager
    def staging(self) -> Iterator[tuple[list[Path], Path]]:
        """Yield temporary paths for the members and a scratch directory; commit on exit."""
        transaction.recover([self._out])
        with transaction.Transaction([self._out]) as staging:
            earlier = self._earlier()
            staged = [staging.staged(self._out) / path.name for path in self.paths]
            yield staged, staging.scratch
            with phase("syncing and naming the members"):
                staging.commit(staged, "perturb", {}, last=False)
            for path in set(earlier) - set(self.paths):  # they would be taken for members
                is_a_tree = path.is_dir() and not path.is_symlink()
                (shutil.rmtree if is_a_tree else Path.unlink)(path)


def suffix_of(state: Path, has_an_adapter: bool) -> str:
    """The suffix of the members' files. GRIB cannot be written, so its members are netCDF."""
    if is_a_directory(state):
        return ""
    return ".nc" if not has_an_adapter and state.is_file() and is_grib(state) else state.suffix


def write(inputs: Inputs, members: Iterable[Mapping[str, Array]], paths: Sequence[Path]) -> None:
    state, files = inputs.state_dataset, inputs.files
    plain = files and functools.cache(functools.partial(_plain, files))
    paths[0].parent.mkdir(exist_ok=True)
    for member, path in zip(members, paths, strict=True):
        if files and plain:
            new = {n: _changes(files, state[n].variable, v, n, plain(n)) for n, v in member.items()}
            Copies(files, path, as_named=True).write_at_once(new)
            continue
        if inputs.array is None:
            each = {n: state[n].variable.copy(deep=False, data=v) for n, v in member.items()}
            Form.of(state).write(state.assign(each), path)
        else:
            [values] = member.values()
            with path.open("wb") as stream:
                np.save(stream, values.reshape(inputs.array.shape))
        atomic.start_sync(path)


def _plain(files: ModelFiles, name: str) -> Plain | None:
    """The variable's storage, if it can be written whole with its missing values unchanged."""
    if (array := files.arrays.get(name)) is None or array.plain is None:
        return None
    files.spare.get(name, files.dataset.variables[name]).compute()  # which tells if it is exact
    return array.plain if array.exact else None


def _changes(
    files: ModelFiles, old: xarray.Variable, values: Array, name: str, plain: Plain | None
) -> Changes:
    stored = files.sources[0].dataset.variables[name]
    if plain is None:
        each = (own.reshape(stored.shape) for own in (values, old.values))
        after, before = (xarray.Variable(stored.dims, own, fastpath=True) for own in each)
        return changes(after, before)
    array = files.arrays[name]
    return Whole(
        xarray.Variable(array.dimensions, values.reshape(array.shape), fastpath=True), plain
    )
