"""Observations in a pandas DataFrame."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._time.dates import Dates
from .columns import Columns, Recognizer, as_text, holds_times, locate, unit_in


def columns_of(
    given: pandas.DataFrame,
    source: Path | str,
    recognize: Recognizer,
    declared: Mapping[str, str],
    name_row: Callable[[int], str] | None = None,
) -> Columns:
    """`declared` has units by heading."""
    indexed = any(given.index.names) and not set(given.index.names) & set(given.columns)
    frame = given.reset_index() if indexed else given
    names, data, dated = list(map(str, frame.columns)), {}, []
    places = locate(names, str(source), recognize)
    if "value" not in places:
        raise ValueError(f"{source} must have a column 'value', but has {', '.join(names)}")

    def where(row: int) -> str:
        return f"{source}, {name_row(row) if name_row else f'row {frame.index[row]}'}"

    units = {
        name: declared.get(names[place]) or unit_in(names[place]) for name, place in places.items()
    }
    for name, place in places.items():
        column = frame.iloc[:, place]
        numbers = pandas.to_numeric(column, errors="coerce")
        wrong = np.flatnonzero(numbers.isna() & column.notna())
        if column.dtype.kind == "m":
            numbers, units[name] = column.dt.total_seconds(), "s"
        elif name == "time" and (column.dtype.kind == "M" or len(wrong)):
            dated.append(place)
            continue
        elif len(wrong) or column.dtype.kind in "bM":
            row = wrong[0] if len(wrong) else 0
            raise ValueError(f"{where(row)}: {name} {column.iloc[row]!r} is not a number")
        data[name] = numbers.to_numpy(float, copy=True, na_value=np.nan)
    for place in (place for place in range(len(names)) if place not in places.values()):
        column, heading = frame.iloc[:, place], names[place]
        first = as_text(column.iloc[0]) if len(column) and column.dtype.kind == "O" else ""
        if column.dtype.kind in "mM" or holds_times(heading, declared.get(heading, ""), first):
            dated.append(place)
    stamps = {names[place]: _stamp(frame.iloc[:, place]) for place in dated}
    return Columns(source, data, where, units, stamps, frame=given)


def _stamp(column: pandas.Series) -> Array | Dates:
    if isinstance(column.dtype, pandas.DatetimeTZDtype):
        return Dates.from_objects(column.dt.tz_convert(None).to_numpy())
    return column.to_numpy()
