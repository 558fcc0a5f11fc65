"""A program's forecasts in one run: a directory for each member, tried until it gives a file.

A try has a directory of its own, which gets the member's name once the program has ended well. The
forecast's directory is named by what went in. So a resumed run finds just what it need not repeat.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import threading
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from ... import _checks
from ..._errors import members_named, warn
from ..._formats.npz import Stored
from ..._system import launching
from ..._system.cluster import open_client
from ..._system.signals import Stop
from ..._system.threads import available_cpus
from . import placeholders
from .members import Arrays, Members
from .options import Program
from .placeholders import Time

if TYPE_CHECKING:
    import distributed
    from xarray import Dataset

    from ..._formats.restart import Form

_One = TypeVar("_One")
LOG = "fastda-model.log"
_LINES_SHOWN = 10


class Forecasts:
    """A run tells it of its `member` dimension and `state`, and a stored one of its `home`."""

    member: str | None = None
    state: Collection[str] | None = None
    form: "Form | None" = None
    home: Path | None = None

    def __init__(self, model: Program) -> None:
        self.model, self._token = model, uuid.uuid4().hex[:8]
        self.is_interrupted: Callable[[], object] = lambda: False
        self.elapsed = 0  # the steps before the forecast at hand

    def stored(self) -> Stored:
        return {"program": {"token": self._token, "form": self.form}}

    def restore(self, state: Stored) -> None:
        if "program" in state:
            self._token, form = state["program"]["token"], state["program"]["form"]
            self.form = self.form and form and type(self.form)(*form)

    @property
    def _folder(self) -> Path:
        shown = (
            self.model.keep or self.model.scheduler
        )  # a cluster does not see our temporary files
        parent = (
            self.model.directory or self.home or (Path.cwd() if shown else tempfile.gettempdir())
        )
        return Path(parent, f"members-{self._token}")

    def tidy(self) -> None:
        """Once no forecast so far can be asked for again."""
        if not self.model.keep:
            shutil.rmtree(self._folder, ignore_errors=True)

    def __call__(
        self, ensemble: object, steps: int, start: Time, end: Time, rng: np.random.Generator | None
    ) -> object:
        xarray = sys.modules.get("xarray")
        if xarray and isinstance(ensemble, xarray.DataArray):
            name = "state" if ensemble.name is None else ensemble.name
            new = self(ensemble.to_dataset(name=name), steps, start, end, rng)
            return cast("Dataset", new)[name].rename(ensemble.name)
        members = self._members(ensemble)
        seeds = (rng or np.random.default_rng(0)).integers(1, 2**31, size=members.count).tolist()
        shared: dict[str, object] = {"steps": steps, "start": start, "end": end}
        named = self.home or self.model.keep
        checksum = zlib.crc32(repr((shared, seeds)).encode(), members.checksum() if named else 0)
        folder = self._folder / f"step-{self.elapsed:06}-{checksum:08x}"
        if self.model.template and folder.is_relative_to(self.model.template):
            raise ValueError(
                f"the members' directories, in {folder.parent}, lie inside the template"
            )
        folder.mkdir(parents=True, exist_ok=True)
        try:
            each = _Forecast(self.model, members, folder, shared, seeds).run(self.is_interrupted)
        except BaseException as error:  # a member that failed is left, for its user to look into
            if self.home is None and not isinstance(error, ChildProcessError):
                self.tidy()
            raise
        if self.home is None:
            self.tidy()
        return members.joined(each)

    def _members(self, ensemble: object) -> Members[Any]:
        xarray = sys.modules.get("xarray")
        if not (xarray and isinstance(ensemble, xarray.Dataset)):
            return Arrays(np.atleast_2d(_checks.floats("ensemble", ensemble)))
        from ..._ensemble.layout import Layout
        from ..._ensemble.roles import member_dimension
        from ..._formats.restart import Form
        from .datasets import Datasets

        member = self.member or member_dimension(ensemble, Layout())
        each = ensemble.data_vars.items()
        state = self.state or [n for n, own in each if member in own.dims and own.dtype.kind == "f"]
        return Datasets(ensemble, member, state, self.form or Form.of(ensemble), self.model.may_dry)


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
        self._stopping, self._client = threading.Event(), None
        # To go on with fewer than half would be to go on with another ensemble.
        self._bearable = (members.count - 1) // 2 if model.replace_lost else 0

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
        with self._cluster() as self._client:
            workers = count if self._client else self._model.workers or available_cpus()
            with ThreadPoolExecutor(workers) as pool:
                try:
                    jobs = [pool.submit(self._member, k) for k in range(count)]
                    while (now := wait(jobs, 0.1, "FIRST_EXCEPTION")).not_done:
                        for job in now.done:
                            job.result()
                        if is_interrupted():
                            raise Stop
                    each = [job.result() for job in jobs]
                finally:
                    self._stopping.set()
        if lost := sorted(self._lost):
            tries = f"{self._model.retries + 1} times" if self._model.retries else "once"
            story = (
                f"the model failed for {members_named(lost)}, tried {tries}. {self._lost[lost[0]]}"
            )
            if len(lost) > self._bearable:
                raise ChildProcessError(story)
            warn(f"{story}\nThe others' mean takes {'their' if lost[1:] else 'its'} place")
        return each

    def _member(self, k: int) -> _One | None:
        done = self._folder / f"member-{k:03}"
        if done.is_dir():
            with contextlib.suppress(_Lost):
                return self._read(k, done)
            shutil.rmtree(done)
        if len(self._lost) > self._bearable:  # those that are running may finish, for a resume
            return None
        for _ in range(self._model.retries + 1):
            if self._stopping.is_set():
                return None
            place = done.with_name(f"{done.name}.try-{uuid.uuid4().hex[:6]}")
            try:
                if trouble := self._launch(self._prepare(k, place)):
                    raise _Lost(f"it {trouble}")
                place.rename(done)
                return self._read(k, done)
            except _Lost as error:
                if done.is_dir():
                    done.rename(place)
                story = f"The last time for member {k}, {error}. {_end_of(place / LOG)}"
        self._lost[k] = story
        return None

    def _values(self, k: int, place: Path) -> dict[str, object]:
        own, suffix = self._model, self._members.suffix
        values = self._shared | {"member": k, "seed": self._seeds[k], "directory": str(place)}
        for name, given in (("input", own.input_name), ("output", own.output_name)):
            values[name] = str(place / placeholders.filled(given or name + suffix, values))
        return values

    def _prepare(self, k: int, place: Path) -> launching.Launch:
        model, values = self._model, self._values(k, place)
        if model.template:
            _copy(Path(model.template), place)
        for name in model.fill:
            text = placeholders.filled(placeholders.read(place / name), values)
            mode = (place / name).stat().st_mode
            (place / name).unlink()  # it may be a link to the user's own
            placeholders.write(place / name, text)
            (place / name).chmod(mode)
        for path in (Path(str(values[name])) for name in ("output", "input")):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)  # one from the template must not pass for the forecast
        self._members.write(k, path)
        words = [placeholders.filled(str(word), values) for word in model.command]
        timeout = model.timeout if isinstance(model.timeout, float) else None
        return launching.Launch(words, place, place / LOG, timeout)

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
        if not path.is_file():
            raise _Lost(f"it left no {path.relative_to(place)}")
        try:
            return self._members.read(k, path)
        except (ValueError, TypeError) as error:
            raise _Lost(str(error).replace(str(path), path.name)) from None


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
