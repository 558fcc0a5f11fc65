"""Making `Rows` from a table that is located in a state, or from an analysis's feedback."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.layout import Layout
from ..._ensemble.variables import Variable
from ..._formats.tables.level_names import kind_of_level
from ..._geometry import units
from ..operators.locating import Located
from ..table import ObsTable
from ..tables.identities import identities
from .rows import Group, Rows, on_two_axes

_MOST_LEVELS = 60  # of one variable, beyond which they are rounded


def _observed(located: Located) -> Iterator[tuple[int, Array, Variable]]:
    """Each kind that is a variable of the state, with its rows."""
    known = {own.name: own for own in located.spec.variables}
    for kind, name in enumerate(located.kind_names):
        if name in known and not located.own_operator:
            yield kind, located.kinds == kind, known[name]


def _units(located: Located) -> Array:
    stated = np.array(located.table.units["value"])
    for _, rows, own in _observed(located):
        stated[rows] = own.unit if units.is_declared(own.unit) else stated[rows]
    return stated


def on_model_levels(located: Located) -> Rows:
    """Group the observations by their nearest model level, which is the same in every table."""
    levels = np.full(len(located.kinds), np.nan)
    if located.own_operator:
        levels = np.where(np.isnan(located.levels), np.nan, located.layers)
    for _, rows, own in _observed(located):
        if own.site and own.levels > 1:
            levels[rows] = located.nearest[rows] // own.site.count % own.levels
    given = located.kind_names, located.kinds, _units(located), levels
    return _rows(located.table, located.spec.layout, *given, [""] * len(located.kind_names))


def of_a_state(located: Located) -> Rows:
    """Return the whole table's `Rows`, in the units of the state's variables."""
    table, levels = located.table, np.full(len(located.kinds), np.nan)
    headings = [""] * len(located.kind_names)
    for kind, rows, own in _observed(located):
        if own.vertical and own.levels > 1 and (found := table.levels(own.vertical)):
            given = _numbers(table, found.headings[0]) if len({*found.headings}) == 1 else None
            headings[kind] = own.vertical.name if given is None else found.headings[0]
            levels[rows] = (found.values if given is None else given)[rows]
    given_as = located.kind_names, located.kinds, _units(located), levels, headings
    return _rows(table, located.spec.layout, *given_as)


def of_feedback(table: ObsTable, layout: Layout) -> Rows:
    """Return `Rows` in the table's own units. A variable uses the first level column it fills."""
    names, levels = table.kind_names or ["observed"], np.full(len(table.values), np.nan)
    each = (pair for columns in table.parts for pair in columns.stated.items())
    headings = [""] * len(names)
    for heading in dict.fromkeys(
        own for own, stated in each if kind_of_level(own, stated) is not None
    ):
        given = _numbers(table, heading)
        for kind in np.unique(table.kinds[~np.isnan(given)]).tolist():
            if not headings[kind]:
                headings[kind], rows = heading, table.kinds == kind
                levels[rows] = given[rows]
    return _rows(table, layout, names, table.kinds, table.units["value"], levels, headings)


def _numbers(table: ObsTable, heading: str) -> Array:
    return np.concatenate(
        [
            own.numbers(heading) if heading in own.stated else np.full(len(own.flagged), np.nan)
            for own in table.parts
        ]
    )


def _rounded_if_many(levels: Array) -> Array:
    """Round many levels to one significant digit, which keeps more of them near the sea surface."""
    if len(pandas.unique(levels)) <= _MOST_LEVELS:
        return levels
    with np.errstate(all="ignore"):
        step = 10 ** np.floor(np.log10(abs(levels)))
        return np.where(levels == 0, 0, (np.round(levels / step) * step).round(12))


def _rows(
    table: ObsTable,
    layout: Layout,
    variables: Sequence[str],
    kinds: Array,
    stated: Array,
    levels: Array,
    headings: Sequence[str],
) -> Rows:
    own, count = identities(table, layout), len(kinds)
    type_names, types = own.types_or(variables, kinds)
    for kind in (kind for kind, heading in enumerate(headings) if heading):
        levels[kinds == kind] = _rounded_if_many(levels[kinds == kind])
    group = np.zeros(count, np.int64)
    for column in (kinds, types, levels, stated):
        codes, distinct = pandas.factorize(column, use_na_sentinel=False)
        group = pandas.factorize(group * len(distinct) + codes)[0]
    groups = [
        Group(
            variables[kinds[row]],
            type_names[types[row]],
            None if np.isnan(levels[row]) else float(levels[row]),
            str(stated[row]),
            headings[kinds[row]],
        )
        for row in np.unique(group, return_index=True)[1]
    ]
    places = on_two_axes([table.numbers[name] for name in own.axes], count)
    given = table.values, table.std, table.withheld, group
    return Rows(*given, own.stations, places, own.names, groups, own.axes[:2])
