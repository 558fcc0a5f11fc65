"""Whether an analysis of files goes in blocks, and in how much memory."""

import math
from typing import NamedTuple

from ..._system import memory
from ..._system.threads import get_threads
from ..variables import with_static
from .base import Need

# Measured, in bytes: the process at its start; a column; a row of the table, less its members; and
# what a row takes beyond that, with a second copy of them, until the blocks are analysed.
_AT_REST, _EACH_COLUMN, _EACH_ROW, _AT_FIRST = 400e6, 100, 480, 280
_LARGEST_BLOCK, _SMALLEST_BLOCK, _COPIES = 2**26, 2**21, 3  # a thread holds so many of its block
# With adaptive inflation: five copies of seven doubles for a value, and more for a row.
_EACH_LEARNT, _EACH_ROW_POOLED = 280, 250


class Resources(NamedTuple):
    memory: str | int | None = None
    scheduler: str | None = None
    progress: bool = False


def _limit(given: str | int | None) -> float:
    if given is None:
        return 0.8 * memory.available() + _AT_REST
    from dask.utils import parse_bytes

    try:
        return parse_bytes(given)
    except ValueError:
        raise ValueError(f"memory must be a size such as 4GB, got {given!r}") from None


def has_room_for(size: float, given: str | int | None) -> bool:
    """For so many bytes more, within the user's limit or what is free."""
    return _AT_REST + size <= _limit(given)


class Budget:
    """`given` is the user's limit, and `held` the bytes of a state that is in memory already."""

    def __init__(self, need: Need, given: str | int | None, held: int) -> None:
        spec, self._rows, self._why = need
        self._spec, self._limit = spec, _limit(given)
        columns = sum(site.count for site in {own.site for own in spec.variables} if site)
        observed = 8 * (len(spec.members) + 3 * (spec.static.count if spec.static else 0))
        each_row, self._copies, self._learnt = _EACH_ROW + observed, float(_COPIES), 0.0
        if spec.rules.config.adaptation:
            size = sum(math.prod(own.sizes.values()) * own.dtype.itemsize for own in spec.variables)
            values = sum(own.layers * own.site.count for own in spec.variables if own.site)
            # The first pass also keeps the members' values at the corners that are observed.
            self._learnt = _EACH_LEARNT * values + min(size, 8 * observed * self._rows)
            each_row += _EACH_ROW_POOLED + observed
            self._copies += self._learnt / size
        self._beside = _AT_REST + held + _EACH_COLUMN * columns + self._rows * each_row
        self._before = self._beside + self._rows * (_AT_FIRST + observed)  # the blocks
        self._is_given = given is not None

    def _whole(self, all_at_once: bool) -> float:
        return (
            self._before
            + self._learnt
            + sum(
                math.prod(own.sizes.values()) * (3 * own.dtype.itemsize + 16 * all_at_once)
                for own in with_static(self._spec.variables)
            )
        )

    @property
    def holds_the_state(self) -> bool:
        return self._whole(False) <= self._limit

    def needs_blocks(self, on_a_cluster: bool) -> bool:
        why, limit = self._why, self._limit
        whole = self._whole(bool(why))
        if why and on_a_cluster:
            raise ValueError(
                f"{why} needs the whole state in one place, so it cannot use scheduler="
            )
        if why and whole > limit:
            raise memory.TooLargeError(
                f"{why} needs the whole state in memory, about {whole / 1e9:,.1f} GB of "
                f"{limit / 1e9:,.1f}; letkf or eakf with a halfwidth go a "
                "block at a time"
            )
        return not why and (whole > limit or self._is_given or on_a_cluster)

    def blocks(self) -> tuple[int, int]:
        """The most bytes in one, and the threads. The bits depend on the first alone."""
        room = self._limit - self._beside
        block = min(2 ** math.floor(math.log2(max(room, 1) / (2 * self._copies))), _LARGEST_BLOCK)
        if self._limit < (
            least := max(self._before, self._beside + 2 * self._copies * _SMALLEST_BLOCK)
        ):
            raise memory.TooLargeError(
                f"with {self._rows:,} observations of {len(self._spec.members)} members, this "
                f"needs {least / 1e9 + 0.005:.2f} GB of memory, and may have "
                f"{self._limit / 1e9:.2f}; see memory=, or thin the observations"
            )
        return block, min(get_threads(), int(room / (self._copies * block)))
