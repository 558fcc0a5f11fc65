"""The arguments of the public functions, on their way down; and in a stored run's notes."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import PathLike, Paths, distinct_paths
from .._ensemble.layout import Layout
from .._formats.npz import Stored
from .._obs.tables.reading import ByKind, Reading

if TYPE_CHECKING:
    from .._obs.tables.sources import Sources


def _plain(given: ByKind | None) -> ByKind | None:
    if isinstance(given, Mapping):
        return {kind: float(own) for kind, own in given.items()}
    return given and float(given)


class Resources(NamedTuple):
    memory: str | int | None
    scheduler: str | None
    progress: bool


class Extras(NamedTuple):
    """What a single analysis may write besides its feedback."""

    inflation_state: PathLike | None
    maps: PathLike | None
    map_level: int | str | None
    increments: PathLike | None
    influence: PathLike | None

    @property
    def paths(self) -> dict[str, Path]:
        """By flag."""
        given = self._replace(map_level=None)._asdict()
        return {name.replace("_", "-"): Path(own) for name, own in given.items() if own is not None}


@dataclass(frozen=True)
class Files:
    ensemble: Paths
    observations: "Sources"
    analysis: PathLike | None
    feedback: PathLike | None
    layout: Layout
    layered: bool
    reading: Reading
    overwrite: bool
    static: Paths | None = None

    @property
    def tables(self) -> list[Path]:
        """Those that are files."""
        given = (
            self.observations
            if isinstance(self.observations, list | tuple)
            else [self.observations]
        )
        return [Path(one) for one in given if isinstance(one, str | os.PathLike)]

    def described(self) -> Stored:
        """Under the names of the command's flags."""
        reading, layout = (
            self.reading,
            {f.name: getattr(self.layout, f.name) for f in dataclasses.fields(Layout)},
        )
        own = {
            "ensemble": list(map(str, distinct_paths(self.ensemble))),
            "observations": list(map(str, self.tables)),
            "analysis": self.analysis and str(self.analysis),
            "static": self.static and list(map(str, distinct_paths(self.static))),
            "layered": self.layered or None,
            "obs_std": _plain(reading.std),
            "obs_std_factor": _plain(reading.std_factor),
            "rename": reading.rename,
            "good_flags": reading.good_flags,
            "feedback": self.feedback and str(self.feedback),
            "grid": self.layout.grid if isinstance(self.layout.grid, tuple) else None,
            "missing": reading.codes or None,
            "time_unit": reading.time_unit,
            "calendar": reading.spelling.calendar,
        }
        return {name: value for name, value in (layout | own).items() if value is not None}

    @classmethod
    def rebuilt(cls, own: Stored, folder: str) -> "Files":
        """The first release noted a single path where there is now a list."""
        layout = Layout(
            **{f.name: own[f.name] for f in dataclasses.fields(Layout) if f.name in own}
        )
        spelling = layout.spelling(own.get("calendar"))
        ensemble, tables = (
            [Path(folder, p) for p in np.ravel(own.get(n, []))]
            for n in ("ensemble", "observations")
        )
        return cls(
            ensemble,
            tables,
            Path(folder, own["analysis"]) if "analysis" in own else None,
            Path(folder, own["feedback"]) if "feedback" in own else None,
            layout,
            own.get("layered", False),
            Reading(
                own.get("obs_std"),
                missing=own.get("missing"),
                time_unit=own.get("time_unit"),
                spelling=spelling,
                rename=own.get("rename"),
                std_factor=own.get("obs_std_factor"),
                good_flags=own.get("good_flags"),
            ),
            overwrite=True,
            static=[Path(folder, path) for path in own["static"]] if "static" in own else None,
        )
