"""The observations' levels along each of a state's vertical coordinates."""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.variables import Variable
from ..._ensemble.vertical.levels import Vertical, surface_value
from ..._formats.tables.columns import bare
from ..statuses import NO_LEVEL, OUTSIDE, USED
from ..table import ObsTable
from ..tables.level_columns import Levels, level_columns
from . import datums
from .datums import Heights


class RowLevels:
    """It notes in `roles` what each column that it reads is compared with."""

    def __init__(self, table: ObsTable, roles: dict[str, str]) -> None:
        self._table, self._roles = table, roles
        self._found: dict[str, Levels | None] = {}
        self.datums: dict[str, tuple[set[str], Vertical]] = {}  # of each variable's rows

    def along(self, vertical: Vertical) -> Levels | None:
        """Return the levels of all rows, or None if no column fits this coordinate."""
        if vertical.name not in self._found:
            found = self._found[vertical.name] = self._table.levels(vertical)
            self._roles |= dict.fromkeys(map(bare, found.headings if found else ()), str(vertical))
        return self._found[vertical.name]

    def heights(self, rows: Array, vertical: Vertical | None) -> Heights:
        if not (vertical and (found := self.along(vertical))):
            return Heights(np.full(len(rows), np.nan), np.zeros(len(rows)))
        return datums.heights(found.values[rows], found.datums[rows], vertical)

    def refuse_none(self, vertical: Vertical, kind: str, needed: bool) -> None:
        found = [str(own) for part in self._table.parts for own in level_columns(part, vertical)]
        if found or needed:
            raise ValueError(
                f"the table needs a column {vertical.name!r} or 'z', for the level of its {kind}"
                + (f": {found[0]} does not convert to {vertical}" if found else "")
            )

    def statuses(self, rows: Array, kind: str, own: Variable) -> Array:
        """Flag observations that have no level, or are far from a variable's single level."""
        vertical = own.vertical if own.levels > 1 else own.only_level
        found = self.along(vertical) if vertical else None
        if vertical and found:
            self.datums[own.name] = set(found.datums[rows][~np.isnan(found.values[rows])]), vertical
        if vertical and own.levels > 1:
            lacking = np.isnan(found.values[rows]) if found else np.ones(len(rows), bool)
            lacking &= ~self._table.at_the_surface[rows]
            if not found and lacking.all():
                self.refuse_none(vertical, kind, needed=True)
            return np.where(lacking, NO_LEVEL, USED)
        if vertical and found:
            near = datums.near_the_only_level(found.values[rows], found.datums[rows], vertical)
            return np.where(near, USED, OUTSIDE)
        return np.full(len(rows), USED)

    def for_localization(
        self,
        rows: Array,
        positions: Array,
        host: Variable,
        reads_it: bool,
        wet: Callable[[], Array],
    ) -> Array:
        """Return the levels for vertical localization, along the coordinate of `host`."""
        vertical = host.vertical
        assert vertical and host.site
        if host.levels == 1 and (found := self.along(vertical)):
            return found.values[rows]
        values, lifts = self.heights(rows, vertical)
        if vertical.surface and lifts.any():
            across = host.site.stencil(positions, wet)
            assert across
            surface = np.broadcast_to(vertical.surface.values[0], host.site.count)[across.corners]
            weights = across.weights * np.isfinite(surface)
            added = (weights * np.nan_to_num(surface)).sum(axis=1)
            values = values + lifts * added / np.maximum(weights.sum(axis=1), 1e-300)
        if reads_it and np.isnan(values).any():
            values = np.where(np.isnan(values), surface_value(vertical), values)
        return values

    def if_outside(self, row: int) -> str:
        """Explain, for a message, how this observation's level is out of range; or return ""."""
        for found, vertical in ((self._found[v.name], v) for _, v in self.datums.values()):
            low, high = np.nanmin(vertical.values), np.nanmax(vertical.values)
            if found and not low <= (level := found.values[row]) <= high:
                way = f", positive {vertical.way}" * bool(vertical.way)
                extent = f"from {low:g} to {high:g}{way}"
                return f" (an observation is at {level:g}, and {vertical} is {extent})"
        return ""
