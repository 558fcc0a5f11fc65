"""The observations of a Dataset, from all their sources, as one table."""

from dataclasses import dataclass

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from .._formats.tables.columns import Columns, bare
from .._time.clock import Times
from . import sources
from .reading import Reading


@dataclass(eq=False)
class Table:
    frame: pandas.DataFrame  # as the user knows it, for the feedback and for their own functions
    values: Array  # NaN for missing
    std: Array
    kinds: Array | None  # the text of the column `variable`
    numbers: dict[str, Array]  # the columns that may give a place, by their bare names
    units: dict[str, Array]  # of each row, since files may differ; "" for none
    times: Times


def kinds_of(columns: Columns) -> Array | None:
    frame = columns.frame
    assert frame is not None
    named = [name for name in (*frame.columns, *frame.index.names) if bare(str(name)) == "variable"]
    if not named:
        return None
    kinds = frame[named[0]] if named[0] in frame else frame.index.get_level_values(named[0])
    codes, names = pandas.factorize(kinds, use_na_sentinel=False)
    return np.array([str(name).strip() for name in names], object)[codes]


def names_in(dataset: xarray.Dataset) -> set[str]:
    return {str(name).lower() for name in (*dataset.variables, *dataset.sizes)}


def read_table(
    given: sources.Sources, dataset: xarray.Dataset, reading: Reading, own_operator: bool = False
) -> Table:
    parts = sources.checked(sources.opened(given, names_in(dataset), not own_operator), reading)
    each, counts = [part.columns for part in parts], [len(part.present) for part in parts]
    kinds = [own for own in map(kinds_of, each) if own is not None]
    if 0 < len(kinds) < len(parts):
        raise ValueError("all the tables or none must have a column 'variable'")
    numbers, declared = {}, {}
    for name in dict.fromkeys(name for columns in each for name in columns.data):
        own = [columns.data.get(name, np.full(n, np.nan)) for columns, n in zip(each, counts)]
        numbers[name] = np.concatenate(own) if len(own) > 1 else own[0]
        units = np.array([columns.units.get(name, "") for columns in each], object)
        declared[name] = units.repeat(counts) if len(own) > 1 else np.broadcast_to(units, counts)
    frames = [columns.frame for columns in each]
    return Table(
        frames[0] if len(parts) == 1 else pandas.concat(frames, ignore_index=True),
        numbers.pop("value"),
        numbers.pop("std"),
        np.concatenate(kinds) if kinds else None,
        numbers,
        declared,
        parts[0].times._replace(values=np.concatenate([part.times.values for part in parts])),
    )
