"""Date parts and step counters, which restart files keep in variables or attributes."""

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
# These count only as numeric attributes: as text they are often the time of writing.
_NUMBERS_AMONG_ATTRIBUTES = re.compile("time|date|year|month|day|hour|sec")


def is_a_counter(name: Hashable, own: "xarray.Variable", member: str = "") -> bool:
    """Whether a variable is such a counter: one value for each member, never analysed."""
    is_single = own.size == own.sizes.get(member, 1)
    return is_single and bool(_OF_A_DATE.fullmatch(str(name)) or _OF_STEPS.fullmatch(str(name)))


def must_agree(name: Hashable, is_dated: bool) -> bool:
    """Whether members must agree on a counter. Steps may differ if the members have a date."""
    return not (is_dated and _OF_STEPS.fullmatch(str(name)))


def among(attributes: Mapping[str, object]) -> dict[str, object]:
    return {
        name: own
        for name, own in attributes.items()
        if _OF_A_DATE.fullmatch(name)
        or _OF_STEPS.fullmatch(name)
        or (_NUMBERS_AMONG_ATTRIBUTES.fullmatch(name) and np.asarray(own).dtype.kind in "fiu")
    }
