"""A bounded cache of objects that own buffers: FFT plans, workspaces and neighbour lists."""

from collections.abc import Hashable
from threading import get_ident
from typing import Any

MOST_ENTRIES = 32
MOST_BYTES = 512 << 20

# Oldest first. Every access is one atomic dict operation, so there is no lock for a fork to catch.
# Each value is (object, size, key): `list(values())` is atomic, but `copy()` is not, since it
# compares keys of equal hash in Python.
_idle: dict[Hashable, tuple[object, int, Hashable]] = {}


def take(key: Hashable) -> Any:
    """Remove and return this thread's object, or None. Nobody else has it until `keep`."""
    entry = _idle.pop((get_ident(), key), None)
    return entry and entry[0]


def keep(key: Hashable, item: object, size: int) -> None:
    """Offer an object of about `size` bytes for reuse. One that failed is simply not offered."""
    place: Hashable = get_ident(), key
    _idle[place] = item, size, place
    if len(_idle) > MOST_ENTRIES or size > MOST_BYTES // MOST_ENTRIES:
        held = 0
        for age, (_, weight, place) in enumerate(reversed(list(_idle.values()))):
            if age < MOST_ENTRIES and held + weight <= MOST_BYTES:
                held += weight
            else:
                _idle.pop(place, None)
