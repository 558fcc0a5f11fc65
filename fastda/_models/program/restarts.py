"""`Members` that stay in restart files: the program gets a copy of each, and writes the next."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._ensemble.asking import with_asked
from ..._ensemble.stores import dating
from ..._ensemble.stores.in_files import InFiles
from ..._formats import copying, restart
from ..._formats.copies import Copies, changes
from ..._formats.member_files import ModelFiles
from ..._formats.netcdf import is_netcdf, refuse_if_cut_short
from ..._formats.parts import is_a_directory
from ..._formats.sources import Source
from ..._time.moments import is_a_stamp
from .checking import Checked, Expected


class Restarts(Checked[Path]):
    def __init__(self, store: InFiles, expected: Expected) -> None:
        files, first = store.files, store.paths[0]
        decoding = files.decoding._replace(places=files.sources[0].places)
        suffix = "" if first.is_dir() else first.suffix if decoding.adapter else ".nc"
        ensemble = with_asked(files.dataset, files.spare, expected.state)
        super().__init__(ensemble, "member", expected, decoding, suffix)
        self._store = store
        self._one_at_a_time = threading.Lock() if decoding.adapter else contextlib.nullcontext()

    def checksum(self) -> int:
        return self._store.key

    def write(self, k: int, path: Path) -> None:
        copying.copy(self._store.paths[k], path)

    def read(self, k: int, path: Path) -> Path:
        given, expected = self._store.paths[k], self._expected
        if is_a_directory(given) != path.is_dir():
            raise ValueError(f"{path.name} must be a {'directory' if given.is_dir() else 'file'}")
        with self._one_at_a_time:
            with self._completed(k, path) as files:
                self._check(k, files.dataset, path.name)
                stamps, date = expected.stamps, expected.date
                is_behind = stamps and date and stamps.moved(files.dataset, date)
            if is_behind and stamps and date:
                dating.move_on(path, self._store.files, stamps, date)
        return path

    @contextlib.contextmanager
    def _completed(self, k: int, path: Path) -> Iterator[ModelFiles]:
        """Open a forecast, after adding any variables that the program did not write."""
        if not self._decoding.adapter:
            with contextlib.ExitStack() as stack:
                files = None
                with contextlib.suppress(ValueError):  # `_complete` gives a better message
                    files = stack.enter_context(self._opened(path))
                if files and files.sources[0].surely_has_all_of(self._store.files.sources[k]):
                    yield files
                    return
            self._complete(self._store.paths[k], path)
        with self._opened(path) as files:
            yield files

    def _complete(self, given: Path, path: Path) -> None:
        """Copy from the input whatever the forecast lacks. It must have the state variables."""
        places = self._decoding.places or ()
        for own in (path / name for name in {own.part.file for own in places} or [""]):
            if own.exists() and not is_netcdf(own):
                raise ValueError(f"{own.name} is not a netCDF file")
            if own.exists():
                refuse_if_cut_short(own)
        ours = tuple(own for own in places if own.name in self._expected.state)
        with contextlib.closing(Source.of(path, ours)) as source:
            for name in set(self._expected.state) - set(source.headers):
                raise ValueError(f"{path.name} must have {name}, and has none")
        try:
            restart.complete(path, given)
        except (IndexError, RuntimeError) as error:  # a dimension has another length
            raise ValueError(f"{path.name} is on another grid ({error})") from None

    def joined(self, each: Sequence[Path | None], folder: Path) -> InFiles:
        paths = [own or self._mean(k, each, folder / f"mean-{k:03}") for k, own in enumerate(each)]
        return InFiles(paths, self._store.opening)

    def _mean(self, k: int, each: Sequence[Path | None], folder: Path) -> Path:
        """Write a failed member's file with the others' mean, and with what they all share."""
        given = [own for own in each if own], None, self._decoding, lambda dataset: False
        with (
            contextlib.closing(ModelFiles(*given)) as others,
            self._opened(self._store.paths[k]) as lost,
        ):
            new, own_counts = {}, others.others_that_differ()
            for name, own in others.dataset.data_vars.variables.items():
                old = lost.dataset.variables.get(name)
                if old is None or name in own_counts or own.dtype.kind not in "fiu":
                    continue
                if "member" in own.dims:
                    first, count = own.isel(member=0).compute(), len(others.paths)
                    own = first + sum(own.isel(member=n) - first for n in range(count)) / count
                if own.size == old.size and not is_a_stamp(name, own):
                    new[str(name)] = changes(own, old, may_dry=True)
            (copies := Copies(lost, folder)).write(new)
        if self._expected.stamps and self._expected.date:
            dating.move_on(copies.paths[0], lost, self._expected.stamps, self._expected.date)
        return copies.paths[0]
