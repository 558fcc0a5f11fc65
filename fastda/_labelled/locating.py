"""Where a table's observations fall in a state, and which of them cannot be used."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fastda_kernels import blocks
from fastda_kernels.jit import Array

from .._geometry import interpolation, units
from .._system.threads import ranged
from .coordinates import Vertical
from .fields import Field
from .sites import Site
from .state import State
from .table import Table

STATUSES = np.array(
    [
        "used",
        "missing value",
        "impossible position",
        "outside the domain",
        "on land",
        "rejected as an outlier",
    ],
    object,
)
USED, MISSING, IMPOSSIBLE, OUTSIDE, DRY, REJECTED = range(len(STATUSES))


class Located:
    """With `own_operator` nothing is interpolated, and a kind need not be a variable."""

    def __init__(self, state: State, table: Table, own_operator: bool) -> None:
        self.state, self.table, count = state, table, len(table.values)
        self.status = np.where(np.isnan(table.values), MISSING, USED)
        self.kind_names, self.kinds = self._kinds(own_operator)
        labels = [
            state.names.index(kind) if kind in state.names else len(state.names)
            for kind in self.kind_names
        ]
        self.labels = np.array(labels)[self.kinds]
        self.places, self.levels = np.zeros((count, 3)), np.full(count, np.nan)
        self.nearest = np.zeros(count, np.int64)  # value of a flat state
        # For each variable: its rows, their corners among its values and in a flat state, and
        # weights.
        self.stencils: dict[int, tuple[Array, Array, Array, Array]] = {}
        for kind, label in enumerate(labels):
            rows = np.flatnonzero((self.kinds == kind) & (self.status == USED))
            own = state.fields[label] if label < len(state.fields) else None
            if len(rows):
                self._locate(rows, self.kind_names[kind], own, None if own_operator else label)
        if own_operator:
            self.nearest = KDTree(state.mesh.places.T).query(self.places)[1]
        self.stretch, self.allowed = state.rules.for_kinds(self.kind_names)
        if (self.status != MISSING).any() and not (self.status == USED).any():
            counts = ", ".join(f"{n} {name}" for name, n in self.counts(self.status).items())
            raise ValueError(
                f"no observation can be used: {counts}. Check the columns and units of their "
                "positions"
            )

    @staticmethod
    def counts(status: Array) -> dict[str, int]:
        return {name: int(n) for name, n in zip(STATUSES, np.bincount(status)) if n}

    def _kinds(self, own_operator: bool) -> tuple[list[str], Array]:
        import pandas

        fields = [own.name for own in self.state.fields if own.site]
        if self.table.kinds is None:
            if len(fields) != 1 and not own_operator:
                raise ValueError(
                    f"the table needs a column 'variable', to choose among {', '.join(fields)}"
                )
            return ["observed" if own_operator else fields[0]], np.zeros(len(self.status), np.int64)
        codes, names = pandas.factorize(self.table.kinds)
        for name in [] if own_operator else names[np.unique(codes[self.status == USED])]:
            if name not in fields:
                raise ValueError(
                    f"the table's variable {name!r} is none of the state's fields, "
                    f"{', '.join(fields)}; "
                    "rename it, drop those rows, or give observed= for an operator of your own"
                )
        return list(names), codes.astype(np.int64)

    def column(self, names: Any, unit: str, rows: Array) -> Array | None:
        """The first of these columns that the table has, in this unit."""
        name = next((name for name in names if name in self.table.numbers), None)
        if name is None:
            return None
        values, declared = self.table.numbers[name][rows], self.table.units[name][rows]
        for given in set(declared) - {""}:
            values[declared == given] *= units.factor(given, unit, f"the table's {name}")
        return values

    def positions(self, rows: Array, kind: str, site: Site) -> Array:
        positions = np.empty((len(rows), len(site.axes)))
        if "index" in self.table.numbers and not any(
            name in self.table.numbers for a in site.axes for name in a.columns
        ):
            index = self.table.numbers["index"][rows]
            known = (index >= 0) & (index < site.count) & (index == np.floor(index))
            return np.where(
                known[:, None], site.points[np.where(known, index, 0).astype(int)], np.nan
            )
        for place, axis in enumerate(site.axes):
            given = self.column(axis.columns, axis.unit, rows)
            if given is None and len(axis.values) > 1:
                raise ValueError(
                    f"the table needs a column {axis.columns[0]!r}, to place its {kind}"
                )
            positions[:, place] = axis.values[0] if given is None else given
        return positions

    def _locate(self, rows: Array, kind: str, own: Field | None, label: int | None) -> None:
        state, rules = self.state, self.state.rules
        site = (own and own.site) or rules.site
        positions = self.positions(rows, kind, site)
        possible = np.isfinite(positions).all(axis=1)
        if site.spherical:
            possible &= (np.abs(positions) <= (90 + 1e-5, 360 + 1e-4)).all(axis=1)
        verticals = [field.vertical for field in (own, *state.fields) if field and field.vertical]
        names = [name for vertical in verticals for name in vertical.columns]
        heights = self.column(names, verticals[0].unit, rows) if verticals else None
        if own and own.vertical and label is not None and len(own.layers) > 1:
            if heights is None:
                raise ValueError(
                    f"the table needs a column {own.vertical.name!r} or 'z', for the level of "
                    f"its {kind}"
                )
            possible &= np.isfinite(heights)
        self.status[rows[~possible]] = IMPOSSIBLE
        rows, positions = rows[possible], positions[possible]
        self.places[rows] = rules.metric.places(positions) / state.arrangement.unit
        if heights is not None:
            heights = heights[possible]
            self.levels[rows] = rules.levels(verticals[0], heights)
        if own and label is not None and len(rows):
            self._check_units(rows, own)
            self._interpolate(rows, label, site.stencil(positions), heights)

    def _check_units(self, rows: Array, own: Field) -> None:
        for given in set(self.table.units["value"][rows]):
            if units.differ(given, own.unit):
                raise ValueError(
                    f"the table's values are in {given}, but {own.name} in {own.unit}; convert one"
                )

    def _interpolate(
        self, rows: Array, label: int, stencil: interpolation.Stencil, heights: Array | None
    ) -> None:
        own, count = self.state.fields[label], len(rows)
        points, weights, nearest, inside = stencil
        layers, each = np.zeros_like(points), np.arange(count)
        if own.vertical and heights is not None and len(own.layers) > 1:
            layers, shares, closer, within = _among_levels(own.vertical, points, heights)
            inside = inside & within[each, nearest]
            weights = (weights * within)[:, :, None] * shares
            nearest = 2 * nearest + closer[each, nearest]
            points, layers, weights = (
                points.repeat(2, axis=1),
                layers.reshape(count, -1),
                weights.reshape(count, -1),
            )
        flat = self.state.arrangement.indices(label)[layers, points]
        wet = flat >= 0
        self.status[rows] = np.where(inside, np.where(wet[each, nearest], USED, DRY), OUTSIDE)
        corners = own.layers[layers] + own.points[points]
        corners, flat = (
            np.where(wet, array, array[each, nearest, None]) for array in (corners, flat)
        )
        weights = np.where(wet, weights, 0)
        added = weights.sum(axis=1, keepdims=True)
        alone = np.arange(weights.shape[1]) == nearest[:, None]  # on an edge between dry corners
        weights = np.where(added > 1e-9, weights / np.maximum(added, 1e-9), alone)
        used = self.status[rows] == USED
        self.nearest[rows[used]] = flat[each, nearest][used]
        self.stencils[label] = rows[used], corners[used], flat[used], weights[used]

    def observed(self, sources: list[Array]) -> Array:
        """(members, rows), with NaN for those set aside."""
        found = np.full((len(self.state.members), len(self.status)), np.nan)
        for label, (rows, corners, _, weights) in self.stencils.items():
            members, own = self.state.fields[label].members, np.empty((len(found), len(rows)))
            ranged(blocks.interpolate, len(members), corners.size * len(members))(
                sources[label], members, corners, weights, own
            )
            found[:, rows] = own
        return found

    def operator(self) -> Any:
        """The same as a matrix on a flat state."""
        shape, parts = (len(self.status), self.state.mesh.size), self.stencils.values()
        entries = [(w.ravel(), rows.repeat(w.shape[1]), flat.ravel()) for rows, _, flat, w in parts]
        weights, rows, columns = map(
            np.concatenate, zip(*entries, (np.empty(0), *np.empty((2, 0), int)))
        )
        return csr_array((weights, (rows, columns)), shape)


def _among_levels(vertical: Vertical, points: Array, heights: Array) -> tuple[Array, ...]:
    """A stencil in the column of each corner, each part (count, corners, ...)."""
    shared = vertical.values.shape[1] == 1
    if shared:
        levels, heights = (
            np.broadcast_to(vertical.values.T, (len(heights), len(vertical.values))),
            heights,
        )
    else:
        levels, heights = vertical.values.T[points.ravel()], heights.repeat(points.shape[1])
    if vertical.downwards:  # the first level stands for all up to the surface
        top = np.fmin.reduce(levels, axis=1)
        heights = np.where((heights >= 0) & (heights < top), top, heights)
    parts = interpolation.among_levels(heights, levels)
    if shared:
        return tuple(
            np.broadcast_to(part[:, None], (*points.shape, *part.shape[1:])) for part in parts
        )
    return tuple(part.reshape(*points.shape, *part.shape[1:]) for part in parts)
