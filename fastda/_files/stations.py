"""Observations of a Dataset, from DataFrames and files, as one `Table`."""

import dataclasses
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from .._labelled.table import Table
from .._time.clock import Times
from .._time.dates import Dates, dates_of, is_dated
from .._time.spelling import looks_like_a_date
from . import columns as headings
from .columns import Columns, bare, is_code, locate, tells_time, unit_in
from .netcdf import is_netcdf, is_time, missing_codes, refuse_if_cut_short
from .observations import distinct
from .reading import Reading, alike, checked_errors, checked_times
from .stamps import texts
from .table import read_table

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _recognizer(coordinates: Collection[str]) -> headings.Recognizer:
    """`coordinates` are the Dataset's, in lower case."""

    def recognize(heading: str) -> str | None:
        name = headings.PLACES.get(bare(heading)) or headings.recognize(heading)
        if name is None and bare(heading) in coordinates and not tells_time(heading):
            return bare(heading)
        return None if name == "variable" else name

    return recognize


def _from_frame(
    frame: Any, source: Any, recognize: headings.Recognizer, declared: dict[str, str]
) -> Columns:
    frame = (
        frame.reset_index()
        if any(frame.index.names) and not set(frame.index.names) & set(frame.columns)
        else frame
    )
    names, data, dated = list(map(str, frame.columns)), {}, []
    places = locate(names, str(source), recognize)
    if "value" not in places:
        raise ValueError(f"{source} must have a column 'value', but has {', '.join(names)}")

    def where(row: int) -> str:
        return f"{source}, row {frame.index[row]}"

    given = {
        name: declared.get(names[place]) or unit_in(names[place]) for name, place in places.items()
    }
    for name, place in places.items():
        column = frame.iloc[:, place]
        numbers = pandas.to_numeric(column, errors="coerce")
        wrong = np.flatnonzero(numbers.isna() & column.notna())
        if column.dtype.kind == "m":
            numbers, given[name] = column.dt.total_seconds(), "s"
        elif name == "time" and (column.dtype.kind == "M" or len(wrong)):
            dated.append(place)
            continue
        elif len(wrong) or column.dtype.kind in "bM":
            row = wrong[0] if len(wrong) else 0
            raise ValueError(f"{where(row)}: {name} {column.iloc[row]!r} is not a number")
        data[name] = numbers.to_numpy(float, copy=True, na_value=np.nan)
    unread = [place for place in range(len(names)) if place not in places.values()]
    dated += [p for p in unread if _holds_times(names[p], frame.iloc[:, p])]
    others = [names[place] for place in dated if frame.iloc[:, place].nunique() > 1]
    stamps = {names[place]: _stamp(frame.iloc[:, place]) for place in dated}
    return Columns(source, data, where, given, others, stamps)


def _stamp(column: Any) -> Any:
    if isinstance(column.dtype, pandas.DatetimeTZDtype):
        return Dates.from_objects(column.dt.tz_convert(None).to_numpy())
    return column.to_numpy()


def _holds_times(heading: str, column: Any) -> bool:
    first = texts(column.iloc[:1].to_numpy(object)) if column.dtype.kind == "O" else ()
    written = any(looks_like_a_date(text) and not text[:8].isdigit() for text in first)
    return tells_time(heading) or column.dtype.kind in "mM" or written


def _from_netcdf(path: Path, recognize: headings.Recognizer) -> tuple[Columns, Any]:
    refuse_if_cut_short(path)
    try:
        dataset = xarray.load_dataset(path, decode_times=False, decode_timedelta=False)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None
    value = next(
        (dataset[name] for name in dataset.variables if recognize(str(name)) == "value"), None
    )
    if value is None:
        raise ValueError(
            f"{path} must have a variable 'value', but has {', '.join(map(str, dataset.variables))}"
        )
    kept = {
        str(name): own
        for name, own in dataset.variables.items()
        if set(own.dims) <= set(value.dims)
    }
    spread = {
        name: own.set_dims(value.sizes).transpose(*value.dims).values.ravel()
        for name, own in kept.items()
    }
    frame = pandas.DataFrame(
        {name: v.astype(str) if v.dtype.kind == "S" else v for name, v in spread.items()}
    )
    columns = _from_frame(
        frame,
        path,
        recognize,
        {name: str(own.attrs.get("units", "")) for name, own in kept.items()},
    )
    columns.other_times += [
        n
        for n, own in kept.items()
        if not recognize(n) and is_time(n, own.attrs) and frame[n].nunique() > 1
    ]
    for name, own in kept.items():
        if recognize(name) == "time":
            columns.calendar = own.attrs.get("calendar", "standard")
        elif is_dated(own.attrs):
            columns.stamps[name] = dates_of(spread[name], own.attrs)
    if not any(isinstance(stamp, Dates) for stamp in columns.stamps.values()):
        timed = [str(d) for d, size in value.sizes.items() if size > 1 and tells_time(str(d))]
        columns.other_times += timed
    columns.data["value"][
        is_code(columns.data["value"], missing_codes(value.attrs, dataset.attrs))
    ] = np.nan
    return columns, frame


def _read(source: Any, recognize: headings.Recognizer) -> tuple[Columns, Any]:
    if isinstance(source, pandas.DataFrame):
        return _from_frame(source, "the table", recognize, source.attrs.get("units", {})), source
    if is_netcdf(source):
        return _from_netcdf(source, recognize)
    columns = read_table(source, recognize, keep_all=True)
    return columns, pandas.DataFrame(columns.whole)


def _sources(given: Any) -> list[Any]:
    sources = list(given) if isinstance(given, list | tuple) else [given]
    if sources and all(isinstance(one, str | os.PathLike) for one in sources):
        return distinct(sources)
    if not sources or not all(isinstance(one, pandas.DataFrame) for one in sources):
        raise TypeError(
            "the observations of a Dataset must be a pandas DataFrame or a path, or a list of "
            f"either; got {type(given).__name__}"
        )
    return sources


class _Part(NamedTuple):
    columns: Columns  # with NaN for each missing value, and the errors filled in
    frame: Any
    kinds: Array | None
    times: Times


def _checked(source: Any, recognize: headings.Recognizer, reading: Reading) -> _Part:
    columns, frame = _read(source, recognize)
    present = reading.present(columns)
    columns.refuse_errors_in_another_unit()
    errors = checked_errors(columns, present, reading.std)
    times = checked_times(columns, present, reading)
    columns.data |= {"value": np.where(present, columns.data["value"], np.nan), "std": errors}
    named = [name for name in (*frame.columns, *frame.index.names) if bare(str(name)) == "variable"]
    if not named:
        return _Part(columns, frame, None, times)
    kinds = frame[named[0]] if named[0] in frame else frame.index.get_level_values(named[0])
    codes, names = pandas.factorize(kinds, use_na_sentinel=False)
    return _Part(
        columns, frame, np.array([str(name).strip() for name in names], object)[codes], times
    )


def read_stations(given: Any, dataset: xarray.Dataset, reading: Reading) -> Table:
    recognize = _recognizer({str(name).lower() for name in (*dataset.variables, *dataset.sizes)})
    sources = _sources(given)
    reading = dataclasses.replace(reading, several=len(sources) > 1)
    parts = [_checked(source, recognize, reading) for source in sources]
    if len({part.kinds is None for part in parts}) > 1:
        raise ValueError("all the tables or none must have a column 'variable'")
    times, counts = alike([part.times for part in parts]), [len(part.frame) for part in parts]
    numbers, declared = {}, {}
    for name in dict.fromkeys(name for part in parts for name in part.columns.data):
        own = [part.columns.data.get(name, np.full(n, np.nan)) for part, n in zip(parts, counts)]
        numbers[name] = np.concatenate(own) if len(own) > 1 else own[0]
        units = np.array([part.columns.units.get(name, "") for part in parts], object)
        declared[name] = units.repeat(counts) if len(own) > 1 else np.broadcast_to(units, counts)
    frames, kinds = [part.frame for part in parts], [p.kinds for p in parts if p.kinds is not None]
    return Table(
        frames[0] if len(parts) == 1 else pandas.concat(frames, ignore_index=True),
        numbers.pop("value"),
        numbers.pop("std"),
        np.concatenate(kinds) if kinds else None,
        numbers,
        declared,
        times[0]._replace(values=np.concatenate([own.values for own in times])),
    )


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run what starts as a formula does. A plain number is none."""
    if (
        not isinstance(cell, str)
        or not _FORMULA.match(cell)
        or re.fullmatch(r"[-+][\d.]+([eE][-+]?\d+)?", cell)
    ):
        return cell
    return f"'{cell}"


def write_feedback(path: Path, frame: Any) -> None:
    safe = frame.rename(columns=_as_text)
    for name in safe.columns[[dtype.kind == "O" for dtype in safe.dtypes]]:
        safe[name] = safe[name].map({cell: _as_text(cell) for cell in safe[name].unique()})
    safe.to_csv(path, index=False, compression=None)
