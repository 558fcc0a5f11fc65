"""Stations' keys, which are the same in every table, and the choice of withheld stations."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

Withhold: TypeAlias = float | Sequence[str]  # a share of the stations, or types
_BITS = 53  # of a key, so that a double holds it


def _mixed(keys: Array) -> Array:
    """The finalizer of SplitMix64."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def keys_of_names(names: Iterable[str]) -> Array:
    each = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(each), "<u8") >> np.uint64(64 - _BITS)


def keys_of_places(variables: Array, places: Iterable[Array]) -> Array:
    """Hash variables' keys with positions, rounded so that round-off makes no new station."""
    keys = variables
    for along in places:
        rounded = np.where(np.isnan(along), np.inf, np.round(along, 4) + 0.0)
        keys = _mixed(keys ^ rounded.astype(float).view(np.uint64))
    return _mixed(keys) >> np.uint64(64 - _BITS)


def are_withheld(keys: Array, share: float, seed: int) -> Array:
    """Draw each station independently, so that the rest of the table does not affect it."""
    return _mixed(keys ^ keys_of_names([str(seed)])) < np.uint64(share * 2.0**64)


def fixed_seed(seed: object) -> int:
    """Return the seed if it is an integer, and 0 for None or a Generator."""
    return int(seed) if isinstance(seed, int | np.integer) else 0


def none_drawn(share: float) -> str:
    return f"withhold={share:g} has drawn no station; give a larger share, or another seed"


def are_of_types(types: Sequence[str], wanted: Sequence[str]) -> Array:
    return np.isin([own.casefold() for own in types], [own.casefold() for own in wanted])


def refuse_unknown(wanted: Sequence[str], types: Sequence[str], others: Iterable[str] = ()) -> None:
    for name in np.array(wanted)[~are_of_types(wanted, [*types, *others])][:1].tolist():
        raise ValueError(
            f"withhold names {name!r}, but the observations' types are {', '.join(types[:20])}; "
            "see Layout(obs_type=...)"
        )
