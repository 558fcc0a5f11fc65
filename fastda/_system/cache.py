"""A bounded cache of objects that own buffers: FFT plans, workspaces and neighbour lists."""

from collections.abc import Hashable
from threading import get_ident
from typing import Any

MOST_ENTRIES = 32
MOST_BYTES = 512 << 20

# Oldest first. Every access is one atomic dict operation, so there is no lock for a fork to catch.
_idle: dict[tuple[int, Hashable], tuple[object, int]] = {}


def take(key: Hashable) -> Any:
    """Remove and return this thread's object, or None. Nobody else has it until `keep`."""
    entry = _idle.pop((get_ident(), key), None)
    return entry and entry[0]


def keep(key: Hashable, item: object, size: int) -> None:
    """Offer an object of about `size` bytes for reuse. One that failed is simply not offered."""
    _idle[get_ident(), key] = item, size
    if len(_idle) > MOST_ENTRIES or size > MOST_BYTES // MOST_ENTRIES:
        held = 0
        for age, (place, (_, weight)) in enumerate(reversed(_idle.copy().items())):
            if age < MOST_ENTRIES and held + weight <= MOST_BYTES:
                held += weight
            else:
                _idle.pop(place, None)
