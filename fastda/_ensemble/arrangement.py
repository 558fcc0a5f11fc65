"""Groups the state's values by their localization weights, and orders them in a `Mesh`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._geometry import nodes
from .._geometry.mesh import GROUPING, Mesh, Pairs, Spacing
from .._geometry.mesh_nodes import MeshNodes, OfAGroup
from .._geometry.trees import tree
from .._grid import Grid
from .fields import Field
from .rules import Rules

_PAIRS = 4000  # of neighbours for each variable, to measure its roughness by
_NODES_ALONG = 8  # the side of a square: an even number
_IN_COLUMNS = 1000  # pairs of levels for each variable


class Slot(NamedTuple):
    """One field within its `Group`. Its layers start at index `column` of the flat state."""

    label: int
    column: int
    offsets: tuple[Array, Array, Array]
    wet: Array
    static: tuple[Array, Array, Array] | None  # the offsets of its static members


@dataclass
class Group:
    """Fields that share their points. If `split`, each level of a column is a separate point."""

    labels: list[int]
    split: bool
    order: Array = field(init=False)  # its points, counted among the site's or among all the values
    start: int = field(init=False)
    slots: list[Slot] = field(default_factory=list)


def _near_together(places: Array) -> Array:
    """An order that keeps nearby places together: that of a k-d tree's leaves."""
    return tree(places, leaf=4).indices if len(places) else np.empty(0, np.int64)


def _two_rows_at_a_time(columns: Array, width: int) -> Array:
    """An order in which each tile is compact, and consecutive tiles span two runs of memory."""
    row, place = np.divmod(columns, width)
    return np.argsort(row // 2 * width + place, kind="stable")


def _in_squares(columns: Array, width: int, side: int) -> Array:
    """`_two_rows_at_a_time` within each square, so that consecutive tiles share stride nodes."""
    row, place = np.divmod(columns, width)
    return np.lexsort([place, row // 2, place // side, row // side])


def _offsets(own: Field, group: Group) -> tuple[Array, Array, Array]:
    """The offsets into `own.source` of the members, the layers and the group's points."""
    if own.site is None:
        return own.members, np.zeros(1, np.int64), 0 * group.order
    if not group.split:
        return own.members, own.layers, own.points[group.order]
    levels = own.variable.levels
    points = (own.layers[:levels, None] + own.points).ravel()[group.order]
    return own.members, own.layers[::levels].copy(), points


class Arrangement:
    """The position of each of the fields' values in a flat state, and the `Mesh` of that state.

    A `unit` of distance is given for a single pass over the user's own arrays. The grid spacing is
    then not measured, and the points stay close to their order in memory.
    """

    def __init__(
        self,
        fields: list[Field],
        rules: Rules,
        orders: Sequence[Array] | None = None,
        unit: float = 0.0,
    ) -> None:
        self._fields, self._rules, self.unit = fields, rules, unit
        grouped: dict[tuple[object, ...], Group] = {}
        for label, own in enumerate(fields):
            key = own.site or rules.site, rules.group_of(own.variable, label)
            if own.wet.any():
                grouped.setdefault(key, Group([], rules.splits(own.variable))).labels.append(label)
        if not grouped:
            raise ValueError(
                "the state has no value that is present in every member; check the mask and the "
                "members' missing values"
            )
        self.groups, width = list(grouped.values()), 0
        for number, group in enumerate(self.groups):
            group.order = self._order(group) if orders is None else orders[number]
            group.start, width = width, width + -(-len(group.order) // GROUPING) * GROUPING
        self._width = width
        for group in self.groups:
            self._fill_slots(group)
        self.slots = [slot for group in self.groups for slot in group.slots]
        self.mesh = self._mesh()

    def _columns(self, group: Group) -> Array:
        """The Euclidean coordinates of all the points of the group's site."""
        return self._rules.metric.places(
            (self._fields[group.labels[0]].site or self._rules.site).points
        )

    def _order(self, group: Group) -> Array:
        """The group's wet points, nearby ones together.

        A global parameter is copied to every point at which a field of its site is wet.
        """
        site = self._fields[group.labels[0]].site or self._rules.site
        fields = [self._fields[n] for n in group.labels]
        hosts = [own for own in fields if own.site] or [
            own for own in self._fields if own.site is site
        ]
        wet = (
            np.zeros((hosts[0].variable.levels if group.split else 1, site.count), bool)
            if hosts
            else np.ones((1, 1), bool)
        )
        for own in hosts:
            wet |= own.wet.reshape(-1, *wet.shape).any(axis=0)
        columns = np.flatnonzero(wet.any(axis=0))
        places = self._columns(group)[columns]
        if not np.isfinite(places).all():
            raise ValueError(
                f"the coordinates of {fields[0].name} are missing where it has values; fill them "
                "in, or mask those points"
            )
        if self.unit and len(site.shape) == 2 and group.split and self._rules.config.stride > 1:
            side = _NODES_ALONG * self._rules.config.stride
            columns = columns[_in_squares(columns, site.shape[1], side)]
        elif self.unit and len(site.shape) == 2:
            columns = columns[_two_rows_at_a_time(columns, site.shape[1])]
        else:
            columns = columns[_near_together(places)]
        points, wet = np.arange(len(wet))[:, None] * site.count + columns, wet[:, columns]
        if not (self.unit and group.split):
            return points[wet]
        # A tile of columns at each level in turn, dry points and all, shares its horizontal work.
        whole = len(columns) // LANES * LANES
        tiles, kept = (
            own[:, :whole].reshape(len(wet), -1, LANES).swapaxes(0, 1) for own in (points, wet)
        )
        return np.append(tiles[kept.any(axis=2)], points[:, whole:][wet[:, whole:]])

    def _fill_slots(self, group: Group) -> None:
        column = group.start
        for label in group.labels:
            own = self._fields[label]
            offsets, wet = _offsets(own, group), np.ones((1, len(group.order)), bool)
            if own.site:
                wet = own.wet.reshape(len(offsets[1]), -1).take(group.order, axis=1)
            static = _offsets(own.static, group) if own.static else None
            group.slots.append(Slot(label, column, offsets, wet, static))
            column += len(wet) * self._width

    def _flat(self, slot: Slot) -> Array:
        """Where the slot's values are in a flat state, (layers, points)."""
        return (
            slot.column
            + self._width * np.arange(len(slot.wet))[:, None]
            + np.arange(slot.wet.shape[1])
        )

    def indices(self, label: int) -> Array:
        """A field's indices in the flat state, as (layers, points), with -1 for dry values."""
        own = self._fields[label]
        found = np.full(own.wet.shape, -1)
        for group in self.groups:
            for slot in group.slots if label in group.labels else ():
                if slot.label == label and own.site:
                    found.reshape(len(slot.wet), -1)[:, group.order] = np.where(
                        slot.wet, self._flat(slot), -1
                    )
                elif slot.label == label:
                    found[...] = slot.column
        return found

    def _mesh(self) -> Mesh:
        rules, fields = self._rules, self._fields
        height = max(sum(len(slot.wet) for slot in group.slots) for group in self.groups)
        labels = np.full((height, self._width), len(fields), np.int32)
        places, levels, classes, strided = [], [], [], []
        for group in self.groups:
            padded = np.pad(group.order, (0, -len(group.order) % GROUPING), "edge")
            columns, own = self._columns(group), fields[group.labels[0]]
            level, column = np.divmod(padded, len(columns))
            places.append(columns[column])
            classes.append(np.full(len(padded), rules.classes[group.labels[0]]))
            levels.append(rules.levels_at(own.variable, level, column))
            if rules.config.stride > 1:
                strided.append(self._nodes(group, level, column, places[-1], levels[-1]))
            for slot in group.slots:
                top, count = slot.column // self._width, slot.wet.shape[1]
                labels[top : top + len(slot.wet), group.start : group.start + count][slot.wet] = (
                    slot.label
                )
        spacing = Spacing() if self.unit else self._spacing(places)
        if rules.own_vertical:
            spacing = spacing._replace(upwards=self._in_columns(levels))
        return Mesh(
            places=np.divide(np.concatenate(places).T, self.unit, order="C"),
            periods=rules.metric.periods / self.unit,
            levels=np.concatenate(levels),
            classes=np.concatenate(classes),
            labels=labels,
            names=tuple(own.name for own in fields),
            parameters=tuple(slot.label for slot in self.slots if fields[slot.label].site is None),
            spacing=spacing,
            regular=tuple(map(self._regular, self.slots)) if rules.smooths else (),
            nodes=MeshNodes(strided, self.unit) if strided else None,
            lumped=tuple(n for n, own in enumerate(fields) if own.site and own.site.is_lumped),
            is_without_space=not rules.site.has_space,
        )

    def _nodes(
        self, group: Group, level: Array, column: Array, places: Array, levels: Array
    ) -> OfAGroup:
        """The group's stride nodes. The array arguments have one entry for each of its points."""
        site = self._fields[group.labels[0]].site or self._rules.site
        fields = [*(self._fields[label] for label in group.labels), *self._fields]
        own = next(own.variable for own in fields if own.site is site)
        assert own.nodes
        upwards = np.full((1, 1), np.nan), nodes.on_levels(np.empty(0))
        if group.split:
            upwards = self._rules.at_nodes(own), self._rules.between_levels(own)
        kind = self._rules.classes[group.labels[0]]
        return OfAGroup(own.nodes, *upwards, kind, level, column, places, levels)

    def _spacing(self, places: list[Array]) -> Spacing:
        """Measure the grid spacing, and set `unit` to the median distance between neighbours."""
        pairs, gaps, columns = [np.empty((2, 0), np.int64)], [np.empty(0)], 1
        for group, own in zip(self.groups, places):
            count = len(self._columns(group))
            level = np.flatnonzero(group.order // count == group.order[0] // count)
            sample, columns = level[:: 1 + len(level) // _PAIRS], max(columns, len(level))
            if len(level) > 1:
                distances, found = tree(own[level], balanced=False).query(own[sample], 2)
                for slot in group.slots:
                    layers = np.arange(len(sample)) % len(slot.wet)
                    ends = np.array([sample, level[found[:, 1]]])
                    good = (
                        slot.wet[layers, ends].all(axis=0)
                        & (distances[:, 1] > 0)
                        & bool(self._fields[slot.label].site)
                    )
                    pairs.append((slot.column + self._width * layers + ends)[:, good])
                    gaps.append(distances[good, 1])
        distance = np.concatenate(gaps)
        self.unit = float(np.median(distance)) if len(distance) else 1.0
        extent = float(np.linalg.norm(np.ptp(np.concatenate(places), axis=0))) / self.unit + 1
        dimensions = self._rules.site.long_axes
        across = Pairs(np.hstack(pairs), distance / self.unit)
        return Spacing(max(dimensions, 1), columns, extent, across)

    def _in_columns(self, levels: list[Array]) -> Pairs:
        """Random pairs of values within columns. `levels` has the levels of each group's points."""
        rng, found = np.random.default_rng(0), [Pairs()]
        for group, heights in zip(self.groups, levels):
            columns = group.order % len(self._columns(group))
            by_column = np.argsort(columns, kind="stable")
            for slot in group.slots if group.split else ():
                one = rng.integers(len(columns), size=_IN_COLUMNS)
                first, last = (
                    np.searchsorted(columns[by_column], columns[one], side)
                    for side in ("left", "right")
                )
                ends = np.array([one, by_column[rng.integers(first, last)]])
                layers = rng.integers(len(slot.wet), size=_IN_COLUMNS)
                gaps = np.abs(heights[ends[0]] - heights[ends[1]])
                good = slot.wet[layers, ends].all(axis=0) & (gaps > 0)
                found.append(
                    Pairs((slot.column + self._width * layers + ends)[:, good], gaps[good])
                )
        return Pairs(*map(np.hstack, zip(*found)))

    def _regular(self, slot: Slot) -> tuple[Array, Grid]:
        """A field's flat indices and `Grid`, for spectrum smoothing.

        Parameters are not smoothed.
        """
        own = self._fields[slot.label]
        if own.site is None:
            return self._flat(slot).ravel(), Grid(1, variables=slot.wet.size)
        if not own.site.countable or not own.wet.all():
            raise ValueError(
                f"spectrum smoothing needs a regular grid with no mask, and {own.name} "
                f"{'has missing values' if own.site.countable else 'is not on one'}; leave "
                "smoothing off"
            )
        wraps = [axis.wraps for axis in own.site.axes if axis.dimension]
        grid = Grid(own.site.shape or 1, periodic=wraps or True, variables=len(own.layers))
        return self.indices(slot.label).ravel(), grid
