"""Variables with no spread are not analysed unless an option or the table names them.

Terrain and other constants are thus copied unchanged, while a snow field that is zero in every
member can still be observed.
"""

from collections.abc import Collection, Iterable, Mapping

import xarray

from .._analysis.config import FilterConfig


def asked_for(config: FilterConfig, kinds: Iterable[str]) -> set[str]:
    """The case-folded variable names in a filter's options and in a table's `kinds`."""
    options = [
        own for own in (config.given_bounds, config.given_halfwidth) if isinstance(own, Mapping)
    ]
    updates = config.updates or {}
    each = kinds, *options, updates, *updates.values()
    return {name.casefold() for names in each for name in names}


def wanted(config: FilterConfig, kinds: Iterable[str], columns: Collection[str]) -> set[str] | None:
    """`asked_for`; or None, for all variables, if they are referred to by number or by index."""
    names = asked_for(config, kinds)
    counted = any(name.removesuffix(".0").isdecimal() for name in names) or "index" in columns
    return None if counted else names


def largest(spare: Mapping[str, xarray.Variable]) -> list[str]:
    """The variables with the most dimensions: the default state if all members are identical."""
    most = max(own.ndim for own in spare.values())
    return [name for name, own in spare.items() if own.ndim == most]


def with_asked(
    dataset: xarray.Dataset, spare: Mapping[str, xarray.Variable], names: Iterable[str]
) -> xarray.Dataset:
    """The Dataset with those `spare` variables that `names` lists.

    Spare variables are identical in all member files, and so have no member dimension until then.
    """
    folded = {name.casefold() for name in names}
    added = {name: own for name, own in spare.items() if name.casefold() in folded}
    return dataset.assign(added) if added else dataset
