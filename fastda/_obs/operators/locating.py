"""Where a table's observations fall in a state, and which of them cannot be used."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.grid.names import EMPTY, UNKNOWN, Labels, Names, as_name, single_names
from ..._ensemble.grid.sites import Axis, Site
from ..._ensemble.layout import option
from ..._ensemble.rules import by_number
from ..._ensemble.spec import StateSpec
from ..._ensemble.variables import Variable
from ..._ensemble.vertical.levels import nearest_levels
from ..._errors import warn
from ..._formats.copies import Runner, in_turn
from ..._formats.missing import EVERYTHING
from ..._formats.tables.columns import bare
from ..._geometry.distances import metres
from ..._grid import AXES
from ..statuses import (
    BAD,
    DRY,
    EARLY,
    IMPOSSIBLE,
    LATE,
    MISSING,
    OFF_THE_GROUND,
    OTHER,
    OUTSIDE,
    STATUSES,
    USED,
)
from ..table import ObsTable
from ..tables import lookalikes
from . import interpolation_weights, station_heights
from .converting import Conversion, conversions
from .interpolation_weights import Operator, WeightsJob
from .member_by_member import Term, columns
from .row_levels import RowLevels

_NUMBERED = f". Numbers are for a plain grid: see {option('variables')} and {option('dimensions')}"


class Located:
    """The observations of a table, located in a state, with each one's status and operator.

    With `own_operator` nothing is interpolated, and an observed variable (a "kind") need not be in
    the state. Which corners are land is known only once the values are read: see `settle`. If `run`
    is None, nothing is located, and only the kinds and units are resolved.
    """

    def __init__(
        self, spec: StateSpec, table: ObsTable, own_operator: bool, run: Runner | None = in_turn
    ) -> None:
        self._run, self.own_operator = run or in_turn, own_operator
        self.spec, self.table, count = spec, table, len(table.values)
        self.status = np.where(np.isnan(table.values), MISSING, USED).astype(np.int8)
        self.set_aside(table.flagged, BAD)
        self._index = table.numbers.get("index")
        self.kind_names, self.kinds = self._kinds(own_operator)
        names = spec.names
        labels = [names.index(kind) if kind in names else len(names) for kind in self.kind_names]
        self.labels = np.array(labels)[self.kinds]
        self.places, self.levels = np.zeros((count, 3)), np.full(count, np.nan)
        # Each row's nearest corner; or with the user's operator, its nearest point of the mesh.
        self.nearest = np.zeros(count, np.int64)
        self.layers = np.zeros(count, np.int32)  # for an own operator, the nearest level
        self.moments = self._moments()
        self.operators: dict[int, Operator] = {}
        self.roles: dict[str, str] = {}  # what each column that was read is compared with
        self.terms: list[Term] = []  # for the rows that are read member by member
        self._wet: dict[str, Array] = {}
        self._near_no_spread: dict[str, int] = {}
        self._points = np.full(count, EMPTY)  # of its site, for a row that names one
        self._unknown = ""  # for a message: a name that the state lacks
        self.conversions: list[Conversion] = []
        self.row_levels = RowLevels(table, self.roles)
        self._ground = None if own_operator else station_heights.ground_of(spec, table)
        for kind, label in enumerate(labels):
            rows = np.flatnonzero((self.kinds == kind) & (self.status == USED))
            own = spec.variables[label] if label < len(names) else None
            if len(rows) and not run and own and not own_operator:
                self._convert(rows, own)
            elif len(rows) and run:
                self._locate(rows, self.kind_names[kind], own, None if own_operator else label)
        self.stretch, self.allowed = spec.rules.for_kinds(self.kind_names)

    def _moments(self) -> Array:
        """Return the index of each observation's time among the forecast's times."""
        timeline = self.spec.timeline
        if not timeline or not timeline.dimension:
            self.set_aside(self.table.outside_window < 0, EARLY)
            self.set_aside(self.table.outside_window > 0, LATE)
            return self.table.steps
        moments = timeline.nearest(self.table.times)
        self.set_aside(moments < 0, EARLY)
        self.set_aside(moments == timeline.variable.size, LATE)
        return moments

    def set_aside(self, where: Array, why: int) -> None:
        self.status[where & (self.status == USED)] = why

    def settle(self, label: int, wet: Array) -> Array:
        """Give the weight of land corners to the `wet` ones.

        Returns the total weight that each observation's wet corners had, or NaN if it is on land.
        """
        operator = self.operators[label]
        nearest = np.arange(len(wet)), operator.nearest
        weights = np.where(wet, operator.weights, 0)
        added = weights.sum(axis=1)
        used = wet[nearest] & (added > 0.5 * operator.weights[nearest])
        self.status[operator.rows[~used]], added[~used] = DRY, np.nan
        self.nearest[operator.rows] = operator.corners[nearest]
        self.operators[label] = operator._replace(weights=weights / added[:, None]).subset(used)
        return added

    def note_stillness(self, label: int, still: Array) -> None:
        """Count observations that read values with no spread, which may be unmasked land.

        `still` marks those corners. Call this before `settle`.
        """
        own, operator = self.spec.variables[label], self.operators[label]
        affected = (still & (operator.weights > 1e-6)).any(axis=1)
        bounded = np.isfinite(self.spec.rules.ends[label]).any() and own.missing.valid == EVERYTHING
        if own.mask is None and own.land is None and affected.any() and not bounded:
            self._near_no_spread[own.name] = int(affected.sum())

    def warn_of_doubts(self) -> None:
        lookalikes.warn_of(self.unused_columns)
        for name, count in self._near_no_spread.items():
            warn(
                f"{count} observations of {name} are interpolated from values that are the same in "
                f"all members. If those are land, say so with {option('mask')}, or {option('land')}"
            )

    def refuse_if_none_is_left(self) -> None:
        if (self.status != MISSING).any() and not (self.status == USED).any():
            counts = ", ".join(f"{n} {name}" for name, n in self.counts(self.status).items())
            raise ValueError(
                f"no observation can be used: {counts}{self._an_outsider()}. Check the columns and "
                "units of their positions and times"
            )

    def _an_outsider(self) -> str:
        site, rows = self.spec.rules.site, np.flatnonzero(self.status == OUTSIDE)[:1]
        for axis in site.axes if self.spec.frame else ():
            given = self.column(axis.columns, axis, rows)
            if given is not None and np.isnan(axis.grid_points(given)).any():
                return f" ({axis.columns[0]} {given[0]:.10g} is outside {axis.extent})"
        return self._unknown or (self.row_levels.if_outside(rows[0]) if len(rows) else "")

    @staticmethod
    def counts(status: Array) -> dict[str, int]:
        return {name: int(n) for name, n in zip(STATUSES, np.bincount(status)) if n}

    def _kinds(self, own_operator: bool) -> tuple[list[str], Array]:
        fields = [own.name for own in self.spec.variables if own.site]
        frame, index = self.spec.frame, self._index
        codes, names = self.table.kinds, self.table.kind_names
        if not names and frame and len(fields) > 1 and index is not None:  # in the flat state
            points = frame.grid.size // len(fields)
            codes = np.nan_to_num(index // points).clip(0, len(fields) - 1).astype(np.int64)
            self._index = index - points * codes
            return fields, codes
        if not names:
            if len(fields) != 1 and not own_operator:
                raise ValueError(
                    f"the table needs a column 'variable', to choose among {', '.join(fields)}"
                )
            return ["observed" if own_operator else fields[0]], np.zeros(len(self.status), np.int64)
        if not own_operator:
            names = [_in_any_case(by_number(n, fields) if frame else n, fields) for n in names]
            merged, distinct = pandas.factorize(np.array(names, object))
            codes, names = merged[codes], list(distinct)
        if not own_operator and set(names) & set(fields):  # a product has what it has
            self.set_aside(self.table.of_products & ~np.isin(names, fields)[codes], OTHER)
        for name in (
            [] if own_operator else [names[n] for n in np.unique(codes[self.status == USED])]
        ):
            if name not in fields:
                raise ValueError(
                    f"the table's variable {name!r} is none of the state's fields, "
                    f"{', '.join(fields)}; see rename=, drop those observations, or give "
                    "observed= for your own observation operator" + _NUMBERED * name.isdecimal()
                )
        return list(names), codes.astype(np.int64)

    def column(self, names: Iterable[str], along: Axis, rows: Array) -> Array | None:
        """Return the first of these columns that the table has, in the coordinate's unit."""
        name = next((name for name in names if name in self.table.numbers), None)
        if name is None:
            return None
        values, declared = self.table.numbers[name][rows], self.table.units[name][rows]
        self.roles[name] = (along.name or along.dimension or name) + (
            along.unit and f" (in {along.unit})"
        )
        for given in set(declared) - {""}:
            own = declared == given
            values[own] = along.from_table(values[own], given, f"the table's {name}")
        return values

    @property
    def unused_columns(self) -> list[str]:
        each = (lookalikes.unused(part, self.roles) for part in self.table.parts if self.roles)
        return list(dict.fromkeys(heading for own in each for heading in own))

    def _matched(self, rows: Array, each: Iterable[Labels]) -> Array | None:
        """Return each row's index among the state's names; or None if no column has names."""
        found = None
        for labels in each:
            if (cells := self.table.cells(bare(labels.name))) is None:
                continue
            self.roles[bare(labels.name)] = f"the names in {labels.name}"
            found = np.full(len(rows), EMPTY) if found is None else found
            asked = np.flatnonzero(found == EMPTY)
            found[asked] = labels.find(cells[rows[asked]])
            for row in rows[asked[found[asked] == UNKNOWN][:1]]:
                self._unknown = (
                    f" ({labels.name} {as_name(cells[row])!r} is none of the state's, such as "
                    f"{labels.texts[0]!r})"
                )
        return found

    def positions(self, rows: Array, kind: str, site: Site) -> Array:
        """Return the observations' positions: by name on a site with names, or by coordinates."""
        if not site.is_lumped:
            return self._by_coordinates(rows, kind, site)
        points = self._named_points(rows, kind, site, site.names)
        self._points[rows], positions = points, np.full((len(rows), len(site.axes)), np.nan)
        positions[points >= 0] = site.points[points[points >= 0]]
        has_them = all(self.table.numbers.keys() & set(axis.columns) for axis in site.axes)
        if site.has_space and (has_them or self._index is not None):
            # A name decides, but the user's own operator may have places that the state lacks.
            rest = points < 0 if self.own_operator else points == EMPTY
            positions[rest] = self._by_coordinates(rows, kind, site)[rest]
            self._points[rows[rest]] = EMPTY
        return positions

    def _named_points(self, rows: Array, kind: str, site: Site, names: Names | None) -> Array:
        found = self._matched(rows, names.labels) if names else None
        config, columns = self.spec.rules.config, self.table.numbers.keys()
        needs_none = config.given_halfwidth is None and not self.spec.layout.average
        if not names or (self.own_operator and needs_none and not site.has_space):
            return np.zeros(len(rows), int) if found is None else found.clip(0)
        if found is not None:
            return found
        if site.has_space and columns & {"index", *site.axes[0].columns}:
            return np.full(len(rows), EMPTY)
        if self._index is None:
            raise ValueError(
                f"the table needs a column {names.labels[0].name!r}, to name where each "
                f"observation of {kind} is"
                + f". For latitudes in another file, see {option('grid')}"
                * ("lat" in columns)
            )
        index, self.roles["index"] = self._index[rows], "the points, counted from 0"
        return np.where(np.isin(index, np.arange(site.count)), index, EMPTY).astype(int)

    def _by_coordinates(self, rows: Array, kind: str, site: Site) -> Array:
        """Return positions from the coordinate columns, or else from the index of a point."""
        positions, index = np.empty((len(rows), len(site.axes))), self._index
        placed = [self.column(axis.columns, axis, rows) for axis in site.axes]
        by_index = np.full(len(rows), index is not None)
        for given in placed:
            by_index &= given is None or np.isnan(given)
        for place, (axis, given) in enumerate(zip(site.axes, placed)):
            if given is None and len(axis.values) > 1 and not by_index.all():
                needed = ", ".join(own.columns[0] for own in site.axes)
                raise ValueError(
                    f"the table needs a column {axis.columns[0]!r}: observations of {kind} are "
                    f"located by either 'index' or {needed}"
                    + f". For latitudes in another file, see {option('grid')}"
                    * ("lat" in self.table.numbers and not site.spherical)
                )
            positions[:, place] = axis.values[0] if given is None else given
        # Beside coordinates, a column `index` is more likely a leftover of pandas.
        if index is not None and (self.spec.frame or all(own is None for own in placed)):
            index, self.roles["index"] = index[rows[by_index]], "the points, counted from 0"
            known = (index >= 0) & (index < site.count) & (index == np.floor(index))
            points = site.points[np.where(known, index, 0).astype(int)]
            positions[by_index] = np.where(known[:, None], points, np.nan)
        self._refuse_other_axes(rows, site)
        return positions

    def _refuse_other_axes(self, rows: Array, site: Site) -> None:
        own = [axis.columns[0] for axis in site.axes]
        for name in (self.table.numbers.keys() & set(AXES)) - set(own) if self.spec.frame else ():
            given = self.table.numbers[name][rows]
            if len(np.unique(given[~np.isnan(given)])) > 1:
                raise ValueError(
                    f"the observations differ in {name}, but the state has only {', '.join(own)}"
                )

    def _locate(self, rows: Array, kind: str, own: Variable | None, label: int | None) -> None:
        rules = self.spec.rules
        site = (own and own.site) or rules.site
        positions = self.positions(rows, kind, site)
        possible = np.isfinite(positions).all(axis=1)
        if site.spherical:
            west, east = _longitudes(site)
            possible &= np.abs(positions[:, 0]) <= 90 + 1e-5
            possible &= (west - 1e-4 <= positions[:, 1]) & (positions[:, 1] <= east + 1e-4)
        self.status[rows[~possible]] = IMPOSSIBLE
        elsewhere = self._points[rows] == UNKNOWN
        is_read = own is not None and label is not None
        for labels in single_names(self.spec.roles.dataset[kind]) if is_read else ():
            if (matched := self._matched(rows, [labels])) is not None:
                elsewhere |= matched == UNKNOWN
        self.status[rows[elsewhere]], possible = OUTSIDE, possible & ~elsewhere
        layered = [field for field in (own, *self.spec.variables) if field and field.vertical]
        layered = layered[:1] if own and own.vertical else layered
        host = next(
            (one for one in layered if one.vertical and self.row_levels.along(one.vertical)), None
        )
        if own and label is not None:
            found = self.row_levels.statuses(rows, kind, own)
            self.status[rows[possible]] = found[possible]
        elif not host and layered and layered[0].vertical and rules.config.vertical_halfwidth:
            self.row_levels.refuse_none(layered[0].vertical, kind, needed=False)
        used = self.status[rows] == USED
        rows, positions = rows[used], positions[used]
        self.places[rows] = rules.metric.places(positions)
        host = own if own and own.vertical and label is not None and own.levels > 1 else host
        if host and host.vertical and (rules.splits_levels or label is None):
            heights = self.row_levels.for_localization(
                rows, positions, host, host is own and label is not None, self._wet_columns(host)
            )
            self.levels[rows] = rules.levels(host.vertical, heights)
            if label is None:
                self.layers[rows] = nearest_levels(host.vertical, heights)
        if own and label is not None and len(rows):
            self._convert(rows, own)
            self.operators[label] = self._operator(rows, own, site, positions)
            self.terms += self._terms(own, rows, positions)

    def _terms(self, own: Variable, rows: Array, positions: Array) -> Iterator[Term]:
        turning = self.spec.turnings.get(own.name)
        if isinstance(turning, str):
            raise ValueError(
                f"{own.name} is a vector component along the grid, and cannot be rotated to east "
                f"and north: {turning}. See {option('vectors')}, with none to use it unrotated"
            )
        used = self.status[rows] == USED
        if not used.any() or not (turning or (own.vertical and own.vertical.moves)):
            return
        rows, positions = rows[used], positions[used]
        for part, shares in turning or [(own, np.ones(1))]:
            assert part.site
            across = part.site.stencil(positions, self._wet_columns(part))
            assert across
            points, weights, *_ = across
            heights = self.row_levels.heights(rows, part.vertical if part.levels > 1 else None)
            moments = self.moments[rows] * (part.times > 1)
            yield Term(
                part,
                rows,
                points,
                weights,
                shares[points % len(shares)],
                *heights,
                moments,
                self._stacks(part, rows),
            )

    def _wet_columns(self, own: Variable) -> Callable[[], Array]:
        def of_one_member() -> Array:
            if own.name not in self._wet:
                first = next(columns(own, self.spec.members_of(self.spec.dataset), None))
                self._wet[own.name] = np.asarray(np.isfinite(first).any(axis=0))
            return self._wet[own.name]

        return of_one_member

    def _stacks(self, own: Variable, rows: Array) -> Array:
        """Return each observation's flat index among the variable's times and categories."""
        found = self.moments[rows].astype(np.int64) * (own.times > 1)
        for name in own.categories:
            names = self.spec.roles.names(name)
            if names and (own_place := self._matched(rows, names.labels)) is not None:
                self.status[rows[own_place < 0]] = OUTSIDE
                found = found * own.sizes[name] + own_place.clip(0)
                continue
            if (given := self.table.numbers.get(name.lower())) is None:
                raise ValueError(
                    f"the table needs a column {name!r} for its {own.name}; if that dimension "
                    f"counts levels, say so with {option('level')}"
                )
            self.roles[name.lower()] = name
            known = self.spec.roles.dataset[name].values
            matches = np.isclose(given[rows, None], known, rtol=1e-5 * (known.dtype.kind == "f"))
            self.status[rows[~matches.any(axis=1)]] = OUTSIDE
            found = found * own.sizes[name] + matches.argmax(axis=1)
        return found

    def _convert(self, rows: Array, own: Variable) -> None:
        """Convert values and errors to the variable's quantity and unit, and to its orography."""
        for conversion in list(conversions(self.table, rows, own)):
            self._apply(conversion)
        if self._ground is None or not own.site or own.levels > 1:
            return
        positions, layout = self.positions(rows, own.name, own.site), self.spec.layout
        given = self._ground, own, self.table, rows, positions, self._wet_columns(own)
        if not (heights := station_heights.above_the_ground(*given)):
            return
        headings = map(bare, station_heights.headings_in(self.table))
        self.roles |= dict.fromkeys(headings, "the model's ground (in m)")
        if change := station_heights.change(own, *heights, layout.lapse_rate):
            self._apply(Conversion(own.name, rows, self.conversions[-1].given, change))
        if most := layout.max_height_difference:
            is_far = abs(np.subtract(*heights)) > metres("max_height_difference", most)
            self.status[rows[is_far]] = OFF_THE_GROUND

    def _apply(self, conversion: Conversion) -> None:
        self.conversions.append(conversion)
        factor, offset, spread, _, said = conversion.change
        if said:
            values, std, some = self.table.values.copy(), self.table.std.copy(), conversion.rows
            values[some], std[some] = values[some] * factor + offset, std[some] * spread
            self.table = self.table.with_values(values, std)

    def _operator(self, rows: Array, own: Variable, site: Site, positions: Array) -> Operator:
        stacks = self._stacks(own, rows)
        # Each job on a cluster must first sort the points of a mesh.
        size = max(interpolation_weights.AT_ONCE, 0 if site.rectilinear else site.count // 2)
        vertical = own.vertical.as_a_mean() if own.vertical and own.levels > 1 else None
        values, lifts = self.row_levels.heights(rows, vertical)
        each_row = rows, positions, values, lifts, stacks, self._points[rows]
        jobs = [
            WeightsJob(site, vertical, *(part[p] for part in each_row))
            for p in np.array_split(np.arange(len(rows)), -(-len(rows) // size))
        ]
        run = self._run if len(jobs) > 1 and jobs[0].is_light else in_turn
        each = (
            found or job(self._wet_columns(own))
            for job, found in zip(jobs, run(jobs, "observations located"))
        )
        operator = interpolation_weights.joined(filter(None, each))
        self.status[np.setdiff1d(rows, operator.rows, assume_unique=True)] = OUTSIDE
        return operator.subset(self.status[operator.rows] == USED)


def _longitudes(site: Site) -> tuple[float, float]:
    """The range of valid longitudes: ±360, or wider if the grid's own go beyond that."""
    low, high = np.nanmin(site.axes[1].values), np.nanmax(site.axes[1].values)
    return min(low, high - 360) if low < -360 else -360, max(high, low + 360) if high > 360 else 360


def _in_any_case(name: str, fields: list[str]) -> str:
    alike = [own for own in fields if own.casefold() == name.casefold()]
    if len(alike) > 1 and name not in alike:
        raise ValueError(f"the table's variable {name!r} could be {' or '.join(alike)}")
    return alike[0] if len(alike) == 1 else name
