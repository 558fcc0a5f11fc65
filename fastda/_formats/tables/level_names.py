"""Recognizes a table's level columns, their kind, and the datum that they are counted from.

`depth`, the standard name `height`, and names such as `height_above_ground` or `alt_agl` are
counted from the surface of the sea or the ground. `altitude`, `depth_below_geoid` and
`height_above_mean_sea_level` are counted from the geoid. A column that is only called `height` or
`z` takes the state's own datum. A column `level_datum` overrides these for each observation.
"""

import re

from ..._geometry import units
from ..missing import Attributes
from .columns import bare

# What a length is counted from. The surface is the ground, or that of the sea.
SURFACE, GEOID = "surface", "geoid"
_ABOVE = "(_?above_?(ground|surface|(mean_?)?sea_?level)|_a[gs]l|_a?msl)?"
_NAMES = {
    "depth": "depths?",
    "height": f"(heights?|alt(itude)?){_ABOVE}",
    "pressure": "pres(s|sure)?|plev",
}
_STANDARD = {  # the kind, and the datum
    **dict.fromkeys(["air_pressure", "sea_water_pressure"], ("pressure", "")),
    "sea_water_pressure_due_to_sea_water": ("pressure", ""),
    "depth": ("depth", SURFACE),
    "depth_below_geoid": ("depth", GEOID),
    "height": ("height", SURFACE),
    **dict.fromkeys(
        ["altitude", "height_above_mean_sea_level", "height_above_geopotential_datum"],
        ("height", GEOID),
    ),
    "height_above_reference_ellipsoid": ("height", "ellipsoid"),
    "height_above_sea_floor": ("height", "sea floor"),
}
DATUMS = {datum for _, datum in _STANDARD.values()}
_DATUMS_BY_NAME = {
    "above_?(ground|surface)|_agl|depth": SURFACE,
    "^alt(itude)?($|_)|above_?(mean_?)?sea|_a?m?sl": GEOID,
}


def datum_of(heading: str, stated: Attributes) -> str:
    """A level's datum, or "" if it is not stated, as for a column that is just called height."""
    if known := _STANDARD.get(str(stated.get("standard_name"))):
        return known[1]
    each = _DATUMS_BY_NAME.items()
    return next((datum for names, datum in each if re.search(names, bare(heading))), "")


def unit_of_level(heading: str, stated: Attributes) -> str:
    """A level's declared unit, or else one that ends its heading, as in depth_m."""
    ending = bare(heading).rpartition("_")[2] if "_" in bare(heading) else ""
    known = ending in units.ALIASES and units.kind_of(ending) in ("length", "pressure")
    return stated["units"] or (ending if known else "")


def kind_of_level(heading: str, stated: Attributes) -> str | None:
    """One of "pressure", "depth", "height", "" for the state's own kind, or None for no level."""
    name, unit = bare(heading), unit_of_level(heading, stated)
    name = name.removesuffix(f"_{unit}")
    named = next((kind for kind, usual in _NAMES.items() if re.fullmatch(usual, name)), None)
    way = {"down": "depth", "up": "height"}.get(str(stated.get("positive")).lower())
    declared = way or _STANDARD.get(str(stated.get("standard_name")), [None])[0]
    generic = name == "z" or (name in ("p", "lev", "level") and units.kind_of(unit) == "pressure")
    if not (named or declared or generic or stated.get("axis") == "Z"):
        return None
    return "pressure" if units.kind_of(unit) == "pressure" else declared or named or ""
