"""The user's names for a table's kinds of observation, and for its columns."""

from collections.abc import Mapping

import numpy as np

from ..._errors import warn
from ..._formats.tables.columns import Columns, Recognizer, bare


def recognizing(recognize: Recognizer, rename: Mapping[str, str]) -> Recognizer:
    return (lambda heading: recognize(rename.get(heading, heading))) if rename else recognize


def apply(each: list[Columns], rename: Mapping[str, str]) -> None:
    known = {
        name
        for own in each
        for name in (*own.stated, *(() if own.kinds is None else set(own.kinds)))
    }
    if lacking := [name for name in rename if name not in known]:
        warn(f"rename names {', '.join(map(repr, lacking))}, which the observations do not have")
    for columns in each:
        columns.stated = {rename.get(name, name): own for name, own in columns.stated.items()}
        columns.headings = {name: rename.get(own, own) for name, own in columns.headings.items()}
        columns.stamps = {rename.get(name, name): own for name, own in columns.stamps.items()}
        if columns.frame is None:
            continue
        frame = columns.frame.rename(columns=rename)
        for heading in [heading for heading in frame if bare(str(heading)) == "variable"][:1]:
            names = [str(name).strip() for name in frame[heading]]
            frame[heading] = np.array([rename.get(name, name) for name in names], object)
        columns.frame = frame
        columns.given = None if columns.given is None else frame
        columns.__dict__.pop("kinds", None)
