"""The argument parser, and TOML options. Both go through it, so that they cannot differ."""

import argparse
import shlex
import sys
import textwrap
import tomllib
import warnings
from pathlib import Path
from typing import Any, NoReturn

from .._errors import suggestion
from .._formats.tables.encodings import read_text
from .flags import Options
from .output import show


class _Once(argparse.Action):
    """A repeated flag overrides its earlier value with a warning, but two paths are an error."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest, None)
        if earlier not in (None, value):
            if self.metavar in ("FILE", "FILE.npy", "DIR"):
                parser.error(f"{flag} is given twice, as {earlier} and {value}")
            warnings.warn(f"{flag} is given twice: {value} overrides {earlier}", stacklevel=1)
        setattr(namespace, self.dest, value)


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Keeps the examples' lines, and never breaks a line inside a flag's name."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)


class Parser(argparse.ArgumentParser):
    """Raises instead of exiting. An option that is not given is None, and has no abbreviation."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **settings)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        show(self.format_help().rstrip("\n"), file or sys.stdout)

    def options(self) -> dict[str, argparse.Action]:
        actions = {action.dest: action for action in self._actions}
        return {name: action for name, action in actions.items() if name not in ("help", "config")}


# The Python names of options, and the paper's symbols.
_OTHER_NAMES = {"smoothing": "sigma", "rho": "inflation", "c": "halfwidth", "radius": "halfwidth"}


def read_config(name: str, command: str, parsers: dict[str, Parser]) -> Options:
    """Read the top-level keys, then the command's table. `inspect` also reads `assimilate`'s."""
    try:
        table = tomllib.loads(read_text(Path(name)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{name} is not valid TOML: {error}") from None
    sections = {key: table.pop(key) for key in parsers if isinstance(table.get(key), dict)}
    parser, options = parsers[command], {}
    known = parser.options()
    mine = [sections.get(own, {}) for own in (*["assimilate"] * (command == "inspect"), command)]
    for part in (table, *mine):
        for key in part:
            if "-" in key and key.replace("-", "_") in part:
                raise ValueError(f"{name}: {key} is given twice, spelt with - and with _")
    for key, value in [*table.items(), *(pair for own in mine for pair in own.items())]:
        option = key.replace("-", "_")
        if option not in known:
            meant = _OTHER_NAMES.get(option, option)
            hint = suggestion(meant, parsers if isinstance(value, dict) else known)
            raise ValueError(f"{name}: fastda {command} has no option {key!r}{hint}")
        try:
            options[option] = getattr(parser.parse_args(_as_flags(known[option], value)), option)
        except ValueError as error:
            raise ValueError(f"{name}: {key} = {value!r}: {error}") from None
    return options


def _as_flags(action: argparse.Action, value: object) -> list[str]:
    if not action.option_strings:
        return ["--", str(value)]
    flag = action.option_strings[0]
    if isinstance(action, argparse.BooleanOptionalAction):
        if not isinstance(value, bool):
            raise ValueError("must be true or false")
        return [flag if value else action.option_strings[1]]
    if isinstance(value, list) and action.metavar == "WORDS":
        return [f"{flag}={shlex.join(map(str, value))}"]
    if isinstance(value, dict) and not isinstance(action, argparse._AppendAction):
        return [f"{flag}={','.join(f'{key}={item}' for key, item in value.items())}"]
    if isinstance(value, dict):
        return [f"{flag}={key}={_as_text(item)}" for key, item in value.items()]
    if isinstance(value, list) and isinstance(action, argparse._AppendAction):
        return [f"{flag}={item}" for item in value or [""]]
    return [f"{flag}={_as_text(value)}"]


def _as_text(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
