"""Observations in a delimited text file."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._system.threads import mapped
from .blocks import Block
from .columns import Columns, locate, recognize
from .rows import Layout, Rows, cells_of
from .text import read_utf8

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
# In bytes. The first is read row by row, so that a small table needs no pandas.
_FIRST_BLOCK, _BLOCK = 1 << 14, 1 << 21
_AT_ONCE = 8  # blocks


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The line and delimiter that give the most known headings, so that a title cannot win."""
    best, found = 0, None
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            headings = next(cells_of([line[:10_000]], delimiter))[1]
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


def _blocks(text: bytes, start: int, line: int, layout: Layout) -> Iterator[Rows]:
    """The rows from byte `start` on, where that line of the file begins."""
    edges = [start]
    while edges[-1] < len(text):
        size = _BLOCK if len(edges) > 1 else _FIRST_BLOCK
        edges.append(text.find(b"\n", edges[-1] + size) + 1 or len(text))

    def make(span: tuple[int, int]) -> Block:
        piece = text[slice(*span)]
        mark = None if span[0] == start else layout.numbers.settled_mark(layout.delimiter)
        return Block(piece if piece.endswith(b"\n") else piece + b"\n", layout, mark)

    spans = list(itertools.pairwise(edges))
    for batch in (spans[:1], *(spans[i : i + _AT_ONCE] for i in range(1, len(spans), _AT_ONCE))):
        for (begin, _), block in zip(batch, mapped(make, batch, _BLOCK * len(batch))):
            if not block.quotes_are_plain:  # a cell may run over several lines, and past any block
                rest = io.BytesIO(text)
                rest.seek(begin)
                yield layout.read(rest, np.arange(line, line + text.count(b"\n", begin) + 1))
                return
            yield block.rows(line)
            line += block.count


def read_table(path: Path) -> Columns:
    text = read_utf8(path, any_code_page=True)
    if b"\0" in text:
        raise ValueError(f"{path} is neither a text table nor netCDF; save it as CSV")
    top = list(itertools.islice(io.BytesIO(text), _HEADER_WITHIN)) or [b""]
    above, delimiter, headings = _find_header(path, [line.decode().rstrip("\n") for line in top])
    layout = Layout(path, delimiter, headings, locate(headings, f"{path}, line {above + 1}"))
    parts = list(_blocks(text, sum(map(len, top[: above + 1])), above + 2, layout))
    del text
    layout.numbers.check(delimiter)
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    data = {
        name: np.concatenate([np.empty(0), *(part.columns[i] for part in parts)])
        for i, name in enumerate(layout.places)
    }
    return Columns(data, lambda row: f"{path}, line {lines[row]}")
