"""Which headings and attributes tell of a level, and of what kind."""

import re

from ..._geometry import units
from ..missing import Attributes
from .columns import bare

_NAMES = {"depth": "depths?", "height": "heights?|alt(itude)?", "pressure": "pres(s|sure)?|plev"}
_STANDARD = dict.fromkeys(["air_pressure", "sea_water_pressure"], "pressure")
_STANDARD |= {"depth": "depth", "height": "height", "altitude": "height"}


def unit_of_level(heading: str, stated: Attributes) -> str:
    """It may also end the heading, as in depth_m."""
    ending = bare(heading).rpartition("_")[2] if "_" in bare(heading) else ""
    known = ending in units.ALIASES and units.kind_of(ending) in ("length", "pressure")
    return stated["units"] or (ending if known else "")


def kind_of_level(heading: str, stated: Attributes) -> str | None:
    """ "pressure", "depth", "height", or "" for the coordinate's own kind. None for no level."""
    name, unit = bare(heading), unit_of_level(heading, stated)
    name = name.removesuffix(f"_{unit}")
    named = next((kind for kind, usual in _NAMES.items() if re.fullmatch(usual, name)), None)
    way = {"down": "depth", "up": "height"}.get(str(stated.get("positive")).lower())
    declared = way or _STANDARD.get(str(stated.get("standard_name")))
    generic = name == "z" or (name in ("p", "lev", "level") and units.kind_of(unit) == "pressure")
    if not (named or declared or generic or stated.get("axis") == "Z"):
        return None
    return "pressure" if units.kind_of(unit) == "pressure" else declared or named or ""
