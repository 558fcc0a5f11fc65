"""Where a run holds its members from one cycle to the next: in a Dataset, or in their files."""

import shutil
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path

import xarray

from fastda_kernels.jit import Array

from .._analysis.forecast import Moment
from .._ensemble.spec import StateSpec, as_dataset
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.budget import has_room_for
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import InFiles
from .._formats import copying, exact_dataset, restart
from .._formats.netcdf import is_netcdf
from .._formats.npz import Stored
from .._formats.parts import is_a_directory
from .._system import atomic
from . import noise
from .forecasting import Forecaster, state_of
from .storage import checkpoint
from .storage.directory import Directory
from .storage.labels import Labels


class Holder:
    """Holds the members as a Dataset. `home` is the directory of a stored run."""

    checkpoints_kept = 3
    home: Directory | None = None

    def __init__(self, forecaster: Forecaster, labels: Labels) -> None:
        self.forecaster, self.labels = forecaster, labels

    def first(self, store: EnsembleStore) -> EnsembleStore:
        """The initial ensemble without any dropped members, which the model must not run."""
        assert isinstance(store, InDataset)
        given, member, kept = store.as_given(), self.labels.member, self.labels.kept
        return (
            store.holding(given.isel({member: kept}))
            if given.sizes.get(member, 1) > len(kept)
            else store
        )

    def scratch(self) -> Path | None:
        """A new path for members' files, valid until the next cycle begins; None in memory."""
        return None

    def for_an_analysis(self, cycle: int) -> Path | None:
        return None

    def begin_a_cycle(self, store: EnsembleStore, others: Iterable[EnsembleStore]) -> None:
        """Discard all members but those of `store` and `others`."""

    def advanced(
        self,
        start: EnsembleStore,
        spec: StateSpec,
        steps: int,
        moment: Moment,
        forecaster: Forecaster,
        added: noise.DatasetNoise | None,
    ) -> tuple[EnsembleStore, Array | None]:
        """A forecast; and the variance that the noise has added to each variable."""
        store, variances = forecaster(start, spec, steps, moment), None
        if added:
            dataset = state_of(store, spec)
            is_lazy = not dataset.variables[spec.names[0]]._in_memory
            drawn, variances = added.draw(start, spec, steps, is_lazy)
            noisy = store.changed(noise.added(drawn, spec, dataset), self.scratch())
            store.close()
            store, noisy.key = self.held(noisy), store.key
        start.close()
        return store, variances

    def kept(self, store: EnsembleStore, cycle: int) -> EnsembleStore:
        """A store of the same members that outlasts this cycle."""
        return store

    def restored(self, like: EnsembleStore, members: Stored) -> EnsembleStore:
        """Open the members that `stored` wrote."""
        assert self.home and isinstance(like, InDataset)
        dataset, given = stored_dataset(self.home, members), like.as_given()
        if isinstance(given, xarray.DataArray):
            return like.holding(next(iter(dataset.data_vars.values())).rename(given.name))
        return like.holding(dataset)

    def committed(self) -> None:
        if self.forecaster.program:
            self.forecaster.program.tidy()

    def close(self, error: BaseException | None) -> None:
        pass

    def held(self, store: EnsembleStore) -> EnsembleStore:
        """Persist members that are on Dask, or the graph would grow with every cycle."""
        if isinstance(store, InDataset) and store.stays_on_dask:
            return store.holding(store.as_given().persist())
        return store

    def shown(
        self, store: EnsembleStore, for_a_callback: bool
    ) -> xarray.Dataset | xarray.DataArray:
        return store.as_given().copy(deep=True) if for_a_callback else store.as_given()

    def stored(self, store: EnsembleStore, cycle: int) -> Stored:
        """Write the members beside the checkpoint, and return the checkpoint's entry for them."""
        assert self.home
        (path := self.home.members_path(cycle) / "members.nc").parent.mkdir()
        dataset = as_dataset(store.as_given())
        try:
            described = exact_dataset.write(dataset, path)
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(5, f"cannot write {path}: {error}") from None
        chunks = {str(n): own.chunks for n, own in dataset.data_vars.items() if own.chunks}
        found = checkpoint.listed(self.home, [path], with_checksums=True)
        return found | {"described": described, "chunks": chunks}


def stored_dataset(directory: Directory, members: Stored) -> xarray.Dataset:
    """Read the Dataset that `Holder.stored` wrote."""
    path = directory.path / members["paths"][0]
    with exact_dataset.read(path, members["described"]) as dataset:
        for name, chunks in members["chunks"].items():
            dataset[name] = dataset[name].chunk(dict(zip(dataset[name].dims, map(tuple, chunks))))
        return dataset.persist() if members["chunks"] else dataset.load()


class FileHolder(Holder):
    """Holds a program's members in files. Each analysis is written before the last is removed."""

    checkpoints_kept = 2  # each is as large as the ensemble

    def __init__(self, forecaster: Forecaster, labels: Labels) -> None:
        super().__init__(forecaster, labels)
        assert forecaster.program
        self._program, self._is_committed = forecaster.program, False
        self._program.holds, self._lent = True, list[Path]()

    def _new(self, kind: str) -> Path:
        return self._program.folder / f"{kind}-{uuid.uuid4().hex[:8]}"

    def scratch(self) -> Path:
        return self._new("scratch")

    def for_an_analysis(self, cycle: int) -> Path:
        return self.home.members_path(cycle) if self.home else self._new("analysis")

    def first(self, store: EnsembleStore) -> EnsembleStore:
        """Give each member its own file or directory, in netCDF unless an adapter reads it."""
        assert isinstance(store, InFiles)
        files, paths, kept = store.files, store.paths, self.labels.kept
        is_foreign = files.decoding.adapter or is_a_directory(paths[0])
        if is_foreign and not files.is_stacked:
            raise ValueError(
                f"{paths[0]} holds all the members, but a model program needs a file or directory "
                "for each member; split it"
            )
        key, folder = checkpoint.key_of(paths), self.for_an_analysis(0)
        if not is_foreign and (paths[0].is_dir() or not is_netcdf(paths[0])):
            copies = [folder / f"converted-{k:03}.nc" for k in range(len(paths))]
            for path, copy in zip(paths, copies):
                copying.copy(path, copy, as_zarr=False)
            paths = copies
        if not files.is_stacked:
            folder.mkdir(parents=True, exist_ok=True)
            whole, paths = paths[0], [folder / f"member-{k:03}.nc" for k in kept]
            for k, path in zip(kept, paths):
                restart.split(whole, (store.member, k), path)
        else:
            paths = [paths[k] for k in kept]
        members = self.opened(store, [path.absolute() for path in paths])
        members.key = key
        return members

    def opened(self, like: InFiles, paths: list[Path]) -> InFiles:
        decoding = like.opening.decoding._replace(scratch=self._program.folder)
        return InFiles(paths, like.opening._replace(decoding=decoding, as_floats=False))

    def kept(self, store: EnsembleStore, cycle: int) -> EnsembleStore:
        """Link the files under new names, since the forecast's directories are soon removed."""
        assert isinstance(store, InFiles)
        folder = self.for_an_analysis(cycle)
        paths = [folder / f"member-{k:03}" / path.name for k, path in enumerate(store.paths)]
        for old, new in zip(store.paths, paths):
            atomic.link_or_copy(old, new)
        members = self.opened(store, paths)
        members.key = store.key
        return members

    def restored(self, like: EnsembleStore, members: Stored) -> EnsembleStore:
        assert self.home and isinstance(like, InFiles)
        return InFiles([self.home.path / name for name in members["paths"]], like.opening)

    def begin_a_cycle(self, store: EnsembleStore, others: Iterable[EnsembleStore]) -> None:
        assert isinstance(store, InFiles)
        needed = [
            *store.paths,
            *(p for own in others if isinstance(own, InFiles) for p in own.paths),
        ]
        decoding = store.opening.decoding._replace(scratch=self._program.folder)
        store.opening = store.opening._replace(decoding=decoding)
        if self._is_committed or not self.home:
            self._program.tidy()
        self._is_committed = False
        self._remove(("scratch-*", "analysis-*"), needed)
        if self.home:
            self.home.remove_members(but=needed)

    def _remove(self, patterns: tuple[str, ...], but: list[Path]) -> None:
        for path in (own for pattern in patterns for own in self._program.folder.glob(pattern)):
            if not any(own.is_relative_to(path) for own in but):
                shutil.rmtree(path, ignore_errors=True)

    def committed(self) -> None:
        """The last forecast stays for the increments, in case no cycle follows."""
        self._is_committed = True

    def close(self, error: BaseException | None) -> None:
        self._remove(("scratch-*", "analysis-*", "fastda-*"), self._lent)
        if error is None or not (self.home or isinstance(error, ChildProcessError)):
            self._program.beside().tidy()
            self._program.tidy()

    def shown(self, store: EnsembleStore, for_a_callback: bool) -> xarray.Dataset:
        """The ensemble for the user: in memory if it fits, and otherwise lazy.

        The files of a lazy result are removed when it is garbage collected, unless the run is
        stored.
        """
        assert isinstance(store, InFiles)
        dataset = self.labels.as_first(store.as_given(), store.state.spare)
        if has_room_for(2 * dataset.nbytes, store.opening.resources.memory):
            return self.labels.in_the_first_order(dataset.compute())
        if not (for_a_callback or self.home):
            self._lent, lease = store.paths, _Lease()
            top = next(p for p in store.paths[0].parents if p.parent == self._program.folder)
            weakref.finalize(lease, _remove_lent, top)
            for array in store.files.arrays.values():
                array.lease = lease
        return dataset

    def stored(self, store: EnsembleStore, cycle: int) -> Stored:
        assert self.home and isinstance(store, InFiles)
        return checkpoint.listed(self.home, store.paths, with_checksums=False)


class _Lease:
    """Held by the lazy arrays of a result, whose files are removed once it is collected."""

    pass


def _remove_lent(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    atomic.remove_if_empty([folder.parent])
