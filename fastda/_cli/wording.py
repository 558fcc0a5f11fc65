"""A message names Python's arguments. On the command line it names the flags instead."""

import re
from collections.abc import Collection

_FLAGS = {"grid": "grid_file"}  # where the names differ
_ALONE = r"(?<![\w/.'\"{=-])"  # not part of a path, a quoted name or a placeholder
_OF_A_LAYOUT = re.compile(r"Layout\((\w+)=(?:\.\.\.|'([^']*)')\)")
_WITH_A_VALUE = re.compile(rf"{_ALONE}([a-z_]+)=(True\b|False\b|'[^']*'|\{{.*?\}}|[^\s,;:]*)")
_WITH_AN_UNDERSCORE = re.compile(rf"{_ALONE}([a-z]+(?:_[a-z]+)+)(?![\w/'\"=-]|\.\w)")
_AS_THE_SUBJECT = re.compile(r"^(\w+)(?= (must|needs|names|is|has|counts|cannot)\b)")
_AS_A_DICT = re.compile(r"\{'([^']*)': (.*)\}")
_AS_ADVICE = re.compile(r"(?<=\bsee )(\w+)(?=$|[,;)])")


def with_flags(message: str, names: Collection[str]) -> str:
    """`names` are the options of the command. The lines of a model's log stay as they are."""

    def flag(found: re.Match[str]) -> str:
        name, value = _FLAGS.get(found[1], found[1]) if found.re is _OF_A_LAYOUT else found[1], ""
        if name not in names:
            return found[0]
        if found.re in (_OF_A_LAYOUT, _WITH_A_VALUE):
            value = _AS_A_DICT.sub(r"\1=\2", found[2] or "").strip("'")
        spelt = f"--{'no-' * (value == 'False')}{name.replace('_', '-')}"
        return spelt if value in ("", "True", "False") else f"{spelt} {value}"

    def line_with_flags(line: str) -> str:
        for pattern in (
            _OF_A_LAYOUT,
            _WITH_A_VALUE,
            _WITH_AN_UNDERSCORE,
            _AS_THE_SUBJECT,
            _AS_ADVICE,
        ):
            line = pattern.sub(flag, line)
        return line

    lines = message.split("\n")
    return "\n".join(line if line.startswith("    ") else line_with_flags(line) for line in lines)
