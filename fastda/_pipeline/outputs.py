"""Where the outputs of an analysis or a run go. None may replace an input, or another."""

import dataclasses
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .. import _checks
from .._checks import PathLike
from .._formats.copies import targets
from .._formats.member_files import ModelFiles
from .._formats.parts import is_a_directory

_CYCLE = re.compile(r"\{cycle(?::([^{}]*))?\}")
_OF_MEMBERS = "analysis", "increments"


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """The output paths, under the names of the public arguments."""

    analysis: PathLike | None = None
    increments: PathLike | None = None
    feedback: PathLike | None = None
    influence: PathLike | None = None
    maps: PathLike | None = None
    inflation_state: PathLike | None = None
    map_level: int | str | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        _checks.flag("overwrite", self.overwrite)
        if self.map_level is not None and self.maps is None:
            raise ValueError("map_level needs maps=")

    @property
    def paths(self) -> dict[str, Path]:
        given = vars(self) | {"map_level": None, "overwrite": None}
        return {name: Path(own) for name, own in given.items() if own is not None}

    def of_cycle(self, cycle: int | None) -> "Outputs":
        """The outputs with {cycle} in their paths, filled in; or with None, the other outputs."""

        def filled(path: Path) -> str | None:
            if bool(_CYCLE.search(str(path))) == (cycle is None):
                return None
            return _CYCLE.sub(lambda found: format(cycle, found[1] or ""), str(path))

        new = {name: filled(path) for name, path in self.paths.items()}
        level = self.map_level if new.get("maps") else None
        return dataclasses.replace(self, map_level=level, **new)  # type: ignore[arg-type]

    def check_places(
        self, members: Sequence[Path], others: Iterable[Path], out: Path | None = None
    ) -> None:
        """Check the paths before anything is opened.

        Only a single file of `members` may be analysed in place. `out` is a run's directory, which
        need not exist yet.
        """
        others = list(others)
        for name, path in self.paths.items():
            in_place = name == "analysis" and len(members) == 1 and not is_a_directory(members[0])
            for given in [*others, *members]:
                if _is_within(path, given) and not (in_place and _is_within(members[0], path)):
                    raise ValueError(
                        f"{name}= would replace the input {given}: {path} is an input, or lies in "
                        "one; choose another name"
                    )
            if name not in _OF_MEMBERS and path.exists() and path.is_dir() != (name == "maps"):
                raise ValueError(f"{name}={path} is {'not a' if name == 'maps' else 'a'} directory")
            holders = self.analysis, self.maps, out  # which are made if they are not there
            has_a_folder = path.parent.is_dir() or any(
                _is_within(path.parent, Path(own)) for own in holders if own is not None
            )
            if name not in (*_OF_MEMBERS, "maps") and not has_a_folder:
                raise ValueError(f"{name}={path} has no directory {path.parent}; create that first")
        for (a, one), (b, other) in itertools.combinations(self.paths.items(), 2):
            if {a, b} == {*_OF_MEMBERS} and (_is_within(one, other) or _is_within(other, one)):
                raise ValueError("increments= must lie outside analysis=")
            if _is_within(one, other) and _is_within(other, one) and "maps" not in (a, b):
                raise ValueError(f"{a}= and {b}= would both write {one}")

    def each_file(self, files: ModelFiles) -> list[tuple[str, Path]]:
        """Every file that will be written, with the name of its option."""
        found = [(n, path) for n, path in self.paths.items() if n not in _OF_MEMBERS]
        if self.analysis is not None:
            found += [("analysis", path) for path in targets(files, Path(self.analysis))]
        if self.increments is not None:
            each = targets(files, Path(self.increments), "increments", as_they_are=False)
            found += [("increments", path) for path in each]
        return found

    def check_files(self, files: ModelFiles, others: Iterable[Path]) -> None:
        """Check each member's output once the inputs are open, before any work is done."""
        each, inputs = self.each_file(files), [*files.paths, *others]
        resolved = {path.resolve(): path for path in inputs}
        holding = {folder: path for own, path in resolved.items() for folder in own.parents}
        beside = [(name, path.resolve()) for name, path in each if name not in _OF_MEMBERS]
        for name, path in each:
            place = path.resolve()
            hits = [resolved.get(own) for own in (place, *place.parents)]
            in_place = name == "analysis" and path == Path(str(self.analysis))
            for hit in filter(None, [*hits, holding.get(place) if name in _OF_MEMBERS else None]):
                if not (in_place and hit == files.paths[0] and place == hit.resolve()):
                    raise ValueError(f"{name}= would replace the input {hit}; choose another place")
            for other, theirs in beside:
                if name not in (other, "maps") and theirs.is_relative_to(place):
                    raise ValueError(f"{other}= and {name}= would both write {path}")
            if name in _OF_MEMBERS and is_a_directory(path) and not is_a_directory(files.paths[0]):
                raise ValueError(f"{name}= would replace the directory {path}")
            if name not in ("maps", "inflation_state") and path.exists() and not self.overwrite:
                raise ValueError(f"{path} exists; pass overwrite=True to replace it")


def _is_within(path: Path, other: Path) -> bool:
    """Whether `path` is `other` or lies inside it, through any link."""
    is_the_same = path.exists() and other.exists() and os.path.samefile(path, other)
    return is_the_same or path.resolve().is_relative_to(other.resolve())
