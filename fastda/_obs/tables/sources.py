"""The one reader of tables: from DataFrames and files to checked values, errors and times."""

import dataclasses
import os
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._errors import warn
from ..._formats.netcdf import is_netcdf
from ..._formats.tables import columns as headings
from ..._formats.tables import csv_table
from ..._formats.tables.columns import Columns, as_text, bare, holds_times, tells_time
from ..._time.clock import Times
from . import renaming
from .errors import checked_errors, warn_of_other_kinds
from .reading import Reading, alike, checked_times

if TYPE_CHECKING:
    import pandas
    import xarray

Source: TypeAlias = "pandas.DataFrame | xarray.Dataset | xarray.DataArray | str | os.PathLike[str]"
Sources: TypeAlias = "Source | Sequence[Source]"


class Part(NamedTuple):
    columns: Columns  # with NaN for each missing value, and the errors filled in
    present: Array
    times: Times


def _recognizer(coordinates: Collection[str], of_names: Collection[str]) -> headings.Recognizer:
    """Recognize a Dataset's table: also latitudes, its own coordinates, and columns of names."""

    def recognize(heading: str) -> str | None:
        name = headings.PLACES.get(bare(heading)) or headings.recognize(heading)
        if name is None and bare(heading) in coordinates and not tells_time(heading):
            name = bare(heading)
        is_text = name == "variable" or (
            bare(heading) in of_names and name in (None, bare(heading))
        )
        is_text &= name not in ("value", "std") and not tells_time(heading)
        return headings.TEXT if is_text else name

    return recognize


def _listed(
    given: Sources,
) -> "Sequence[Path | pandas.DataFrame | xarray.Dataset | xarray.DataArray]":
    sources: list[Source] = (
        list(given) if isinstance(given, list | tuple) else [cast(Source, given)]
    )
    paths = [one for one in sources if isinstance(one, str | os.PathLike)]
    if paths or not sources:
        _checks.distinct_paths(paths)
    kinds = ("pandas", "DataFrame"), ("xarray", "Dataset"), ("xarray", "DataArray")
    loaded = tuple(getattr(sys.modules[name], kind) for name, kind in kinds if name in sys.modules)
    for one in (one for one in sources if not isinstance(one, (str, os.PathLike, *loaded))):
        raise TypeError(
            "the observations of a Dataset must be a pandas DataFrame, a Dataset or a path, or a "
            f"list of those; got {type(one).__name__}"
        )
    return [Path(one) if isinstance(one, str | os.PathLike) else one for one in sources]


def _has_no_bytes(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size


def _published(
    source: "Path | xarray.Dataset | xarray.DataArray",
    recognize: headings.Recognizer,
    wanted: Collection[str],
    good: Collection[float] | None,
) -> "pandas.DataFrame | None":
    """Read a data product's format, such as Argo or obs_seq; or return None for a plain table."""
    if isinstance(source, Path) and not source.is_dir() and not is_netcdf(source):
        with source.open("rb") as stream:
            if not re.match(
                rb"(?s).{0,8}\s*obs_sequence\s", stream.read(64).replace(b"\x0c", b" ")
            ):
                return None
        from ..._formats.products import dart

        return dart.read(source, good)
    from ..._formats.products import by_content

    if isinstance(source, Path):
        return by_content.of_a_file(source, recognize, wanted, good)
    dataset = (
        source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "value")
    )
    return by_content.of_a_dataset(
        cast("xarray.Dataset", dataset), wanted, good, "the Dataset of observations"
    )


def opened(
    given: Sources,
    names: Collection[str] | None,
    reading: Reading,
    placed: bool = True,
    of_names: Collection[str] = (),
) -> list[Columns]:
    """`names` are a Dataset's, in lower case. With none, a small table needs no pandas.

    The columns `of_names` give a place by its name, and are not read as numbers or dates.
    """
    rename, encoding, found = reading.rename or {}, reading.spelling.encoding, []
    usual = headings.recognize if names is None else _recognizer(names, of_names)
    recognize = renaming.recognizing(usual, rename)
    wanted = {*names, *map(str.lower, rename)} if names else ()
    sources = _listed(given)
    empty = [own for own in sources if isinstance(own, Path) and _has_no_bytes(own)]
    empty = empty if len(empty) < len(sources) else []
    for source in (own for own in sources if not (isinstance(own, Path) and own in empty)):
        frame = cast("pandas.DataFrame", source) if hasattr(source, "iloc") else None
        if frame is None and names is not None:
            frame = _published(source, recognize, wanted, reading.good_flags)
        if frame is not None:
            from ..._formats.tables.dataframe import columns_of

            stated = {name: {"units": own} for name, own in frame.attrs.get("units", {}).items()}
            if reading.places_only and "value" not in map(recognize, map(str, frame.columns)):
                frame = frame.assign(value=np.nan)
            found.append(
                columns_of(
                    frame, source if isinstance(source, Path) else "the table", recognize, stated
                )
            )
        elif not isinstance(source, Path):
            raise TypeError("a Dataset of observations is for a state that is a Dataset too")
        elif is_netcdf(source):
            from ..._formats.tables import netcdf_table

            options = placed, encoding, reading.good_flags
            found.append(netcdf_table.read_columns(source, recognize, *options))
        else:
            how = names is not None, encoding, reading.places_only
            found.append(csv_table.read_columns(source, recognize, *how))
        for heading in list(found[-1].stamps) if names is not None else ():
            if recognize(heading) == headings.TEXT or _is_a_temperature(found[-1], heading):
                del found[-1].stamps[heading]
    if full := [own for own in found if len(own.data["value"])]:
        if told := [*empty, *(own.path for own in found if not len(own.data["value"]))]:
            warn(f"there are no rows in {', '.join(map(str, told))}; the other tables are used")
        found = full
    if rename:
        renaming.apply(found, rename)
    return found


def _is_a_temperature(columns: Columns, heading: str) -> bool:
    """Whether a column T or t is more likely a temperature than a time."""
    cells = columns.stamps[heading]
    if heading != "T" and (heading != "t" or "lat" not in columns.data):
        return False
    return isinstance(cells, np.ndarray) and not holds_times(
        "", columns.stated[heading]["units"], as_text(cells[0]) if len(cells) else ""
    )


def checked(
    each: list[Columns], reading: Reading, names: Collection[str] | None = None
) -> list[Part]:
    """Check values, errors and times. In a data product, only variables in `names` need errors."""
    warn_of_other_kinds(each, reading)
    reading, parts = dataclasses.replace(reading, several=reading.several or len(each) > 1), []
    for columns in each:
        present = ~np.isnan(values := reading.values(columns)) | reading.places_only
        needed = present & ~columns.flagged
        if names is not None and columns.note("product") and columns.kinds is not None:
            ours = np.isin(
                columns.kinds, [own for own in set(columns.kinds) if own.lower() in names]
            )
            needed = needed & ours if ours.any() else needed
        errors = checked_errors(columns, needed, reading)
        parts.append(Part(columns, present, checked_times(columns, needed, reading)))
        columns.data |= {"value": values, "std": errors}
    times = alike([part.times for part in parts])
    return [part._replace(times=own) for part, own in zip(parts, times)]
