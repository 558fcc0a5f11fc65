"""A table's levels, in the terms of a state's vertical coordinate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.vertical.levels import Vertical
from ..._formats.tables.columns import DATUM, Columns, bare
from ..._formats.tables.level_names import DATUMS, SURFACE, datum_of, kind_of_level, unit_of_level
from ..._geometry import units
from ..._geometry.sea_pressure import depth_of


class LevelColumn(NamedTuple):
    heading: str
    kind: str  # as `kind_of_level` gives it
    unit: str
    way: str  # its attribute `positive`
    datum: str

    def __str__(self) -> str:
        return f"{self.heading!r} ({self.kind or 'level'}{self.unit and f' in {self.unit}'})"


def level_columns(columns: Columns, vertical: Vertical) -> Iterator[LevelColumn]:
    for heading, stated in columns.stated.items():
        kind = kind_of_level(heading, stated)
        if kind is not None or bare(heading) == vertical.name.lower():
            unit, way = unit_of_level(heading, stated), str(stated.get("positive", "")).lower()
            is_its_own = bare(heading) == vertical.name.lower() and "standard_name" not in stated
            datum = "" if is_its_own else datum_of(heading, stated)
            yield LevelColumn(heading, kind or "", unit, way, datum)


# A column named as the coordinate, or z, is in the coordinate's own terms and fits any kind. Depths
# and heights fit each other. A pressure fits a pressure; in decibars it also fits the sea's depth.
def _rank(column: LevelColumn, vertical: Vertical) -> int | None:
    """Rank how well a column fits the coordinate: 0 is best, and None is no fit."""
    if bare(column.heading) == vertical.name.lower():
        return 0
    if column.kind in ("", vertical.kind) or bare(column.heading) == "z":
        return 1
    if column.kind != "pressure" and vertical.kind in ("depth", "height", "length"):
        return 2
    return 3 if _is_sea_pressure(column, vertical) else None


def _is_sea_pressure(column: LevelColumn, vertical: Vertical) -> bool:
    return units.unit(column.unit) == units.unit("dbar") and vertical.under_water


def _converted(columns: Columns, column: LevelColumn, vertical: Vertical) -> Array:
    values, what = columns.numbers(column.heading), f"{columns.path}: {column.heading}"
    unit, kind = column.unit, column.kind
    if unit == units.GRID_POINTS:
        mean = np.nanmean(vertical.values, axis=1)
        return np.interp(values, np.arange(len(mean)), mean, np.nan, np.nan)
    if _is_sea_pressure(column, vertical):
        values, unit, kind = depth_of(values, columns.data.get("lat", np.array(45))), "m", "depth"
    if not (vertical.in_metres_by_name and units.unit(unit) == units.unit("m")):
        values = values * units.of_a_position(unit, vertical.unit, what, vertical.name)
    if vertical.kind in ("pressure", "other"):
        ways = {column.way, vertical.way}
        opposed = vertical.kind == "other" and ways == {"up", "down"}
        if opposed:
            raise ValueError(f"{what} is positive {column.way}, but {vertical.name} {vertical.way}")
        return values
    below = np.nanmax(vertical.values) <= 0
    if vertical.kind == "length":  # which way is not said, so its values must tell
        return -values if kind == "depth" and below else values
    if _rank(column, vertical) == 0 and not column.way:
        return -values if kind == "depth" and below and (values > 0).any() else values
    return values if kind in ("", vertical.kind) else -values


class Levels(NamedTuple):
    """Each observation's level, or NaN; and its datum, or "" for that of the coordinate."""

    values: Array
    datums: Array
    headings: list[str]  # of the columns that were used


def stated_datums(columns: Columns) -> Array:
    found = columns.each_row(DATUM)
    for unknown in sorted(set(found if found.strides[0] else ()) - DATUMS):
        known = ", ".join(sorted(DATUMS - {""}))
        raise ValueError(f"{columns.path}: {DATUM} is {unknown!r}, and must be one of {known}")
    return found


def _datums(columns: Columns, column: LevelColumn, vertical: Vertical) -> Array | str:
    if column.kind == "pressure":
        return SURFACE if _is_sea_pressure(column, vertical) else ""
    stated = stated_datums(columns)
    return np.where(stated == "", column.datum, stated) if stated.strides[0] else column.datum


def levels_along(columns: Columns, vertical: Vertical, stated_only: bool = False) -> Levels | None:
    """Take each level from the best column. `stated_only` skips columns of no clear kind."""
    each = (own for own in level_columns(columns, vertical) if own.kind or not stated_only)
    ranked = [(rank, own) for own in each if (rank := _rank(own, vertical)) is not None]
    found, best = None, -1
    for rank, own in sorted(ranked, key=lambda pair: pair[0]):
        if found and rank != best and not np.isnan(found.values).any():
            break
        values, datums = _converted(columns, own, vertical), _datums(columns, own, vertical)
        datums = np.broadcast_to(np.array(datums, object), len(values))
        if not found:
            found, best = Levels(values, datums, [own.heading]), rank
            continue
        if rank == best and (abs(values - found.values) > 1e-3 * abs(found.values)).any():
            raise ValueError(
                f"{columns.path}: {found.headings[-1]!r} and {own.heading!r} could each be the "
                f"level; call the one that is {vertical.name!r}, or drop the other"
            )
        if rank == best or (np.isnan(found.values) & ~np.isnan(values)).any():
            lacks, best = np.isnan(found.values), rank
            merged = np.where(lacks, values, found.values), np.where(lacks, datums, found.datums)
            found = Levels(*merged, [*found.headings, own.heading])
    return found
