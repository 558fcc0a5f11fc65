"""Observations whose levels are measured from another vertical datum than the state's."""

from typing import NamedTuple

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.layout import option
from ..._ensemble.vertical.levels import Vertical
from ..._errors import warn
from ..._formats.tables.level_names import GEOID, SURFACE
from ..._geometry import units

# A level with no bounds stands for so many metres either way, or for this share of its value.
_NEAR_METRES, _NEAR_SHARE = 10.0, 0.05


class Heights(NamedTuple):
    """Levels along a vertical coordinate: each is its value + its lift × the surface altitude."""

    values: Array  # NaN for the level next to the surface
    lifts: Array


def _metre(vertical: Vertical) -> float:
    """Return one metre in the coordinate's unit."""
    unit = units.unit(vertical.unit)
    return 1 / unit.size if unit and unit.kind == "length" else 1.0


# Between the surface and the geoid, an observation is moved by each member's own sea surface or by
# the ground. Any other difference of datums is an error.
def heights(values: Array, datums: Array, vertical: Vertical) -> Heights:
    lifts = np.zeros(len(values))
    for datum in pandas.unique(datums[~np.isnan(values)]) if vertical.datum else ():
        if datum in ("", vertical.datum):
            continue
        is_known = {datum, vertical.datum} == {SURFACE, GEOID}
        if is_known and vertical.surface:
            way = (1 if datum == SURFACE else -1) * (-1 if vertical.kind == "depth" else 1)
            lifts[(datums == datum) & ~np.isnan(values)] = way * _metre(vertical)
        elif not (is_known and vertical.under_water):  # a sea with no tide is at the geoid
            remedy = (
                "give the orography as a variable with the standard name surface_altitude, as "
                "with "
                f"{option('grid')}"
                if is_known
                else "convert the observations' levels"
            )
            raise ValueError(
                f"the observations' levels are counted from the {datum}, but {vertical} from the "
                f"{vertical.datum}; {remedy}"
            )
    return Heights(values, lifts)


def near_the_only_level(values: Array, datums: Array, vertical: Vertical) -> Array:
    """Whether each observation is near a variable's single level, or within that level's bounds.

    One with no level counts as near. So does a station's altitude if the level is a height above
    the ground, since the two cannot be compared.
    """
    level = float(np.nanmean(vertical.values))
    is_length = vertical.kind in ("depth", "height", "length")
    reach = max(_NEAR_SHARE * abs(level), _NEAR_METRES * _metre(vertical) * is_length)
    low, high = vertical.bounds or (
        np.nanmin(vertical.values) - reach,
        np.nanmax(vertical.values) + reach,
    )
    slack = 1e-6 * max(abs(low), abs(high))
    near = ~((values < low - slack) | (values > high + slack))
    if vertical.kind == "height" and not vertical.under_water:
        if vertical.datum:
            near |= (datums != "") & (datums != vertical.datum)
        unsure = ~near & (datums == "") & (not vertical.dimension) & (vertical.datum != GEOID)
        if unsure.any():
            warn(
                f"{unsure.sum()} observations are far from {vertical}, the only level, so their "
                "heights are taken for those of stations above sea level; to be explicit, name the "
                "column altitude or height_above_ground",
                about="the heights of stations",
            )
        near |= unsure
    return near
