"""Where the values are in a classic netCDF file."""

import math
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_LONGEST_NAME = 256


class _Header:
    """Reads a header. The three versions differ only in the widths of their counts and offsets."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, version = stream, stream.read(4)[3]
        self.count_width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, width: int = 0) -> int:
        width = width or self.count_width
        if len(raw := self._stream.read(width)) < width:
            raise EOFError
        return int.from_bytes(raw)

    def skip(self, size: int) -> None:
        self._stream.seek(size + -size % 4, 1)

    def name(self) -> str:
        size = self.number()
        text = self._stream.read(min(size, _LONGEST_NAME))
        self._stream.seek(size + -size % 4 - len(text), 1)
        return text.decode(errors="replace")

    def entries(self) -> range:
        self.number(4)  # the kind of list
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.number())
            self.skip(_ITEM_SIZES[self.number(4)] * self.number())


def extents(stream: BinaryIO, last_only: bool = False) -> dict[str, list[tuple[int, int]]]:
    """Where each variable begins and ends, in each of its records or in the last.

    Raises EOFError or LookupError if the header is damaged.
    """
    header = _Header(stream)
    records, lengths = header.number(), []
    for _ in header.entries():
        header.skip(header.number())
        lengths.append(header.number())
    header.skip_attributes()
    fixed, recorded = {}, {}
    for _ in header.entries():
        name = header.name()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _ITEM_SIZES[header.number(4)] * math.prod(length or 1 for length in shape)
        header.number()  # the size again, but capped
        begin = header.number(header.offset_width)
        if shape[:1] == [0]:
            recorded[name] = begin, size
        else:
            fixed[name] = [(begin, begin + size)]
    if records in (0, 256**header.count_width - 1):  # the latter means "streaming"
        return fixed
    # Records are padded, unless they hold a single variable.
    stride = sum(size + -size % 4 * (len(recorded) > 1) for _, size in recorded.values())
    starts = [stride * record for record in range((records - 1) * last_only, records)]
    return fixed | {
        name: [(begin + start, begin + start + size) for start in starts]
        for name, (begin, size) in recorded.items()
    }
