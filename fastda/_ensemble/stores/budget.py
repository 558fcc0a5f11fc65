"""Decides whether files are analysed in memory or in blocks, and sizes the blocks."""

import math
from typing import NamedTuple

from ..._system import memory
from ..._system.log import log
from ..._system.threads import get_threads
from ..spec import StateSpec
from ..variables import with_static
from .base import Need

# Measured, in bytes: the process at its start; a column; an observation, less its members' values;
# and what an observation takes in addition until the blocks are analysed.
_AT_REST, _EACH_COLUMN, _EACH_ROW, _AT_FIRST = 400e6, 100, 480, 280
_LARGEST_BLOCK, _SMALLEST_BLOCK, _COPIES = 2**26, 2**21, 3  # a thread holds so many of its block
# With adaptive inflation: five copies of seven doubles for a value, and more per observation.
_EACH_LEARNT, _EACH_ROW_POOLED = 280, 250
_EACH_ROW_SCREENED = 900  # its neighbours, and what is learnt of its station
_EACH_LEVEL = 120  # with a vertical half-width, each value has its place in the search


class Resources(NamedTuple):
    memory: str | int | None = None
    scheduler: str | None = None
    progress: bool = False


def limit(given: str | int | None) -> float:
    if given is None:
        return 0.8 * memory.available() + _AT_REST
    from dask.utils import parse_bytes

    try:
        return parse_bytes(given)
    except ValueError:
        raise ValueError(f"memory must be a size such as 4GB, got {given!r}") from None


def has_room_for(size: float, given: str | int | None) -> bool:
    """Whether `size` more bytes fit within the user's limit, or else in free memory."""
    return _AT_REST + size <= limit(given)


def spelt(size: float) -> str:
    """A size in GB, rounded up so that it can be given as a limit."""
    return f"{math.ceil(size / 1e7) / 100:,.2f} GB"


def with_the_process(size: float) -> str:
    """The least memory limit, as text, under which `size` more bytes fit."""
    return spelt(_AT_REST + size)


def of_the_files(spec: StateSpec) -> int:
    """The bytes of the state as it is stored, with any static members."""
    each = with_static(spec.variables)
    return sum(math.prod(own.sizes.values()) * own.dtype.itemsize for own in each)


def _observed(spec: StateSpec) -> int:
    return 8 * (len(spec.members) + 3 * (spec.static.count if spec.static else 0))


def beside_the_state(need: Need) -> float:
    """The bytes of the process, the grid and the observations, until the blocks are analysed."""
    columns = sum(site.count for site in {own.site for own in need.spec.variables} if site)
    each_row = _EACH_ROW + _AT_FIRST + 2 * _observed(need.spec)
    each_row += _EACH_ROW_SCREENED * need.spec.rules.config.screens
    return _AT_REST + _EACH_COLUMN * columns + need.rows * each_row


class Budget:
    """`given` is the user's limit, and `held` the bytes of a state that is in memory already."""

    def __init__(self, need: Need, given: str | int | None, held: int) -> None:
        spec, self._need, self._limit = need.spec, need, limit(given)
        size, observed = of_the_files(spec), _observed(spec)
        self._before = held + beside_the_state(need)
        whole = _COPIES * size
        if spec.rules.splits_levels:
            each = (own.layers * own.site.count for own in spec.variables if own.site)
            whole += _EACH_LEVEL * sum(each)
        if spec.rules.config.adaptation:
            values = sum(own.layers * own.site.count for own in spec.variables if own.site)
            # The first pass also keeps the members' values at the corners that are observed.
            whole += _EACH_LEARNT * values + min(size, 8 * observed * need.rows)
            self._before += need.rows * (_EACH_ROW_POOLED + observed)
        self._beside = self._before - need.rows * (_AT_FIRST + observed)
        self._whole, self._copies = self._before + whole, whole / max(size, 1)
        self._is_given = given is not None

    @property
    def holds_the_state(self) -> bool:
        return self._whole <= self._limit

    def needs_blocks(self, on_a_cluster: bool) -> bool:
        why = self._need.whole
        if why and on_a_cluster:
            raise ValueError(
                f"{why} needs the whole state in one place, so it cannot use scheduler="
            )
        if why and (least := self._before + _COPIES * of_the_files(self._need.spec)) > self._limit:
            raise memory.TooLargeError(
                f"{why} needs the whole state in memory: at least {spelt(least)}, but "
                f"{spelt(self._limit)} is available; letkf or eakf with a halfwidth can analyse "
                "it one block at a time"
            )
        in_blocks = not why and (not self.holds_the_state or self._is_given or on_a_cluster)
        if not (why or in_blocks):
            log.info("the members' files are read into memory: up to %s", spelt(self._whole))
        return in_blocks

    def blocks(self) -> tuple[int, int]:
        """The most bytes in a block, and the number of threads.

        Only the first affects round-off.
        """
        least = max(self._before, self._beside + 2 * self._copies * _SMALLEST_BLOCK)
        if self._limit < least and not self._need.is_a_survey:
            raise memory.TooLargeError(
                f"with {self._need.rows:,} observations of {len(self._need.spec.members)} "
                f"members, this needs {spelt(least)} of memory, but the limit is "
                f"{spelt(self._limit)}; see memory=, or thin the observations"
            )
        room = max(self._limit, least) - self._beside
        block = min(2 ** math.floor(math.log2(room / (2 * self._copies))), _LARGEST_BLOCK)
        return block, min(get_threads(), int(room / (self._copies * block)))
