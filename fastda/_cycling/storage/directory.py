"""The layout of a stored run. docs/format.md describes it."""

import contextlib
import json
import os
import platform
import re
import shutil
import uuid
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from ..._checks import PathLike
from ..._formats import npz
from ..._formats.npz import Stored
from ..._system import atomic
from ..._version import __version__

NEWEST_FORMAT = 3
_OWN = r"run\.json|noise\.npz|\.lock|segments|checkpoints|labels|members-[0-9a-f]{8}"
_LIBRARIES = "numpy", "numba", "llvmlite", "scipy", "pyfftw", "netCDF4"


class Segment(NamedTuple):
    first: int
    last: int
    path: Path


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"fastda": __version__, "python": platform.python_version(), **libraries}


class Directory:
    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"the run's directory must be a path, got {path!r}")
        self.path = Path(path).absolute()  # the user's model may change the working directory
        self._manifest = self.path / "run.json"
        self._segments, self._checkpoints = self.path / "segments", self.path / "checkpoints"
        self.noise = self.path / "noise.npz"
        self._labels = [
            self.path / "labels" / name
            for name in ("first.nc", "grid.nc", "places.npz", "feedback.npz")
        ]
        self.first_dataset, self.grid_dataset, self.places, self.older_feedback = self._labels

    def is_its_own(self, path: Path) -> bool:
        """Whether another output there would replace a file of the run, or be removed with one."""
        path, ours = path.resolve(), self.path.resolve()
        name = path.relative_to(ours).parts[0] if ours in path.parents else ""
        return path == ours or bool(re.fullmatch(_OWN, name))

    def read_manifest(self) -> Stored:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = manifest["format_version"]
            newer = version > NEWEST_FORMAT
        except (FileNotFoundError, NotADirectoryError):
            raise ValueError(f"{self.path} holds no run: it has no run.json") from None
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._manifest} is damaged ({error}); each segment has a copy of it in its "
                "'manifest' attribute"
            ) from None
        if newer:
            raise ValueError(
                f"{self.path} has format version {version}, and fastda {__version__} reads up to "
                f"format version {NEWEST_FORMAT}; upgrade fastda"
            )
        return manifest

    def write_manifest(self, manifest: Stored) -> None:
        with atomic.replacing(self._manifest) as stream:
            stream.write(json.dumps(manifest, indent=1).encode() + b"\n")

    def segment_path(self, first: int, last: int) -> Path:
        return self._segments / f"{first:010}-{last:010}.nc"

    def checkpoint_path(self, cycle: int) -> Path:
        return self._checkpoints / f"{cycle:010}.npz"

    def members_path(self, cycle: int) -> Path:
        """A new path each time: on a cluster, a stopped run's jobs may still be writing."""
        return self._checkpoints / f"{cycle:010}-{uuid.uuid4().hex[:8]}"

    def remove_members(self, but: Sequence[Path] = ()) -> None:
        """Remove the member directories that neither a checkpoint nor `but` refers to."""
        listed = {}
        for cycle, path in self.checkpoints():
            with contextlib.suppress(ValueError):  # a damaged one has none
                each = ensembles_in(npz.read(path, with_arrays=False))
                listed[cycle] = [name for own in each for name in own["paths"]]
        kept = [*but, *(self.path / own for paths in listed.values() for own in paths)]
        for folder in self._checkpoints.glob(10 * "[0-9]" + "-*"):
            if not any(own.is_relative_to(folder) for own in kept):
                shutil.rmtree(folder, ignore_errors=True)

    def segments(self) -> list[Segment]:
        found = _numbered(self._segments, r"(\d{10,})-(\d{10,})\.nc")
        return [Segment(first, last, path) for (first, last), path in found]

    def checkpoints(self) -> list[tuple[int, Path]]:
        return [(cycle, path) for (cycle,), path in _numbered(self._checkpoints, r"(\d{10,})\.npz")]

    def refuse_if_used(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out must be a directory, but {self.path} is a file")
        if self._manifest.exists() or self.segments():
            raise ValueError(
                f"{self.path} already holds a run; resume it, choose another directory, or ask to "
                "overwrite it"
            )

    def clear(self) -> None:
        """Remove a run's own files, and nothing else."""
        self.cut_after(-1)
        for path in (self._manifest, self.noise, *self._labels):
            path.unlink(missing_ok=True)
        for path in self.path.glob("members-" + 8 * "[0-9a-f]"):  # of a program
            shutil.rmtree(path, ignore_errors=True)

    def cut_after(self, cycle: int) -> None:
        """Remove whatever is later than this cycle, or unfinished; the latest goes first."""
        later = [path for number, path in reversed(self.checkpoints()) if number > cycle]
        later += [segment.path for segment in reversed(self.segments()) if segment.last > cycle]
        for folder in (self._segments, self._checkpoints):
            folder.mkdir(exist_ok=True)
            later += folder.glob(f".*{atomic.PARTIAL}")
        for path in later:
            path.unlink()
        self.remove_members()


def ensembles_in(checkpoint: Stored) -> list[Stored]:
    """A checkpoint's ensembles that are in files: the analysis, and forecasts under way."""
    names = "members", *(f"forecast.{began}" for began in checkpoint.get("forecasts", ()))
    return [own for name in names if isinstance(own := checkpoint.get(name), dict)]


def _numbered(folder: Path, pattern: str) -> list[tuple[tuple[int, ...], Path]]:
    names = os.listdir(folder) if folder.is_dir() else []
    matches = filter(None, (re.fullmatch(pattern, name) for name in names))
    return sorted((tuple(map(int, match.groups())), folder / match[0]) for match in matches)


def file_notes(manifest: Stored) -> Stored:
    """What a run has noted of its files and of the command that started it."""
    notes = manifest["notes"]
    return notes["fastda"] if isinstance(notes, dict) and "fastda" in notes else {}
