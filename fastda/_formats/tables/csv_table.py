"""Observations in a delimited text file."""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._system.threads import mapped
from ..._time import durations
from ..._time.spelling import looks_like_a_date
from ..missing import declares_missing, with_codes
from .columns import (
    DATE,
    MISSING,
    TIMES,
    Columns,
    Recognizer,
    holds_times,
    locate,
    unit_in,
    with_unit,
)
from .csv_chunks import Block
from .csv_rows import Header, Rows, first_cells
from .encodings import read_utf8

_DELIMITERS = ",;\t| "
_REMARK = re.compile(
    r"([A-Za-z_]+(?: [Vv]alues?| [Dd]ata)?)(?:[:=,;\t ]|is)+(-?\d[\d.]*(?:[eE][-+]?\d+)?)\b"
)
_HEADER_WITHIN = 200  # lines
# In bytes. The first is read row by row, so that a small table needs no pandas.
_FIRST_BLOCK, _BLOCK = 1 << 14, 1 << 20
_AT_ONCE = 8  # blocks


def _find_header(
    path: Path, lines: list[str], recognize: Recognizer, places_only: bool
) -> tuple[int, str, list[str]]:
    """The line and delimiter that give the most known headings, so that a title cannot win."""
    best, found = 0, None
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            headings = first_cells([line], delimiter)
            names = {recognize(heading) for heading in headings} - {None}
            score = 2 * len(names) - (delimiter == " " or line.startswith("#"))
            if (places_only or "value" in names) and names - {"value"} and score > best:
                best, found = score, (number, delimiter, headings)
    if found is None:
        raise ValueError(
            f"{path}: no header line; one must name a column 'value' and a place, such as 'index', "
            f"'x' or 'lat', but line 1 is {lines[0][:60]!r}"
        )
    return found


def _blocks(text: bytes, start: int, line: int, header: Header) -> Iterator[Rows]:
    """The rows from byte `start` on, where that line of the file begins."""
    edges = [start]
    while edges[-1] < len(text):
        size = _BLOCK if len(edges) > 1 else _FIRST_BLOCK
        edges.append(text.find(b"\n", edges[-1] + size) + 1 or len(text))

    def make(span: tuple[int, int]) -> Block:
        piece = text[slice(*span)]
        mark = None if span[0] == start else header.numbers.settled_mark(header.delimiter)
        return Block(piece if piece.endswith(b"\n") else piece + b"\n", header, mark)

    spans = list(itertools.pairwise(edges))
    for batch in (spans[:1], *(spans[i : i + _AT_ONCE] for i in range(1, len(spans), _AT_ONCE))):
        for (begin, _), block in zip(batch, mapped(make, batch, _BLOCK * len(batch))):
            if not block.quotes_are_plain:  # a cell may run over several lines, and past any block
                rest = io.BytesIO(text)
                rest.seek(begin)
                yield header.read(rest, np.arange(line, _count_lines(text) + 1))
                return
            yield block.rows(line)
            line += block.count


def _count_lines(text: bytes) -> int:
    """Count the lines, several times as fast as `bytes.count` would."""
    data = np.frombuffer(text, np.uint8)
    return 1 + sum(
        int(np.count_nonzero(data[i : i + _BLOCK] == 10)) for i in range(0, len(data), _BLOCK)
    )


def read_columns(
    path: Path,
    recognize: Recognizer,
    keep_all: bool,
    encoding: str | None = None,
    places_only: bool = False,
) -> Columns:
    """Read a text table. With `keep_all`, unrecognized columns are kept as text.

    With `places_only`, the table may lack a column of values, which are then missing.
    """
    text = read_utf8(path, any_code_page=True, stated=encoding)
    if b"\0" in text:
        raise ValueError(f"{path} is neither a text table nor netCDF; save it as CSV")
    top = list(itertools.islice(io.BytesIO(text), _HEADER_WITHIN)) or [b""]
    above, delimiter, headings = _find_header(
        path, [line.decode().rstrip("\n") for line in top], recognize, places_only
    )
    header = Header(
        path, delimiter, headings, locate(headings, f"{path}, line {above + 1}", recognize)
    )
    below = [line.decode() for line in top[above + 1 : above + 3]]
    skipped = above + 1 + bool(below and header.take_units(below[0]))
    if _is_written_out(header, [line.decode() for line in top[skipped:]]):
        del header.places["time"]
    unread = [place for place in range(len(headings)) if place not in header.places.values()]
    under = dict(enumerate(cell.strip("()[]") for cell in header.units))
    first = dict(enumerate(first_cells(below[-1:], delimiter)))
    timed = [i for i in unread if holds_times(headings[i], under.get(i, ""), first.get(i, ""))]
    timed = [] if header.places.keys() & set(TIMES) else timed
    header.texts = [place for place in unread if headings[place]] if keep_all else timed
    room, count = _count_lines(text), 0
    kinds = [float] * len(header.places) + [object] * len(header.texts)
    filled = [np.empty(room, kind) for kind in (*kinds, np.min_scalar_type(room))]
    for part in _blocks(text, sum(map(len, top[:skipped])), skipped + 1, header):
        for column, values in zip(filled, (*part.columns, part.lines)):
            column[count : count + len(values)] = values
        count += len(part.lines)
    header.numbers.check(delimiter)
    *columns, lines = (column[:count] for column in filled)
    data = dict(zip(header.places, columns))
    codes = _declared_missing(b"".join(top[:skipped]).decode())
    for name in data.keys() & {"value", "std"}:
        data[name][...] = with_codes(data[name], codes)
    texts = dict(zip(header.texts, columns[len(data) :]))
    every, places = texts | dict(zip(header.places.values(), columns)), dict(header.places)
    if "value" not in data:
        places["value"], headings = len(headings), [*headings, "value"]
        data["value"] = every[places["value"]] = np.full(count, np.nan)
    frame = None
    if keep_all:
        import pandas

        frame = pandas.DataFrame({place: every[place] for place in sorted(every)})
        frame.columns = [headings[place] for place in sorted(every)]
    return Columns(
        path,
        data,
        lambda row: f"{path}, line {lines[row]}",
        {name: headings[place] for name, place in places.items()},
        {own: {"units": under.get(i) or unit_in(own)} for i, own in enumerate(headings) if own},
        {with_unit(headings[i], under.get(i)): texts[i] for i in timed if i in texts},
        frame=frame,
    )


def _is_written_out(header: Header, sample: list[str]) -> bool:
    """Whether the column `time` starts with a date or a duration, and not with a number."""
    place = header.places.get("time", len(header.headings))
    for line in sample if "time" in header.places else ():
        cells = first_cells([line], header.delimiter)
        if not line.startswith("#") and place < len(cells) and cells[place].lower() not in MISSING:
            return not cells[place].replace(".", "", 1).isdigit() and bool(
                DATE.match(cells[place])
                or looks_like_a_date(cells[place])
                or durations.from_text(cells[place]) is not None
            )
    return False


def _declared_missing(remarks: str) -> list[float]:
    """The missing-value codes declared above the header, as in ``# missing_value = -999``."""
    found = _REMARK.findall(remarks)
    # A small count, as in "missing: 3", is more likely of rows than a code.
    return [
        float(code)
        for name, code in found
        if declares_missing(name) and code.count(".") < 2 and _is_unusual(name, code)
    ]


def _is_unusual(name: str, code: str) -> bool:
    return (
        name.lower().endswith(("value", "flag"))
        or code[0] == "-"
        or code.startswith("99")
        or "e" in code.lower()
    )
