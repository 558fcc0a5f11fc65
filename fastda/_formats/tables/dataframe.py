"""Observations in a pandas DataFrame."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._time.dates import Dates
from ..missing import Attributes
from .columns import Columns, Recognizer, as_text, holds_times, locate, unit_in


def columns_of(
    given: pandas.DataFrame,
    source: Path | str,
    recognize: Recognizer,
    declared: Mapping[str, Attributes],
    name_row: Callable[[int], str] | None = None,
) -> Columns:
    """The DataFrame's checked columns. `declared` has each column's attributes, by heading."""
    indexed = any(given.index.names) and not set(given.index.names) & set(given.columns)
    frame = given.reset_index() if indexed else given
    names, data, dated = list(map(str, frame.columns)), {}, []
    places = locate(names, str(source), recognize)
    if "value" not in places:
        raise ValueError(f"{source} must have a column 'value', but has {', '.join(names)}")

    def where(row: int) -> str:
        return f"{source}, {name_row(row) if name_row else f'row {frame.index[row]}'}"

    stated: dict[str, Attributes] = {
        name: {**own, "units": str(own.get("units") or unit_in(name))}
        for name, own in ((name, declared.get(name, {})) for name in names)
    }
    for name, place in places.items():
        column = frame.iloc[:, place]
        numbers = pandas.to_numeric(column, errors="coerce")
        wrong = np.flatnonzero(numbers.isna() & column.notna())
        if column.dtype.kind == "m":
            numbers, stated[names[place]] = column.dt.total_seconds(), {"units": "s"}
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
        if column.dtype.kind in "mM" or holds_times(heading, stated[heading]["units"], first):
            dated.append(place)
    stamps = {names[place]: _stamp(frame.iloc[:, place]) for place in dated}
    headings = {name: names[places[name]] for name in data}
    return Columns(source, data, where, headings, stated, stamps, frame=frame, given=given)


def _stamp(column: pandas.Series) -> Array | Dates:
    if isinstance(column.dtype, pandas.DatetimeTZDtype):
        return Dates.from_objects(column.dt.tz_convert(None).to_numpy())
    return column.to_numpy()
