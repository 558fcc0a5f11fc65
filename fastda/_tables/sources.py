"""The one reader of tables: from DataFrames and files to checked values, errors and times."""

import dataclasses
import os
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._formats.netcdf import is_netcdf
from .._formats.tables import columns as headings
from .._formats.tables import csv_table
from .._formats.tables.columns import Columns, as_text, bare, holds_times, tells_time
from .._time.clock import Times
from .reading import Reading, alike, checked_errors, checked_times

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "pandas.DataFrame | str | os.PathLike[str]"
Sources: TypeAlias = "Source | Sequence[Source]"


class Part(NamedTuple):
    columns: Columns  # with NaN for each missing value, and the errors filled in
    present: Array
    times: Times


def _recognizer(coordinates: Collection[str]) -> headings.Recognizer:
    """A state with names also has places on the globe, and its variables' names are text."""

    def recognize(heading: str) -> str | None:
        name = headings.PLACES.get(bare(heading)) or headings.recognize(heading)
        if name is None and bare(heading) in coordinates and not tells_time(heading):
            return bare(heading)
        return None if name == "variable" else name

    return recognize


def _listed(given: Sources) -> "Sequence[Path | pandas.DataFrame]":
    sources: list[Source] = (
        list(given) if isinstance(given, list | tuple) else [cast(Source, given)]
    )
    if all(isinstance(one, str | os.PathLike) for one in sources):
        return _checks.distinct_paths(sources)
    loaded = sys.modules.get("pandas")
    if not loaded or not all(isinstance(one, loaded.DataFrame) for one in sources):
        raise TypeError(
            "the observations of a Dataset must be a pandas DataFrame or a path, or a list of "
            f"either; got {type(given).__name__}"
        )
    return sources


def opened(
    given: Sources, names: Collection[str] | None, encoding: str | None, placed: bool = True
) -> list[Columns]:
    """`names` are a Dataset's, in lower case. With none, a small table needs no pandas."""
    recognize, found = headings.recognize if names is None else _recognizer(names), []
    for source in _listed(given):
        if not isinstance(source, Path):
            from .._formats.tables.dataframe import columns_of

            stated = {name: {"units": own} for name, own in source.attrs.get("units", {}).items()}
            found.append(columns_of(source, "the table", recognize, stated))
        elif is_netcdf(source):
            from .._formats.tables import netcdf_table

            found.append(netcdf_table.read_columns(source, recognize, placed, encoding))
        else:
            found.append(csv_table.read_columns(source, recognize, names is not None, encoding))
        for heading in list(found[-1].stamps) if names is not None else ():
            if _is_a_temperature(found[-1], heading):
                del found[-1].stamps[heading]
    return found


def _is_a_temperature(columns: Columns, heading: str) -> bool:
    """Among stations, T is most likely one. It is reported as not used."""
    cells = columns.stamps[heading]
    if heading != "T" and (heading != "t" or "lat" not in columns.data):
        return False
    return isinstance(cells, np.ndarray) and not holds_times(
        "", columns.stated[heading]["units"], as_text(cells[0]) if len(cells) else ""
    )


def checked(each: list[Columns], reading: Reading) -> list[Part]:
    """With their times in one calendar."""
    reading, parts = dataclasses.replace(reading, several=len(each) > 1), []
    for columns in each:
        present = ~np.isnan(values := reading.values(columns))
        errors = checked_errors(columns, present, reading)
        parts.append(Part(columns, present, checked_times(columns, present, reading)))
        columns.data |= {"value": values, "std": errors}
    times = alike([part.times for part in parts])
    return [part._replace(times=own) for part, own in zip(parts, times)]
