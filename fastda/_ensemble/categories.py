"""Categorical variables and flags, whose numbers are labels and so cannot be analysed.

They are recognized by CF's flag attributes, by standard or long names such as `soil_type`, and by
their usual names in restart files.
"""

import re

import xarray

from . import model_facts

_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings"}
_STANDARD_NAMES = re.compile(
    r"(.*[ _])?(type|classification|category|flag|binary_mask)|land_cover(_lccs)?|region"
    r"|(.* )?number_of_observations|model_level_number_at_\w+"
)
_LONG_NAMES = re.compile(
    r"(?i)\b(soil|vegetation|land.?(use|cover)|surface|slope|precipitation|cloud) "
    r"(type|category|class)$|\b(flag|counter)$"
)


def is_a_category(name: str, own: xarray.Variable) -> bool:
    """Whether the variable holds categories or flags."""
    return bool(
        _ATTRIBUTES & own.attrs.keys()
        or _STANDARD_NAMES.fullmatch(str(own.attrs.get("standard_name", "")))
        or _LONG_NAMES.search(str(own.attrs.get("long_name", "")).strip())
        or re.fullmatch(model_facts.CATEGORIES, name)
    )
