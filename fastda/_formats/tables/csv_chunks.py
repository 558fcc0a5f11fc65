"""Reads many rows at once with pandas' compiled parser.

That parser pads short rows and accepts numbers that `csv_rows` refuses. So it gets only the lines
that it will read as `csv_rows` would. On any doubt its result is dropped, and `csv_rows` reads the
block and reports the error.

A quote inside a cell, or a cell of several lines, sends the rest of the file to `csv_rows`, which
is some fifty times slower.
"""

import functools
import io
import itertools

import numpy as np

from fastda_kernels.jit import Array

from .columns import MISSING
from .csv_rows import Header, Rows

_NEWLINE, _QUOTE, _SPACE, _HASH = b'\n" #'
_MISSING = sorted(
    {form(word) for word in MISSING for form in (str, str.upper, str.title)} | {"NaN"}
)


class Block:
    """Whole lines, each with its newline. `mark` is the decimal mark, if that is known.

    Constructing one has no side effects, so threads may do it.
    """

    def __init__(self, text: bytes, header: Header, mark: str | None) -> None:
        self._header, self._delimiter, self._original = header, ord(header.delimiter), text
        self._text = _single_spaces(text) if header.delimiter == " " else text
        self._bytes = np.frombuffer(self._text, np.uint8)
        self.count = int(np.count_nonzero(self._bytes == _NEWLINE))
        self._separates = self._bytes == self._delimiter
        self.quotes_are_plain = b'"' not in text or self._skip_quoted()
        self._plain, self._columns = np.ones(self.count, bool), None
        if mark is None or not self.quotes_are_plain:
            return
        # With the right number of delimiters in all, a short row means a long one, which fails.
        even = np.count_nonzero(self._separates) == self.count * (len(header.headings) - 1)
        if even and b"#" not in text:
            self._columns = self._parse(self._text, self.count, mark)
        # An empty row also has the right number of delimiters.
        if (
            self._columns is None
            or np.isnan(functools.reduce(np.fmax, self._columns[: len(header.places)])).any()
        ):
            self._plain, lengths = self._plain_lines()
            plain = self._bytes[np.repeat(self._plain, lengths)].tobytes()
            self._columns = self._parse(plain, int(self._plain.sum()), mark)

    def rows(self, first: int) -> Rows:
        """The block's rows. `first` is the number of its first line in the file."""
        lines, plain = np.arange(first, first + self.count), self._plain
        if self._columns is None:
            return self._header.read(io.BytesIO(self._original), lines)
        if plain.all():
            return Rows(self._columns, lines)
        others = itertools.compress(io.BytesIO(self._original), (~plain).tolist())
        odd = self._header.read(others, lines[~plain])
        places = np.searchsorted(lines[plain], odd.lines)
        merged = [np.insert(own, places, more) for own, more in zip(self._columns, odd.columns)]
        return Rows(merged, np.insert(lines[plain], places, odd.lines))

    def _skip_quoted(self) -> bool:
        """Ignore delimiters in quotes. Returns whether all quotes enclose cells of one line."""
        data, is_quote = self._bytes, self._bytes == _QUOTE
        inside = np.bitwise_xor.accumulate(is_quote)
        self._separates &= ~inside
        before = np.flatnonzero(is_quote & inside) - 1  # -1 is the last newline
        padded = (data[before] == _SPACE) & (data[before - 1] == self._delimiter)
        opens = np.isin(data[before], [self._delimiter, _NEWLINE, _QUOTE]) | padded
        return bool(opens.all() and not inside[data == _NEWLINE].any())

    def _plain_lines(self) -> tuple[Array, Array]:
        """Which lines have the usual cells and are no comment and no header; and their lengths."""
        ends = np.flatnonzero(self._bytes == _NEWLINE)
        lengths = np.diff(ends, prepend=-1)
        delimiters = np.diff(np.searchsorted(np.flatnonzero(self._separates), ends), prepend=0)
        usual = max(np.bincount(delimiters).argmax(), len(self._header.headings) - 1)
        plain = (delimiters == usual) & (lengths > delimiters + 1)
        starts = ends + 1 - lengths
        hashes = np.flatnonzero(self._bytes == _HASH)
        lines = np.searchsorted(ends, hashes)
        separators = np.append(np.flatnonzero(self._separates), len(self._bytes))
        in_first_cell = hashes < separators[np.searchsorted(separators, starts[lines])]
        plain[lines[in_first_cell]] = False
        heading, place = self._header.headings[self._header.places["value"]].encode(), -1
        while (place := self._text.find(heading, place + 1)) >= 0:
            plain[np.searchsorted(ends, place)] = False
        return plain, lengths

    def _parse(
        self, text: bytes, count: int, mark: str, of_texts: str = "category"
    ) -> list[Array] | None:
        import pandas

        header = self._header
        if header.delimiter == " " and b"\t" in text:  # at the ends of a line, a tab is no cell
            return None
        # Before 3.1 the default is not the nearest float.
        older = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        try:
            table = pandas.read_csv(
                io.BytesIO(text),
                sep=header.delimiter,
                decimal=mark or ".",
                header=None,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=dict.fromkeys(header.places.values(), _MISSING),
                dtype=dict.fromkeys(header.texts, of_texts),
                low_memory=False,
                **({"float_precision": "round_trip"} if older else {}),
            )
        except (ValueError, OverflowError):
            return None
        width = len(header.headings)
        if len(table) != count or table.shape[1] < width:
            return None
        if table.shape[1] > width and not _ends_in(
            text, header.delimiter * (table.shape[1] - width), count
        ):
            return None
        known = [table[place] for place in header.places.values()]
        # The first mark must be met row by row, to be named if the other kind turns up.
        kinds = "iuf" if mark or b"." not in text else "iu"
        if any(column.dtype.kind not in kinds for column in known):
            return None
        columns = [column.to_numpy(float) for column in known]
        if any(np.isinf(column).any() for column in columns):
            return None
        for place in header.texts:
            own = table[place].astype("category").cat
            if not all(isinstance(word, str) for word in own.categories):  # True and False, say
                return self._parse(text, count, mark, "str") if of_texts == "category" else None
            words = np.array([word.strip() for word in own.categories], object)
            columns.append(words[own.codes.to_numpy()])
        return columns


def _ends_in(text: bytes, delimiters: str, count: int) -> bool:
    """Whether all `count` lines end in these delimiters, so that their last cells are empty."""
    return text.count(delimiters.encode() + b"\n") == count


def _single_spaces(text: bytes) -> bytes:
    """One space between cells, and none at the ends of a line."""
    data = np.frombuffer(text, np.uint8)
    data = data[(data != _SPACE) | (np.roll(data, -1) != _SPACE)]
    data = data[(data != _SPACE) | (np.roll(data, -1) != _NEWLINE)]
    return data[(data != _SPACE) | (np.roll(data, 1) != _NEWLINE)].tobytes()
