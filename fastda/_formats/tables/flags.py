"""Quality flags: which variables hold them, and which of their values are bad.

A CF flag is found through `ancillary_variables`, or by a name such as `NAME_qc`. The flags of an
observation's position, level and time count too. With no `flag_meanings`, a flag named like Argo's
is on Argo's scale in any netCDF file, and GHRSST's `quality_level` must be 4 or 5. Meanings that do
not tell good from bad are an error. The user's `good_flags` replace all these rules.
"""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..missing import Attributes

ARGO_GOOD = 0, 1, 2, 5, 8  # not checked, good, probably good, changed, estimated
# Argo's and OceanSITES's flags of a row's place and time, which nothing links to those.
_OF_THE_ROW = re.compile("(position|juld|time)_qc", re.IGNORECASE)
_ON_ARGOS_SCALE = re.compile(r"\w+_QC|(?i:(position|juld|time|pres|depth|deph)_qc)")
_ENDINGS = "(qc|flags?|quality|quality_flag|qartod_aggregate|qc_agg)"
_GHRSST, _GHRSST_GOOD = "quality_level", (4, 5)
_GOOD = re.compile(
    r"good|best|acceptable|excellent|pass|nominal|no_qc|not_eval|changed|interpolated|estimated"
)
_BAD = re.compile(
    r"bad|fail|not_good|not_acc|unacc|suspect|invalid|reject|out_of|outside|(?<!de)fault|erroneous"
    r"|doubtful|questionable"
)


def linked(name: str, variables: Mapping[str, Attributes]) -> list[str]:
    """The names of a variable's own flags, found by CF's attributes or by name."""
    listed = [
        own
        for own in str(variables[name].get("ancillary_variables", "")).split()
        if "flag_meanings" in variables.get(own, ())
    ]
    pattern = re.compile(f"{re.escape(name)}_{_ENDINGS}", re.IGNORECASE)
    named = [own for own in variables if pattern.fullmatch(own)]
    return list(dict.fromkeys([*listed, *(own for own in named if not listed or _is_qc(own))]))


def _is_qc(name: str) -> bool:
    return bool(_ON_ARGOS_SCALE.fullmatch(name))


def is_of_the_row(name: str) -> bool:
    return bool(_OF_THE_ROW.fullmatch(name))


def of_a_value(name: str, places: Iterable[str], variables: Mapping[str, Attributes]) -> list[str]:
    """All the flags that apply to a variable: its own, and those of its coordinates `places`."""
    found = [own for one in (name, *places) for own in linked(one, variables)]
    found += [own for own in variables if is_of_the_row(own) or own == _GHRSST]
    return list(dict.fromkeys(found))


def _codes(stated: object) -> list[int]:
    given = re.findall(r"-?\d+", stated) if isinstance(stated, str) else np.ravel(stated).tolist()  # type: ignore[call-overload]
    return [int(own) for own in given]


def is_bad(name: str, flags: Array, stated: Attributes, good: Collection[float] | None) -> Array:
    """Where a flag is bad. By CF 3.5, a meaning holds where the masked flag has its value.

    An observation is bad if a bad meaning holds, or if a mask has good meanings and none holds.
    """
    numbers = np.reshape(pandas.to_numeric(flags.ravel(), errors="coerce"), flags.shape)
    meanings = str(stated.get("flag_meanings", "")).lower().split()
    if good is None and not meanings:
        good = ARGO_GOOD if _is_qc(name) else _GHRSST_GOOD if name == _GHRSST else None
    if good is not None:
        return ~np.isin(numbers, list(good))
    values, masks = (_codes(stated.get(key, ())) for key in ("flag_values", "flag_masks"))
    if meanings and {len(values) or len(masks), len(masks) or len(values)} != {len(meanings)}:
        raise ValueError(
            f"{name} has {len(meanings)} flag_meanings, but {len(values)} flag_values and "
            f"{len(masks)} flag_masks; say which values are good with good_flags"
        )
    is_known, bits = ~np.isnan(numbers), np.nan_to_num(numbers).astype(np.int64)
    bad, wanted = np.zeros(flags.shape, bool), dict[int, Array]()
    for meaning, value, mask in zip(meanings, values or masks, masks or [-1] * len(values)):
        holds = is_known & (bits & mask == value if values else bits & mask != 0)
        if _BAD.search(meaning):
            bad |= holds
        elif values and _GOOD.search(meaning):
            wanted[mask] = holds | wanted.get(mask, False)
    if not masks and not wanted:
        if name == _GHRSST:
            return ~np.isin(numbers, _GHRSST_GOOD)
        raise ValueError(
            f"the file does not say which values of {name} are good; list them with good_flags"
        )
    for holds in wanted.values():
        bad |= ~holds
    return bad


def named(bad: Mapping[str, Array]) -> Array:
    """For each row, the names of the flags that are bad there, as one text."""
    codes = np.asarray(sum(own.astype(np.int64) << n for n, own in enumerate(bad.values())))
    places, distinct = pandas.factorize(codes.ravel())
    each = [", ".join(name for n, name in enumerate(bad) if code >> n & 1) for code in distinct]
    return np.array(each, object)[places].reshape(codes.shape)
