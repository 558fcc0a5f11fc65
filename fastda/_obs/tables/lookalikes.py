"""Columns that look like a position, a level or a time, and were not used as one."""

import re
from collections.abc import Collection, Iterator

from ..._errors import warn
from ..._formats.tables.columns import Columns, bare, tells_time, texts
from ..._formats.tables.level_names import kind_of_level

_PLACES = re.compile(
    r"(\w+_)?(lat|lon|lng|latitude|longitude|depth|altitude|elevation)\d?(_(?!qc|flag|err)\w+)?"
    r"|[xyz]|easting|northing|elev|lev(el)?"
)


def unused(columns: Columns, used: Collection[str]) -> Iterator[str]:
    """Yield their headings. `used` has bare or standard headings. A constant time is ignored."""
    ours = {heading: name for name, heading in columns.headings.items()}
    for heading, stated in columns.stated.items():
        names = {bare(heading), ours.get(heading, "")}
        if names & {*used, *columns.timed_by} or (columns.note("product") and heading not in ours):
            continue
        placing = any(map(_PLACES.fullmatch, names)) or kind_of_level(heading, stated) is not None
        if columns.frame is None:
            yield from [heading] * placing
        elif placing or tells_time(heading):
            cells = columns.cells(heading)
            if len(set(texts(cells[:: 1 + len(cells) // 10_000])) - {""}) > (not placing):
                yield heading


def warn_of(headings: Collection[str]) -> None:
    if headings:
        warn(
            f"the table's {', '.join(map(repr, headings))} could be a position, a level or a time, "
            "and is not used as one; if that is right, drop or rename it"
        )
