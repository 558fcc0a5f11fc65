"""Writes the feedback as a CSV file, in UTF-8, that is safe to open in a spreadsheet."""

import re
from pathlib import Path

import pandas

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _as_text(cell: object) -> object:
    """Quote text that a spreadsheet would run as a formula. Signed numbers are left alone."""
    if (
        not isinstance(cell, str)
        or not _FORMULA.match(cell)
        or re.fullmatch(r"[-+][\d.]+([eE][-+]?\d+)?", cell)
    ):
        return cell
    return f"'{cell}"


def write_feedback(path: Path, frame: pandas.DataFrame) -> None:
    safe = frame.rename(columns=_as_text)
    for place in (place for place, dtype in enumerate(safe.dtypes) if dtype.kind == "O"):
        column = safe.iloc[:, place]
        try:
            safe.isetitem(place, column.map({cell: _as_text(cell) for cell in column.unique()}))
        except TypeError:  # lists, say
            safe.isetitem(place, column.map(_as_text))
    for place in (place for place, dtype in enumerate(safe.dtypes) if dtype == "float64"):
        safe.isetitem(place, safe.iloc[:, place].astype(object))  # Python spells them faster
    safe.to_csv(path, index=False, compression=None)
