"""The {names} in a program's words and files. ${name} is a shell's, and {{name}} gives {name}."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from ..._errors import suggestion
from ..._time import durations
from ..._time.dates import Date
from ..._time.durations import Duration

Time: TypeAlias = float | Date
NAMES = "input", "output", "member", "steps", "start", "end", "directory", "seed"
_ONE = r"\{([A-Za-z_]\w*)(?::([^{}\n]*))?\}"
_PATTERN = re.compile(rf"\{{({_ONE})\}}|(?<!\$){_ONE}")


def read(path: Path) -> str:
    """Whatever its code page and its line ends, they come back as they were."""
    return path.read_bytes().decode(errors="surrogateescape")


def write(path: Path, text: str) -> None:
    path.write_bytes(text.encode(errors="surrogateescape"))


def escaped(text: str) -> str:
    return re.sub(rf"(?<!\$){_ONE}", r"{\g<0>}", text)


def used_in(text: str, where: str) -> set[str]:
    found = {own[4] for own in _PATTERN.finditer(text) if own[4]}
    for name in sorted(found - set(NAMES)):
        raise ValueError(
            f"{where} has {{{name}}}, which is none of the placeholders {', '.join(NAMES)}. Double "
            f"its braces to keep it as it is{suggestion(name, NAMES)}"
        )
    return found


def _spelt(value: object, form: str | None) -> str:
    if isinstance(value, float):
        number = float(f"{value:.15g}")  # without the round-off of steps times dt
        return format(int(number) if number.is_integer() else number, form or "")
    if hasattr(value, "strftime"):
        return str(value.strftime(form or "%Y-%m-%dT%H:%M:%S"))
    return format(value, form or "")


def filled(text: str, values: Mapping[str, object]) -> str:
    def fill(found: re.Match[str]) -> str:
        try:
            return found[1] or _spelt(values[found[4]], found[5])
        except (ValueError, TypeError) as error:
            remedy = "; dates need the run's start and dt" * (found[4] in ("start", "end"))
            raise ValueError(
                f"{found[0]} cannot show {values[found[4]]!r}: {error}{remedy}"
            ) from None

    return _PATTERN.sub(fill, text)


def later(time: Time, steps: int, dt: float | Duration | None) -> Time:
    if isinstance(time, int | float):
        step = durations.seconds("dt", dt) if durations.is_duration(dt) else dt or 1.0
        return time + steps * float(step)  # type: ignore[arg-type]
    return time + datetime.timedelta(seconds=steps * durations.seconds("dt", dt))
