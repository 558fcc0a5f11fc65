"""Running a program for each member, with retries, in a directory of its own.

Each attempt has its own directory, which gets the member's name once the program has succeeded. The
forecast's directory is named by a checksum of its input, so a resumed run finds exactly the members
that it need not repeat.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from ... import _checks
from ..._errors import members_named
from ..._formats.npz import Stored
from ..._system import launching
from ..._system.cluster import open_client
from ..._system.ending import removed_at_a_signal
from ..._system.signals import Stop
from ..._system.threads import available_cpus
from ..._system.transaction import stamp
from . import placeholders
from .members import Arrays, Members
from .options import Program
from .placeholders import Time

if TYPE_CHECKING:
    import distributed
    from xarray import Dataset

    from ..._formats.restart import Form
    from .datasets import Datasets

_One = TypeVar("_One")
LOG = "fastda-model.log"
_LINES_SHOWN = 10
_WORKERS_LOST = 3  # for one member, before that counts as a try


class Forecasts:
    """A program's forecasts in one run.

    A stored run sets `home` to its directory. A run on files sets `holds`, since its members stay
    in the forecast's directories until it calls `tidy`.
    """

    form: "Form | None" = None  # of the files that a Dataset in memory is written to
    home: Path | None = None
    holds = False
    is_shared = False  # whether a cluster must see the members' directories for the analysis

    def __init__(self, model: Program) -> None:
        self.model, self._token = model, uuid.uuid4().hex[:8]
        self.is_interrupted: Callable[[], object] = lambda: False
        self.elapsed = 0  # the steps before the forecast at hand
        self.main = self  # the run's own, if these are `beside` those

    def beside(self) -> "Forecasts":
        """Return the `Forecasts` for verification, which have a folder of their own."""
        own = Forecasts(self.model)
        own.main, own.holds = self, self.holds
        return own

    def stored(self) -> Stored:
        return {"program": {"token": self._token, "form": self.form}}

    def restore(self, state: Stored) -> None:
        if "program" in state:
            self._token, form = state["program"]["token"], state["program"]["form"]
            self.form = self.form and form and type(self.form)(*form[:3])

    @property
    def folder(self) -> Path:
        if self.main is not self:
            return self.main.folder / "verification"
        # A cluster does not see our temporary files.
        is_shown = self.model.keep or self.model.scheduler or self.is_shared
        usual = Path.cwd() if is_shown else tempfile.gettempdir()
        return Path(self.model.directory or self.home or usual, f"members-{self._token}")

    def tidy(self) -> None:
        """Remove the forecasts' directories. Call this once no resume can need them."""
        for path in () if self.model.keep else self.folder.glob("step-*"):
            shutil.rmtree(path, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
            self.main.folder.rmdir()

    def __call__(
        self, ensemble: object, steps: int, start: Time, end: Time, rng: np.random.Generator | None
    ) -> object:
        """Forecast an array, a Dataset or a DataArray; or `Members` that a run has prepared."""
        xarray = sys.modules.get("xarray")
        if xarray and isinstance(ensemble, xarray.DataArray):
            name = "state" if ensemble.name is None else ensemble.name
            new = self(ensemble.to_dataset(name=name), steps, start, end, rng)
            return cast("Dataset", new)[name].rename(ensemble.name)
        members: Members[Any] = (
            ensemble if isinstance(ensemble, Members) else self._members(ensemble)
        )
        seeds = (rng or np.random.default_rng(0)).integers(1, 2**31, size=members.count).tolist()
        shared: dict[str, object] = {"steps": steps, "start": start, "end": end}
        named = self.home or self.model.keep or self.holds or self.main is not self
        checksum = zlib.crc32(repr((shared, seeds)).encode(), members.checksum() if named else 0)
        folder = self.folder / f"step-{self.elapsed:06}-{checksum:08x}"
        self._check_templates(members.count)
        folder.mkdir(parents=True, exist_ok=True)
        is_ours = self.home is None and not self.holds
        try:
            with removed_at_a_signal(None if self.home or self.model.keep else self.folder):
                forecast = _Forecast(self.model, members, folder, shared, seeds)
                joined = members.joined(forecast.run(self.main.is_interrupted), folder)
        except BaseException as error:  # a member that failed is left, for its user to look into
            if is_ours and not isinstance(error, ChildProcessError):
                self.tidy()
            raise
        if is_ours:
            self.tidy()
        return joined

    def _check_templates(self, count: int) -> None:
        if isinstance(given := self.model.template, tuple) and len(given) != count:
            raise ValueError(f"template has {len(given)} directories, for {count} members")
        for template, k in {self.model.template_of(k): k for k in range(count)}.items():
            if self.model.check_template(k) - self.model._used:
                raise ValueError(f"{template} has placeholders that the first template lacks")
            if template and self.folder.is_relative_to(template):
                raise ValueError(
                    f"the members' directories, {self.folder}, lie inside the template; choose "
                    "another directory for them"
                )

    def _members(self, ensemble: object) -> "Arrays | Datasets":
        xarray = sys.modules.get("xarray")
        if not (xarray and isinstance(ensemble, xarray.Dataset)):
            return Arrays(np.atleast_2d(_checks.floats("ensemble", ensemble)))
        from ..._ensemble.layout import Layout
        from ..._ensemble.roles import member_dimension
        from ..._formats.restart import Form
        from .checking import Expected
        from .datasets import Datasets

        member, each = member_dimension(ensemble, Layout()), ensemble.data_vars.items()
        state = [str(n) for n, own in each if member in own.dims and own.dtype.kind == "f"]
        return Datasets(ensemble, member, Expected(state, self.model.may_dry), Form.of(ensemble))


class _Lost(Exception):
    pass


class _Forecast(Generic[_One]):
    """Each member has a thread, which waits for its program."""

    def __init__(
        self,
        model: Program,
        members: Members[_One],
        folder: Path,
        shared: dict[str, object],
        seeds: list[int],
    ) -> None:
        self._model, self._members, self._folder = model, members, folder
        self._shared, self._seeds, self._lost = shared, seeds, dict[int, str]()
        self._tries = [model.retries + 1] * members.count  # that are left
        self._stopping, self._client = threading.Event(), None
        self._bearable = members.bearable(model.replace_lost)

    @contextlib.contextmanager
    def _cluster(self) -> Iterator["distributed.Client | None"]:
        given = self._model.scheduler
        with (
            open_client(given)
            if isinstance(given, str)
            else contextlib.nullcontext(given) as client
        ):
            yield client

    def run(self, is_interrupted: Callable[[], object]) -> list[_One | None]:
        count = self._members.count
        wanted, each = self._members.wanted, dict[int, _One | None]()
        with self._cluster() as self._client:
            workers = count if self._client else self._model.workers or available_cpus()
            with ThreadPoolExecutor(workers) as pool:
                try:
                    while wanted:
                        jobs = {k: pool.submit(self._member, k) for k in wanted}
                        while (now := wait(jobs.values(), 0.1, "FIRST_EXCEPTION")).not_done:
                            for job in now.done:
                                job.result()
                            if is_interrupted():
                                raise Stop
                        each |= {k: job.result() for k, job in jobs.items()}
                        wanted = [k for k in wanted if each[k] is not None and self._blew_up(k)]
                finally:
                    self._stopping.set()
        if lost := sorted(self._lost):
            tries = f"{self._model.retries + 1} times" if self._model.retries else "once"
            summary = f"the model failed for {members_named(lost)}, tried {tries}"
            if len(lost) > self._bearable:
                raise ChildProcessError(f"{summary}. {self._lost[lost[0]]}")
            self._members.go_on_without(lost, summary, self._lost[lost[0]])
        return list(each.values())

    def _done(self, k: int) -> Path:
        return self._folder / f"member-{k:03}"

    def _new_try(self, k: int) -> Path:
        return self._folder / f"member-{k:03}.try-{uuid.uuid4().hex[:6]}"

    def _failed(self, k: int, place: Path, why: object) -> None:
        if self._done(k).is_dir():
            self._done(k).rename(place)
        self._members.sizes.pop(k, None)
        self._tries[k] -= 1
        if self._tries[k] <= 0:
            self._lost[k] = f"The last time for member {k}, {why}. {_end_of(place / LOG)}"

    def _blew_up(self, k: int) -> bool:
        """Check a member once all have finished, since it is judged against the others."""
        if why := self._members.explosion(k):
            self._failed(k, self._new_try(k), why)
        return bool(why)

    def _member(self, k: int) -> _One | None:
        if (done := self._done(k)).is_dir():
            with contextlib.suppress(_Lost):
                return self._read(k, done)
            shutil.rmtree(done)
        if len(self._lost) > self._bearable:  # those that are running may finish, for a resume
            return None
        spare = _WORKERS_LOST
        while k not in self._lost and not self._stopping.is_set():
            try:
                self._try(k, place := self._new_try(k))
                place.rename(done)
                return self._read(k, done)
            except _Lost as error:
                if spare and launching.STARTED_TWICE in str(error):  # no fault of the model's
                    spare, self._tries[k] = spare - 1, self._tries[k] + 1
                self._failed(k, place, error)
        return None

    def _try(self, k: int, place: Path) -> None:
        launch, values = self._prepare(k, place), self._values(k, place)
        output, name = Path(str(values["output"])), Path(str(values["output"])).relative_to(place)
        for path in _files_in(output):  # it is the input too, and must be seen to change
            os.utime(path, (past := time.time() - 60, past))
        before = {path: stamp(path) for path in _files_in(output)}
        if trouble := self._launch(launch):
            raise _Lost(f"it {trouble}")
        if before and before == {path: stamp(path) for path in _files_in(output)}:
            raise _Lost(f"it did not write {name}")
        for path in filter(Path.is_symlink, [output, *output.rglob("*")]):
            _make_our_own(path, place)

    def _values(self, k: int, place: Path) -> dict[str, object]:
        own, members = self._model, self._members
        values = self._shared | {"member": k, "seed": self._seeds[k], "directory": str(place)}
        for name, given in (
            ("input", own.input_name or f"input{members.suffix}"),
            ("output", own.output_name or f"output{members.output_suffix}"),
        ):
            values[name] = str(place / placeholders.filled(given, values))
        return values

    def _prepare(self, k: int, place: Path) -> launching.Launch:
        model, values = self._model, self._values(k, place)
        if template := model.template_of(k):
            _copy(template, place)
        for name in model.fill:
            text = placeholders.filled(placeholders.read(place / name), values)
            mode = (place / name).stat().st_mode
            (place / name).unlink()  # it may be a link to the user's own
            placeholders.write(place / name, text)
            (place / name).chmod(mode)
        for path in (Path(str(values[name])) for name in ("output", "input")):
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)  # one from the template must not pass for the forecast
        self._members.write(k, path)
        timeout = model.timeout if isinstance(model.timeout, float) else None
        return launching.Launch(model.words(values), place, place / LOG, timeout)

    def _launch(self, launch: launching.Launch) -> str | None:
        if self._client is None:
            return launch.run(self._stopping.is_set)
        future = self._client.submit(launch.on_a_worker, pure=False)
        while not self._stopping.is_set():
            try:
                return future.result(timeout=0.5)
            except TimeoutError:
                continue
            except Exception as error:  # its worker was lost, say
                return f"failed on the cluster: {error!r}"
        future.cancel()
        return "was stopped"

    def _read(self, k: int, place: Path) -> _One:
        path = Path(str(self._values(k, place)["output"]))
        if not path.exists():
            raise _Lost(f"it left no {path.relative_to(place)}")
        try:
            return self._members.read(k, path)
        except (ValueError, TypeError, RuntimeError) as error:  # the last from the netCDF library
            raise _Lost(str(error).replace(str(path), path.name)) from None


def _files_in(path: Path) -> list[Path]:
    return [own for own in (path, *path.rglob("*")) if own.is_file()]


def _make_our_own(link: Path, place: Path) -> None:
    """Make a link inside `place` relative, and replace one that leads outside by a copy.

    The link must survive the directory's renaming, and the analysis must not write through it.
    """
    if not link.exists():
        raise _Lost(f"it left {link.name} as a link to {link.readlink()}, which is not there")
    target = link.resolve()
    link.unlink()
    if target.is_relative_to(place.resolve()):
        link.symlink_to(os.path.relpath(target, link.parent.resolve()))
    else:
        (shutil.copytree if target.is_dir() else shutil.copyfile)(target, link)


def _copy(template: Path, place: Path) -> None:
    """A link to a file stays a link, so large inputs cost nothing. Directories are made anew."""
    place.mkdir()
    for own in template.iterdir():
        if own.is_dir():
            _copy(own, place / own.name)
        elif own.is_symlink():
            (place / own.name).symlink_to(os.path.realpath(own))
        else:
            shutil.copy(own, place / own.name)


def _end_of(log: Path) -> str:
    with log.open("rb") as stream:
        stream.seek(max(log.stat().st_size - 2000, 0))
        lines = stream.read().decode(errors="replace").splitlines()[-_LINES_SHOWN:]
    if not lines:
        return f"Its log, {log}, is empty"
    return "\n".join([f"Its log, {log}, ends:", *(f"    {line}" for line in lines)])
