"""A prior in files, and the posterior in files like them."""

import contextlib
import dataclasses
import shutil
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray

from .._ensemble.layout import Layout
from .._ensemble.perturbing.writing import suffix_of
from .._errors import warn
from .._formats.copies import Copies, changes, targets
from .._formats.member_files import Decoding, ModelFiles
from .._formats.netcdf import SUFFIXES
from .._formats.restart import Form
from .._pipeline.outputs import Outputs
from .._system import transaction
from .datasets import OfADataset
from .ensembles import Bounds, Ensemble, Logs


class OfFiles(OfADataset):
    """A prior in files. A member that has a file of its own is written as a copy of that."""

    def __init__(self, files: ModelFiles, layout: Layout, bounds: Bounds, log: Logs) -> None:
        self.files, self._one_at_a_time = files, threading.Lock()
        dataset = files.dataset.assign(files.others_that_differ()).compute()
        super().__init__(dataset, dataclasses.replace(layout, member=files.member), bounds, log)
        if files.is_stacked:
            self.suffix = suffix_of(files.paths[0], files.decoding.adapter is not None)

    def write(self, row: int, path: Path) -> None:
        if not self.files.is_stacked:
            return super().write(row, path)
        decoding = self.files.decoding._replace(places=self.files.sources[0].places)
        given = [self.files.paths[self.members[row]]], None, decoding
        with self._one_at_a_time, contextlib.closing(ModelFiles(*given, may_be_array=False)) as own:
            self._copy(own, self.member(row), Copies(own, path, as_named=True))

    def _copy(self, files: ModelFiles, new: xarray.Dataset, copies: Copies) -> None:
        old = files.dataset.variables
        each = {p.name: changes(new.variables[p.name], old[p.name]) for p in self.parts}
        if copies.write(each):
            warn("some parameters were clipped to the range that their packed variables can store")

    def write_all(self, path: Path) -> None:
        """Write all members to one file: a copy of the prior's, unless some have failed."""
        new = self.dataset([part.values for part in self.parts], self.members)
        if len(self.members) == self.count:
            self._copy(self.files, new, Copies(self.files, path))
        elif path.suffix.lower() == ".zarr":
            new.drop_encoding().to_zarr(path)
        else:
            self._form.write(new, path)


@contextlib.contextmanager
def opened(paths: Sequence[Path], layout: Layout, decoding: Decoding) -> Iterator[ModelFiles]:
    transaction.recover(paths)
    wanted = layout.variables or ()
    files = ModelFiles(paths, layout.member, decoding, wanted=wanted, may_be_array=False)
    with contextlib.closing(files):
        yield files


class Posterior:
    """The destination of the calibrated ensemble, which is checked before any work is done."""

    def __init__(
        self, path: Path, ensemble: Ensemble, inputs: Sequence[Path], overwrite: bool
    ) -> None:
        self._path, self._ensemble, self._paths = path.absolute(), ensemble, [path.absolute()]
        outputs = Outputs(analysis=path, overwrite=overwrite)
        outputs.check_places([], inputs)
        if isinstance(ensemble, OfFiles) and ensemble.files.is_stacked:
            outputs.check_files(ensemble.files, ())
            self._paths = targets(ensemble.files, self._path)
            return
        kinds = SUFFIXES if isinstance(ensemble, OfADataset) else [".npy"]
        kinds = [*kinds, *[".zarr"] * isinstance(ensemble, OfFiles)]
        if path.suffix.lower() not in kinds or (path.is_dir() and not transaction.is_zarr(path)):
            raise ValueError(f"analysis must be a file that ends in {', '.join(kinds)}; got {path}")
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists; pass overwrite=True to replace it")

    def write(self) -> None:
        ensemble = self._ensemble
        paths = [self._paths[k] for k in ensemble.members] if self._paths[1:] else self._paths
        with transaction.Transaction([self._path]) as staging:
            staged = [staging.staged(path) for path in paths]
            if self._paths[1:]:
                for row, path in enumerate(staged):
                    ensemble.write(row, path)
            elif isinstance(ensemble, OfFiles):
                ensemble.write_all(staged[0])
            elif isinstance(ensemble, OfADataset):
                new = ensemble.dataset([part.values for part in ensemble.parts], ensemble.members)
                Form.of(new).write(new, staged[0])
            else:
                with staged[0].open("wb") as stream:
                    np.save(stream, np.asarray(ensemble.posterior()))
            staging.commit(staged, "calibrate", {}, last=False)
        for path in set(self._paths) - set(paths):  # an older file would pass for a failed member's
            shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)
