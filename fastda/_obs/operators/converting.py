"""A table's values and errors, in the quantity and the unit of the variables that they observe."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._ensemble.variables import Variable
from ..._geometry import units
from ..table import ObsTable
from . import quantities
from .quantities import Change, Given, Water


class Conversion(NamedTuple):
    """The conversion of some observations to a variable's terms, which the feedback undoes."""

    variable: str
    rows: Array
    given: Given
    change: Change

    def subset(self, places: Array) -> "Conversion":
        """Restrict it to a subset of the table. `places` has each row's new index, or -1."""
        kept = places[self.rows] >= 0
        factor, offset, spread = (
            own[kept] if isinstance(own, np.ndarray) else own for own in self.change[:3]
        )
        change = self.change._replace(factor=factor, offset=offset, spread=spread)
        return self._replace(rows=places[self.rows][kept], change=change)


def _salinities(table: ObsTable) -> Array:
    """Return the absolute salinity observed at each row's position and time, or NaN."""
    whole, found = table.entire, np.full(len(table.entire.values), np.nan)
    for name in pandas.unique(whole.standard_names):
        own = quantities.known_as(name)
        if own and own.family == quantities.SALINITY and own.to_first:
            rows = np.flatnonzero((whole.standard_names == name) & ~whole.flagged)
            stated = whole.units["value"][rows]
            values = whole.values[rows].copy()
            for unit in pandas.unique(stated):
                size = units.conversion(units.of_salinity(unit), "g/kg", name, "gsw's")[0]
                values[stated == unit] *= size
            found[rows] = own.to_first(values, Water(whole.surroundings.subset(rows)))
    return whole.surroundings.beside(whole.times.values, found)


def conversions(table: ObsTable, rows: Array, own: Variable) -> Iterator[Conversion]:
    """Yield a conversion for each combination of standard name and units in these rows."""
    stated = [one[rows] for one in (table.standard_names, table.units["value"], table.units["std"])]
    left = np.ones(len(rows), bool)
    while left.any():
        given = Given(*(str(one[left.argmax()]) for one in stated))
        hit = np.logical_and.reduce([one == text for one, text in zip(stated, given)])
        some, left = rows[hit], left & ~hit

        def water(some: Array = some) -> Water:
            numbers = np.arange(len(table.entire.values))[table.rows][some]
            salinities = functools.cache(lambda: table.kept(_salinities)[numbers])
            return Water(table.entire.surroundings.subset(numbers), salinities)

        change = quantities.to_the_variable(given, own, table.values[some], water)
        yield Conversion(own.name, some, given, change)
