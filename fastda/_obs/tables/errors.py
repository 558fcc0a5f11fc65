"""The observations' errors, from their table and from the user."""

from collections.abc import Mapping

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._errors import warn
from ..._formats.missing import with_codes
from ..._formats.tables.columns import INSTRUMENT, Columns
from ..._geometry import units
from .reading import ByKind, Reading


def _kinds(columns: Columns, name: str) -> Array:
    if columns.kinds is None:
        raise ValueError(
            f"{name} is given by variable, but {columns.path} has no names in a column 'variable'"
        )
    return columns.kinds


def _for_each_row(columns: Columns, name: str, given: ByKind, reading: Reading) -> Array | float:
    """Expand an option to the rows, with NaN for variables it omits. `rename` applies to it."""
    if not isinstance(given, Mapping):
        return _checks.positive(name, given)
    kinds, found = _kinds(columns, name), np.full(len(columns.data["value"]), np.nan)
    for kind, number in given.items():
        own = (reading.rename or {}).get(kind, kind).casefold()
        found[np.isin(kinds, [one for one in set(kinds) if one.casefold() == own])] = (
            _checks.positive(name, number)
        )
    return found


def warn_of_other_kinds(each: list[Columns], reading: Reading) -> None:
    for name, given in (("std", reading.std), ("std_factor", reading.std_factor)):
        if isinstance(given, Mapping):
            known = {kind.casefold() for columns in each for kind in set(_kinds(columns, name))}
            lacking = [
                own for own in given if (reading.rename or {}).get(own, own).casefold() not in known
            ]
            if lacking:
                warn(f"{name} names {', '.join(map(repr, lacking))}, which the table lacks")


def _of_the_table(columns: Columns, reading: Reading) -> Array:
    declared = columns.units
    if "std" not in columns.data:
        declared["std"] = declared["value"]
        return np.full(len(columns.data["value"]), np.nan)
    errors = with_codes(columns.data["std"], reading.codes)
    if units.is_declared(declared["std"]) and units.is_declared(declared["value"]):
        what = f"{columns.path}: value", "std"
        errors = errors / units.conversion(declared["value"], declared["std"], *what)[0]
        declared["std"] = declared["value"]
    return errors


def _guess(errors: Array, kinds: Array | None) -> None:
    """Fill in each missing error with its variable's median error, or else with 1."""
    lacking = np.isnan(errors)
    for rows in [lacking | True] if kinds is None else (kinds == own for own in {*kinds[lacking]}):
        stated = errors[rows & ~lacking]
        errors[rows & lacking] = np.median(stated) if len(stated) else 1


def checked_errors(columns: Columns, needed: Array, reading: Reading) -> Array:
    """Return errors in the values' unit. A single `std` fills gaps; one by variable replaces."""
    errors, given = _of_the_table(columns, reading), reading.std
    own = np.nan if given is None else _for_each_row(columns, "std", given, reading)
    most = columns.note(INSTRUMENT)
    too_small = most > 0 and not (errors > most).any()  # unless the user has set them since
    is_told = not (reading.optional or reading.guesses_errors)
    if too_small and is_told and (needed & np.isnan(own) & ~np.isnan(errors)).any():
        warn(
            f"the errors in {columns.path} are only the instrument's, and leave out the "
            "representativeness error; give each variable its total error, with a column std or "
            "with obs_std"
        )
    replaced = np.isnan(errors) | (~np.isnan(own) & (too_small or isinstance(given, Mapping)))
    errors = np.where(replaced, own, errors)
    if reading.std_factor is not None:
        errors *= np.nan_to_num(
            _for_each_row(columns, "std_factor", reading.std_factor, reading), nan=1
        )
    if reading.optional:
        return errors
    if reading.guesses_errors:
        _guess(errors, columns.kinds)
    elif "std" not in columns.data and given is None:
        raise ValueError(f"{columns.path} has no 'std' column: add one, or give one error for all")
    if columns.kinds is not None and (isinstance(given, Mapping) or columns.note("product")):
        for kind in columns.kinds[needed & np.isnan(errors)][:1]:
            raise ValueError(
                f"{columns.path} has no std for some {kind}; give one, as with "
                f"obs_std={{{kind!r}: 0.5}}"
            )
    columns.refuse(needed & ~((errors > 0) & (errors < np.inf)), "std", "is not a positive number")
    return errors
