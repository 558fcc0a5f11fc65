"""Height correction of surface stations, from their elevation to the model's orography."""

import re
from collections.abc import Callable

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._ensemble import model_facts
from ..._ensemble.layout import option
from ..._ensemble.spec import StateSpec
from ..._ensemble.variables import Variable
from ..._ensemble.vertical.level_formulas import surface_in
from ..._formats.tables.columns import bare
from ..._geometry import units
from ..table import ObsTable
from .quantities import Change

HEADINGS = "elevation", "elev", "station_elevation", "station_height", "station_altitude"
# The standard atmosphere.
_LAPSE_RATE, _AT_SEA_LEVEL, _GRAVITY, _GAS = 6.5, 288.15, 9.80665, 287.053


def headings_in(table: ObsTable) -> list[str]:
    return [own for columns in table.parts for own in columns.stated if bare(own) in HEADINGS]


def _elevations(table: ObsTable) -> Array:
    """Return the stations' elevations in metres, for the whole table."""
    each = []
    for columns in table.parts:
        each.append(np.full(len(columns.flagged), np.nan))
        for heading in [own for own in columns.stated if bare(own) in HEADINGS][:1]:
            unit, what = columns.stated[heading]["units"], f"{columns.path}: {heading}"
            each[-1] = columns.numbers(heading) * units.conversion(unit, "m", what, "a height")[0]
    heights = np.concatenate(each)
    for height in heights[(heights < -450) | (heights > 9000)][:1]:
        raise ValueError(
            f"no station is at an elevation of {height:g} m; leave that cell empty if it is unknown"
        )
    return heights


def _quantity(own: Variable) -> str | None:
    for name, (standard, usual) in model_facts.AT_THE_SURFACE.items():
        if own.standard_name == standard or (
            not own.standard_name and re.fullmatch(usual, own.name, re.IGNORECASE)
        ):
            return name
    return None


def ground_of(spec: StateSpec, table: ObsTable) -> xarray.Variable | None:
    """Return the orography in metres, or None if it or the stations' elevations are unknown."""
    layout, dataset = spec.layout, spec.roles.dataset
    asked = [name for name in ("ground", "max_height_difference") if getattr(layout, name)]
    asked += ["lapse_rate"] * (layout.lapse_rate is not None)
    if not headings_in(table):
        for name in asked[:1]:
            raise ValueError(f"{option(name)} needs the stations' heights, in a column 'elevation'")
        return None
    names = [layout.ground] if layout.ground else surface_in(dataset, under_water=False)
    if not (names and names[0] in dataset.variables):
        for name in asked[:1]:
            raise ValueError(
                f"{option(name)} needs the model's orography, and the state has no "
                f"{layout.ground or 'surface_altitude'}; see {option('ground')} and "
                f"{option('grid')}"
            )
        return None
    own = dataset.variables[names[0]]
    unit = str(own.attrs.get("units", ""))
    is_geopotential = re.fullmatch(r"m(\*\*|\^)?2 ?(s(\*\*|\^)?-2|/s(\*\*|\^)?2)", unit)
    return (
        own / _GRAVITY
        if is_geopotential
        else own * units.conversion(unit, "m", names[0], "a height")[0]
    )


def above_the_ground(
    ground: xarray.Variable,
    own: Variable,
    table: ObsTable,
    rows: Array,
    positions: Array,
    wet: Callable[[], Array],
) -> tuple[Array, Array] | None:
    """The stations' heights and the ground's there, with NaN where either is not known."""
    assert own.site
    if not set(own.site.dimensions) <= set(ground.dims):
        if _quantity(own):
            raise ValueError(
                f"the orography is not on the grid of {own.name}; see {option('ground')}"
            )
        return None
    ground = ground.isel({d: 0 for d in ground.dims if d not in own.site.dimensions})
    placed, heights = np.isfinite(positions).all(axis=1), np.full(len(rows), np.nan)
    if across := own.site.stencil(positions[placed], wet):
        corners = ground.transpose(*own.site.dimensions).values.ravel()[across.corners]
        weights = across.weights * np.isfinite(corners)
        with np.errstate(invalid="ignore"):
            heights[placed] = (weights * np.nan_to_num(corners)).sum(axis=1) / weights.sum(axis=1)
    return table.kept(_elevations)[table.rows][rows], heights


def change(own: Variable, station: Array, ground: Array, lapse_rate: float | None) -> Change | None:
    """Return the correction of a temperature or a pressure, and None for other quantities."""
    rise, quantity = np.nan_to_num(station - ground), _quantity(own)
    if quantity == "temperature":
        rate = _LAPSE_RATE if lapse_rate is None else lapse_rate
        size = units.conversion("K", own.unit, "a lapse rate", own.name)[0]
        return Change(
            1.0, rate / 1e3 * size * rise, 1.0, "", [f"to the model's ground at {rate:g} K/km"]
        )
    if quantity == "pressure":
        slope = _LAPSE_RATE / 1e3
        warmer = 1 + slope * rise / (_AT_SEA_LEVEL - slope * np.nan_to_num(station))
        factor = warmer ** (_GRAVITY / _GAS / slope)
        return Change(factor, 0.0, factor, "", ["to the model's ground in the standard atmosphere"])
    return None
