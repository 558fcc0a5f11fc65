"""Reads a table row by row. This reader defines the format, and reports errors by line."""

import array
import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .columns import MISSING

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[\w/]+[!?])")


class Rows(NamedTuple):
    columns: list[Array]  # in the order of the header's places, and then of its texts
    lines: Array


def cells_of(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line it starts on."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, [cell.strip() for cell in cells]
        start = reader.line_num + 1


def first_cells(lines: list[str], delimiter: str) -> list[str]:
    """The cells of the first row, for a preview. Long lines are cut to what `csv` accepts."""
    return next(cells_of([line[:10_000] for line in lines] or [""], delimiter))[1]


def _is_comment(line: str, delimiter: str, starts_with_number: bool) -> bool:
    """Whether a line is a comment, and not a row that begins with #N/A or a name with a #."""
    first, separated, _ = line.strip().partition(delimiter)
    if not first.startswith("#"):
        return False
    if not separated or re.match("#+ ", line.strip()):
        return True
    return starts_with_number and not _SPREADSHEET_ERROR.fullmatch(first.strip())


class Numbers:
    """Reads cells, and notes which decimal mark they use, because a file must keep to one."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._only_groups = True

    def read(self, cell: str, name: str, where: str) -> float:
        text = cell.lower().replace("\N{MINUS SIGN}", "-")
        if text in MISSING:
            return math.nan
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{where}: {name} {cell!r} is not a plain number")
        if "," in text:
            self._first.setdefault(",", f"{where}: {name} {cell!r}")
            self._only_groups &= bool(_THOUSANDS.fullmatch(text))
        elif "." in text and "." not in self._first:
            self._first["."] = f"{where}: {name} {cell!r}"
        return float(text.replace(",", ".").replace("d", "e"))

    def settled_mark(self, delimiter: str) -> str | None:
        """The decimal mark so far: "" for none yet, and None if it is ambiguous or mixed."""
        if "," in self._first and (
            len(self._first) == 2 or (self._only_groups and delimiter != ";")
        ):
            return None
        return "".join(self._first)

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


@dataclass
class Header:
    """What the header says, and the decimal marks so far."""

    path: Path
    delimiter: str
    headings: list[str]
    places: dict[str, int]
    texts: list[int] = field(default_factory=list)  # the places of columns to keep as they are
    units: list[str] = field(default_factory=list)  # the row under the headings, if it is of units
    numbers: Numbers = field(default_factory=Numbers)

    def take_units(self, line: str) -> bool:
        """If the line under the headings gives their units, keep them and return True."""
        cells = first_cells([line], self.delimiter)
        known = {name: cells[place] for name, place in self.places.items() if place < len(cells)}
        # A quantity may have the unit 1, but a place or a time never is a number.
        numbers = [name for name, cell in known.items() if _NUMBER.fullmatch(cell.lower())]
        words = [
            name
            for name, cell in known.items()
            if name not in numbers and cell.lower() not in MISSING
        ]
        if not words or set(numbers) - {"value", "std"} or any(cell[:1] == "#" for cell in cells):
            return False
        if numbers and {known[name].lower() for name in numbers} - {"1", "1e-3", "0.001"}:
            return False
        if any(
            re.match(r"[-+.\N{MINUS SIGN}]|\d+[.,]", known[name]) and known[name] != "-"
            for name in words
        ):
            return False
        self.units = cells
        return True

    def read(self, lines: Iterable[bytes], numbers: Array) -> Rows:
        """Parse these lines. `numbers` are their line numbers in the file."""
        delimiter, headings, places = self.delimiter, self.headings, self.places
        needed, numeric = max(places.values()) + 1, 0 in places.values()
        words: list[list[str]] = [[] for _ in self.texts]
        texts = (line.decode() for line in lines)
        body = ("" if _is_comment(text, delimiter, numeric) else text for text in texts)
        values, origins, line = array.array("d"), array.array("q"), 0
        try:
            for start, cells in cells_of(body, delimiter):
                line = int(numbers[start - 1])
                # Files that were joined repeat the header.
                if not any(cells) or cells in (headings, self.units):
                    continue
                where = f"{self.path}, line {line}"
                short = len(cells) < (len(headings) if delimiter == " " else needed)
                if short or any(cells[len(headings) :]):
                    hint = (
                        "; is a decimal comma splitting a number?"
                        if delimiter == "," and not short
                        else ""
                    )
                    raise ValueError(
                        f"{where}: {len(cells)} cells under {len(headings)} headings{hint}"
                    )
                if any("\n" in cell and cell.count(delimiter) >= needed - 1 for cell in cells):
                    raise ValueError(
                        f"{where}: a quote is never closed, so the following rows are read as "
                        "part of one cell"
                    )
                values.extend(
                    [self.numbers.read(cells[i], name, where) for name, i in places.items()]
                )
                origins.append(line)
                for kept, place in zip(words, self.texts):
                    kept.append(cells[place] if place < len(cells) else "")
        except csv.Error as error:
            raise ValueError(f"{self.path}, after line {line or numbers[0] - 1}: {error}") from None
        columns = [
            *np.array(values).reshape(-1, len(places)).T,
            *(np.array(w, object) for w in words),
        ]
        return Rows(columns, np.array(origins, np.int64))
