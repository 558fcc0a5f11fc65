"""A program's command and options, checked."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Union

from ... import _checks
from ..._checks import PathLike
from ..._time import durations
from ..._time.durations import Duration
from . import placeholders

if TYPE_CHECKING:
    import distributed


@dataclass(frozen=True)
class Program:
    """The options of an `ExternalModel`, which documents them."""

    command: Sequence[PathLike]
    _: KW_ONLY
    workers: int | None = None
    scheduler: Union[str, "distributed.Client", None] = None
    retries: int = 1
    timeout: float | Duration | None = None
    replace_lost: bool = False
    may_dry: bool = False
    template: PathLike | Sequence[PathLike] | None = None
    fill: Sequence[str] = ()
    input_name: str | None = None
    output_name: str | None = None
    directory: PathLike | None = None
    keep: bool = False
    dt: float | Duration | None = None
    _used: frozenset[str] = field(init=False, repr=False, compare=False)
    _as_given: tuple[str, ...] = field(default=(), init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if os.name != "posix":
            raise ValueError("ExternalModel needs a POSIX system, such as Linux")
        for name in ("replace_lost", "may_dry", "keep"):
            _checks.flag(name, getattr(self, name))
        _checks.settle(self, retries=_checks.integer("retries", self.retries, 0))
        if self.workers is not None:
            _checks.settle(self, workers=_checks.integer("workers", self.workers, 1))
            if self.scheduler is not None:
                raise ValueError("give either workers or scheduler, and not both")
        if not (isinstance(self.scheduler, str | None) or hasattr(self.scheduler, "submit")):
            raise TypeError(f"scheduler must be a Dask address or Client, got {self.scheduler!r}")
        if self.timeout is not None:
            seconds = durations.seconds if durations.is_duration(self.timeout) else _checks.positive
            _checks.settle(self, timeout=seconds("timeout", self.timeout))
        if self.directory is not None:
            _checks.settle(self, directory=Path(self.directory).absolute())
        if isinstance(given := self.template, list | tuple):
            _checks.settle(self, template=tuple(Path(own).absolute() for own in given))
        elif given is not None:
            _checks.settle(self, template=Path(given).absolute())  # type: ignore[arg-type]
        _checks.settle(self, _used=frozenset({*self._check_files(), *self._check_command()}))

    def template_of(self, member: int) -> Path | None:
        """Find a member's template.

        Parameters
        ----------
        member : int
            Its number, counted from 0.

        Returns
        -------
        Path or None
            The directory, if there is one.
        """
        given = self.template
        if isinstance(given, tuple) and member >= len(given):
            raise ValueError(f"template has {len(given)} directories, and none for member {member}")
        if (path := given[member] if isinstance(given, tuple) else given) is None:
            return None
        if not Path(str(path)).is_dir() and placeholders.used_in(str(path), "template") == {
            "member"
        }:
            path = placeholders.filled(str(path), {"member": member})
        if not Path(str(path)).is_dir():
            raise ValueError(f"template must be a directory, and {path} is none")
        return Path(str(path))

    def check_template(self, member: int) -> set[str]:
        """Check a member's template and the files to fill.

        Parameters
        ----------
        member : int
            Its number, counted from 0.

        Returns
        -------
        set of str
            The placeholders in those files.
        """
        template, used = self.template_of(member), set[str]()
        if template and self.directory and Path(self.directory).is_relative_to(template):
            raise ValueError("directory must lie outside the template, which is copied into it")
        for name in self.fill:
            if template is None or not Path(template, _inside("fill", name)).is_file():
                raise ValueError(f"fill names {name!r}, which is no file of the template")
            if not (own := placeholders.used_in(placeholders.read(template / name), name)):
                raise ValueError(f"fill names {name!r}, which has no placeholder, or is in UTF-16")
            used |= own
        return used

    def _check_files(self) -> set[str]:
        """Check the template and the files' names, and return the placeholders in them."""
        fill = (self.fill,) if isinstance(self.fill, str | os.PathLike) else self.fill
        _checks.settle(self, fill=tuple(map(os.fspath, fill)))
        used = self.check_template(0)
        for option in ("input_name", "output_name"):
            if (name := getattr(self, option)) is not None:
                used |= (own := placeholders.used_in(_inside(option, name), option))
                if own & {"input", "output", "directory"}:
                    raise ValueError(f"{option} cannot have a path's placeholder, got {name!r}")
        return used

    def _check_command(self) -> set[str]:
        given = self.command
        if not isinstance(given, list | tuple) or not given:
            raise TypeError(
                f"command must be a list of words, since no shell splits it; got {given!r}"
            )
        if odd := [word for word in given if not isinstance(word, str | os.PathLike)]:
            raise TypeError(f"each word of the command must be text or a path, got {odd[0]!r}")
        words = [self._anchored(os.fspath(word), not n) for n, word in enumerate(given)]
        _checks.settle(self, command=tuple(words), _as_given=tuple(map(os.fspath, given)))
        used = [placeholders.used_in(word, "the command") for word in words]
        in_template = (template := self.template_of(0)) and Path(template, words[0]).is_file()
        if not (used[0] or self.scheduler or in_template or shutil.which(words[0])):
            raise ValueError(f"the command's program, {words[0]}, is not there or not executable")
        return set().union(*used)

    def _anchored(self, word: str, is_first: bool) -> str:
        """Make a word absolute if it names a file in the user's working directory."""
        own = word in (self.input_name, self.output_name) or os.path.isabs(word)
        if own or ((template := self.template_of(0)) and os.path.lexists(template / word)):
            return word
        on_the_path = is_first and os.sep not in word and shutil.which(word)
        if on_the_path or not os.path.isfile(word):
            return word
        return placeholders.escaped(os.path.abspath(word))

    def words(self, values: Mapping[str, object]) -> list[str]:
        """Fill the command in. A member's own files win over the user's of the same name.

        Parameters
        ----------
        values : dict
            The value of each placeholder.

        Returns
        -------
        list of str
            The command to run.
        """
        place = Path(str(values["directory"]))
        ours = {Path(str(values[name])) for name in ("input", "output")}
        each = zip(self.command, self._as_given or self.command)
        words = (given if place / given in ours else word for word, given in each)
        return [placeholders.filled(str(word), values) for word in words]

    @property
    def _asks(self) -> frozenset[str]:
        timed = self._used & {"start", "end"}
        return frozenset(["time"] * bool(timed) + ["rng"] * ("seed" in self._used))


def _inside(option: str, name: str) -> str:
    if not isinstance(name, str) or not name or os.path.isabs(name) or ".." in Path(name).parts:
        raise ValueError(f"{option} must be a name inside the member's directory, got {name!r}")
    return name
