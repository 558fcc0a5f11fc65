"""Observations in a delimited text file."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .columns import Columns, locate, recognize
from .text import read_text

_DELIMITERS = ",;\t| "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[\w/]+[!?])")
_HEADER_WITHIN = 200  # lines


def _cells(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line it starts on."""
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, [cell.strip() for cell in cells]
        start = reader.line_num + 1


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The line and delimiter that give the most known headings, so that a title cannot win."""
    best, found = 0, None
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            headings = next(_cells([line[:10_000]], delimiter))[1]
            names = {recognize(heading) for heading in headings} - {None}
            score = 2 * len(names) - (delimiter == " " or line.startswith("#"))
            if "value" in names and len(names) > 1 and score > best:
                best, found = score, (number, delimiter, headings)
    if found is None:
        raise ValueError(
            f"{path}: no header line; one must name a column 'value' and a column 'index' or 'x', "
            f"but line 1 is {lines[0][:60]!r}"
        )
    return found


def _is_comment(line: str, delimiter: str, starts_with_number: bool) -> bool:
    """A # may also begin a row: as a spreadsheet's error, or in a name in the first column."""
    first, separated, _ = line.strip().partition(delimiter)
    if not first.startswith("#"):
        return False
    if not separated or re.match("#+ ", line.strip()):
        return True
    return starts_with_number and not _SPREADSHEET_ERROR.fullmatch(first.strip())


class _Numbers:
    """Reads cells, and notes which decimal mark they use, because a file must keep to one."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._only_groups = True

    def read(self, cell: str, name: str, where: str) -> float:
        text = cell.lower().replace("\N{MINUS SIGN}", "-")
        if text in _MISSING:
            return math.nan
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{where}: {name} {cell!r} is not a plain number")
        if "," in text:
            self._first.setdefault(",", f"{where}: {name} {cell!r}")
            self._only_groups &= bool(_THOUSANDS.fullmatch(text))
        elif "." in text and "." not in self._first:
            self._first["."] = f"{where}: {name} {cell!r}"
        return float(text.replace(",", ".").replace("d", "e"))

    def check(self, delimiter: str) -> None:
        if len(self._first) == 2:
            raise ValueError(
                f"{self._first[',']} has a comma, but {self._first['.']} has a point; use one "
                "decimal mark, and no thousands separator"
            )
        if "," in self._first and self._only_groups and delimiter != ";":
            raise ValueError(
                f"{self._first[',']} could have a decimal comma or a thousands separator; use a "
                "decimal point, and no separator"
            )


def read_table(path: Path) -> Columns:
    text = read_text(path, any_code_page=True)
    if "\0" in text:
        raise ValueError(f"{path} is neither a text table nor netCDF; save it as CSV")
    lines = text.split("\n")
    above, delimiter, headings = _find_header(path, lines)
    places = locate(headings, f"{path}, line {above + 1}")
    needed = max(places.values()) + 1
    numeric = 0 in places.values()
    body = [
        "" if _is_comment(line, delimiter, numeric) else line + "\n" for line in lines[above + 1 :]
    ]
    numbers, rows, origins = _Numbers(), [], []
    line = above
    try:
        for start, cells in _cells(body, delimiter):
            line = above + 1 + start
            if not any(cells) or cells == headings:  # files that were joined repeat the header
                continue
            where = f"{path}, line {line}"
            short = len(cells) < (len(headings) if delimiter == " " else needed)
            if short or any(cells[len(headings) :]):
                hint = "; is a decimal comma splitting a number?" * (delimiter == "," and not short)
                raise ValueError(
                    f"{where}: {len(cells)} cells under {len(headings)} headings{hint}"
                )
            if any(cell.count("\n") and cell.count(delimiter) >= needed - 1 for cell in cells):
                raise ValueError(f"{where}: a quote is never closed, and swallows the next rows")
            rows.append([numbers.read(cells[place], name, where) for name, place in places.items()])
            origins.append(line)
    except csv.Error as error:
        raise ValueError(f"{path}, after line {line}: {error}") from None
    numbers.check(delimiter)
    data = dict(zip(places, np.array(rows).reshape(-1, len(places)).T))
    return Columns(data, lambda row: f"{path}, line {origins[row]}")
