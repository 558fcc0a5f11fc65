"""The input files of an analysis or a run, how to read them, and their form in a run's notes."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Paths, distinct_paths
from .._ensemble.layout import Layout
from .._ensemble.stores.budget import Resources
from .._ensemble.stores.in_files import Opening
from .._formats.adapters import Adapter
from .._formats.member_files import Decoding
from .._formats.npz import Stored
from .._obs.tables.reading import ByKind, Reading
from .outputs import Outputs

if TYPE_CHECKING:
    from .._obs.tables.sources import Sources


def _plain(given: ByKind | None) -> ByKind | None:
    if isinstance(given, Mapping):
        return {kind: float(own) for kind, own in given.items()}
    return given and float(given)


@dataclass(frozen=True)
class Files:
    ensemble: Paths
    observations: "Sources"
    static: Paths | None
    layout: Layout
    layered: bool
    adapter: Adapter | None
    reading: Reading
    resources: Resources

    @property
    def members(self) -> list[Path]:
        return distinct_paths(self.ensemble)

    @property
    def tables(self) -> list[Path]:
        """The observation tables that are files."""
        given = self.observations
        each = given if isinstance(given, list | tuple) else [given]
        return [Path(one) for one in each if isinstance(one, str | os.PathLike)]

    @property
    def others(self) -> list[Path]:
        """All the inputs besides the members."""
        grids = [Path(own) for own in self.layout.grids if isinstance(own, str | os.PathLike)]
        return [*self.tables, *grids, *(distinct_paths(self.static) if self.static else ())]

    def opening(self, scratch: Path | None, as_floats: bool = False) -> Opening:
        decoding = Decoding(self.layered, self.reading.codes, self.adapter, scratch)
        return Opening(self.layout, decoding, self.resources, as_floats)

    def described(self, outputs: Outputs) -> Stored:
        """The options for a stored run's notes, under the names of the command's flags."""
        reading, layout = self.reading, dict(vars(self.layout))
        own = {name: str(path) for name, path in outputs.paths.items()} | {
            "ensemble": list(map(str, self.members)),
            "observations": list(map(str, self.tables)),
            "static": self.static and list(map(str, distinct_paths(self.static))),
            "layered": self.layered or None,
            "obs_std": _plain(reading.std),
            "obs_std_factor": _plain(reading.std_factor),
            "rename": reading.rename,
            "good_flags": reading.good_flags,
            "map_level": outputs.map_level,
            "memory": self.resources.memory,
            "scheduler": self.resources.scheduler,
            "grid": self.layout.grid if isinstance(self.layout.grid, tuple) else None,
            "missing": reading.codes or None,
            "time_unit": reading.time_unit,
            "calendar": reading.spelling.calendar,
        }
        return {name: value for name, value in (layout | own).items() if value is not None}

    @classmethod
    def rebuilt(cls, own: Stored, folder: str) -> "tuple[Files, Outputs]":
        """The inverse of `described`. The first release noted one path where there is a list."""

        def paths(name: str) -> list[Path]:
            return [Path(folder, path) for path in np.ravel(own.get(name, []))]

        layout = Layout(
            **{f.name: own[f.name] for f in dataclasses.fields(Layout) if f.name in own}
        )
        reading = Reading(
            own.get("obs_std"),
            missing=own.get("missing"),
            time_unit=own.get("time_unit"),
            spelling=layout.spelling(own.get("calendar")),
            rename=own.get("rename"),
            std_factor=own.get("obs_std_factor"),
            good_flags=own.get("good_flags"),
        )
        inputs = paths("ensemble"), paths("observations"), paths("static") or None
        resources = Resources(own.get("memory"), own.get("scheduler") or None)
        names = own.keys() & vars(Outputs()).keys() - {"map_level"}
        written: Stored = {name: Path(folder, own[name]) for name in names}
        return (
            cls(*inputs, layout, own.get("layered", False), None, reading, resources),
            Outputs(**written, map_level=own.get("map_level"), overwrite=True),
        )
