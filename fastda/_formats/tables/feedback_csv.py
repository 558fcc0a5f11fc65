"""The feedback as a CSV file that is safe to open in a spreadsheet."""

import re
from pathlib import Path

import pandas

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _as_text(cell: object) -> object:
    """A spreadsheet would run what starts as a formula does. A plain number is none."""
    if (
        not isinstance(cell, str)
        or not _FORMULA.match(cell)
        or re.fullmatch(r"[-+][\d.]+([eE][-+]?\d+)?", cell)
    ):
        return cell
    return f"'{cell}"


def write_feedback(path: Path, frame: pandas.DataFrame) -> None:
    safe = frame.rename(columns=_as_text)
    for name in safe.columns[[dtype.kind == "O" for dtype in safe.dtypes]]:
        safe[name] = safe[name].map({cell: _as_text(cell) for cell in safe[name].unique()})
    safe.to_csv(path, index=False, compression=None)
