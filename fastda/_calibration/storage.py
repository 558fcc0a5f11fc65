"""A calibration's directory: what went in, and the newest checkpoint. See docs/format.md."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from .._formats import npz
from .._formats.npz import Stored
from .._system import atomic
from .._version import __version__

_FORMAT = 1


def digest(arrays: Iterable[Array | None]) -> str:
    found = hashlib.sha256()
    for own in arrays:
        if own is not None:
            found.update(repr((own.shape, own.dtype.str)).encode())
            found.update(np.ascontiguousarray(own).data)
    return found.hexdigest()


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the user's model may change the working directory
        self.manifest = self.path / "calibration.json"
        self.checkpoint = self.path / "calibration.npz"

    @contextlib.contextmanager
    def held(self) -> Iterator["Store"]:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out must be a directory, but {self.path} is a file")
        if (self.path / "run.json").exists():
            raise ValueError(f"{self.path} holds an assimilation run; choose another directory")
        self.path.mkdir(parents=True, exist_ok=True)
        with atomic.sole_writer(self.path):
            yield self

    def begin(self, manifest: Stored, overwrite: bool) -> Stored:
        """Store this manifest; or return the stored one to resume, if it has the same `inputs`."""
        if overwrite or not self.manifest.exists():
            self.checkpoint.unlink(missing_ok=True)
            for path in self.path.glob("members-" + 8 * "[0-9a-f]"):
                shutil.rmtree(path, ignore_errors=True)
            with atomic.replacing(self.manifest) as stream:
                header = {"format_version": _FORMAT, "fastda": __version__}
                stream.write(json.dumps(header | manifest, indent=1).encode() + b"\n")
            return manifest
        stored = self.read_manifest()
        if changed := [k for k, v in manifest["inputs"].items() if stored["inputs"].get(k) != v]:
            raise ValueError(
                f"{self.path} holds a calibration that differs in its {' and '.join(changed)}; "
                "choose another directory, or pass overwrite=True to start again"
            )
        return stored

    def read_manifest(self) -> Stored:
        try:
            stored = json.loads(self.manifest.read_bytes())
            is_newer = stored["format_version"] > _FORMAT
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.manifest} is damaged ({error})") from None
        if is_newer:
            raise ValueError(f"{self.path} was written by a later fastda; upgrade fastda")
        return dict(stored)

    def read(self) -> Stored:
        if not self.checkpoint.exists():
            raise ValueError(f"{self.path} has no checkpoint yet")
        return npz.read(self.checkpoint)

    def write(self, state: Stored) -> None:
        npz.write(self.checkpoint, state)
