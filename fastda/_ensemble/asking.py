"""Variables with no spread are not analysed unless an option or the table names them.

So terrain passes through, and a day without snow is like any other.
"""

from collections.abc import Collection, Iterable, Mapping

import xarray

from .._analysis.config import FilterConfig


def asked_for(config: FilterConfig, kinds: Iterable[str]) -> set[str]:
    """The names in a filter's options and in a table, without their case."""
    options = [
        own for own in (config.given_bounds, config.given_halfwidth) if isinstance(own, Mapping)
    ]
    updates = config.updates or {}
    each = kinds, *options, updates, *updates.values()
    return {name.casefold() for names in each for name in names}


def wanted(config: FilterConfig, kinds: Iterable[str], columns: Collection[str]) -> set[str] | None:
    """None for all, where variables are known by their numbers."""
    names = asked_for(config, kinds)
    counted = any(name.removesuffix(".0").isdecimal() for name in names) or "index" in columns
    return None if counted else names


def largest(spare: Mapping[str, xarray.Variable]) -> list[str]:
    """The state of members that are all the same, if nothing names it."""
    most = max(own.ndim for own in spare.values())
    return [name for name, own in spare.items() if own.ndim == most]


def with_asked(
    dataset: xarray.Dataset, spare: Mapping[str, xarray.Variable], names: Iterable[str]
) -> xarray.Dataset:
    """Member files give those that they have alike no member dimension, until they are named."""
    folded = {name.casefold() for name in names}
    added = {name: own for name, own in spare.items() if name.casefold() in folded}
    return dataset.assign(added) if added else dataset
