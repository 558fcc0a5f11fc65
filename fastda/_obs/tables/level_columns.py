"""A table's levels, in the terms of a state's vertical coordinate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.vertical.levels import Vertical
from ..._formats.tables.columns import Columns, bare
from ..._formats.tables.level_names import kind_of_level, unit_of_level
from ..._geometry import units
from ..._geometry.sea_pressure import depth_of


class LevelColumn(NamedTuple):
    heading: str
    kind: str  # as `kind_of_level` gives it
    unit: str
    way: str  # its attribute `positive`

    def __str__(self) -> str:
        return f"{self.heading!r} ({self.kind or 'level'}{self.unit and f' in {self.unit}'})"


def level_columns(columns: Columns, vertical: Vertical) -> Iterator[LevelColumn]:
    for heading, stated in columns.stated.items():
        kind = kind_of_level(heading, stated)
        if kind is not None or bare(heading) == vertical.name.lower():
            unit, way = unit_of_level(heading, stated), str(stated.get("positive", "")).lower()
            yield LevelColumn(heading, kind or "", unit, way)


def _rank(column: LevelColumn, vertical: Vertical) -> int | None:
    """The lower the better it fits; None if it is of another kind."""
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


def levels_along(columns: Columns, vertical: Vertical) -> tuple[Array | None, list[str]]:
    """From the column that fits best in each row; and the headings of those that were used."""
    ranked = [(_rank(own, vertical), own) for own in level_columns(columns, vertical)]
    found, used, best = None, list[str](), -1
    for rank, own in sorted(
        (pair for pair in ranked if pair[0] is not None), key=lambda p: p[0] or 0
    ):
        if found is not None and rank != best and not np.isnan(found).any():
            break
        values = _converted(columns, own, vertical)
        if found is not None and rank == best and (abs(values - found) > 1e-3 * abs(found)).any():
            raise ValueError(
                f"{columns.path}: {used[-1]!r} and {own.heading!r} could each be the level; "
                f"call the one that is {vertical.name!r}, or drop the other"
            )
        if found is None or rank == best or (np.isnan(found) & ~np.isnan(values)).any():
            found = values if found is None else np.where(np.isnan(found), values, found)
            used, best = [*used, own.heading], rank or 0
    return found, used
