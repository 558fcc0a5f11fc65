"""The other places where models keep their time: parts of a date, and counts of steps."""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray

# As variables or as a file's attributes: NEMO, CESM, CICE, POP, MPAS, ROMS, WRF, MITgcm.
_OF_A_DATE = re.compile(
    r"ndastp|adatrj|ntime|datesec|[nm][ds]cur|mc(date|sec)|timemgr_rst_curr_(ymd|tod)"
    r"|[im](year|month|day|hour|minute|sec(ond)?)|nyr|elapsed_days|daysSinceStartOfSim"
    r"|(current|model|valid|restart)_(date|time)|time_coverage_(start|end)"
)
_OF_STEPS = re.compile(r"kt|istep[01]?|nsteph?|nsteps_total|itimestep|iter|timemgr_rst_nstep")
# As text these are often the time of writing, and as variables they are known otherwise.
_NUMBERS_AMONG_ATTRIBUTES = re.compile("time|date|year|month|day|hour|sec")


def is_a_counter(name: Hashable, own: "xarray.Variable", member: str = "") -> bool:
    """One value for each member, which no analysis may change."""
    is_single = own.size == own.sizes.get(member, 1)
    return is_single and bool(_OF_A_DATE.fullmatch(str(name)) or _OF_STEPS.fullmatch(str(name)))


def must_agree(name: Hashable, is_dated: bool) -> bool:
    """Members with a date in common may have come there in steps of their own."""
    return not (is_dated and _OF_STEPS.fullmatch(str(name)))


def among(attributes: Mapping[str, object]) -> dict[str, object]:
    return {
        name: own
        for name, own in attributes.items()
        if _OF_A_DATE.fullmatch(name)
        or _OF_STEPS.fullmatch(name)
        or (_NUMBERS_AMONG_ATTRIBUTES.fullmatch(name) and np.asarray(own).dtype.kind in "fiu")
    }
