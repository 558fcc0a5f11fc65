"""Observations by CF: gridded products, and discrete sampling geometries of any shape."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas
import xarray

from ..._geometry import units
from ..._time import moments
from ..missing import Attributes
from ..stores import listed_coordinates
from ..tables import flags
from ..tables.columns import DATUM, PLACES, bare, with_unit
from ..tables.level_names import SURFACE, datum_of, kind_of_level
from ..tables.netcdf_table import declared_role
from .rows import dates, joined, numbers, rows_of, words

RAGGED = {"sample_dimension", "instance_dimension"}
_ERROR = "(error|err|std|sd|uncertainty|standard_error)"
# What GHRSST and OISST do not link to their variables.
_ERRORS = {
    "analysed_sst": "analysis_error",
    "sea_surface_temperature": "sses_standard_deviation",
    "sst": "err",
}
_FOR_ALL = "std", "quality_level", "sses_bias", "sst_dtime"


def _along_the_samples(dataset: xarray.Dataset) -> xarray.Dataset:
    """A ragged array's stations and profiles, repeated for each of their samples."""
    for key in ("sample_dimension", "instance_dimension"):
        for name in [name for name, own in dataset.variables.items() if key in own.attrs]:
            own = dataset.variables[name]
            dataset, other, counts = dataset.drop_vars([name]), own.attrs[key], own.values
            if key == "sample_dimension":
                places = np.arange(own.size).repeat(np.nan_to_num(counts).astype(int))
                instances, samples, kept = own.dims[0], other, np.arange(len(places))
            else:
                instances, samples, kept = other, own.dims[0], np.flatnonzero(counts >= 0)
                places = counts[kept].astype(int)
            if (
                kept.max(initial=0) >= dataset.sizes[samples]
                or places.max(initial=0) >= dataset.sizes[instances]
            ):
                raise ValueError(
                    f"the ragged array's {name} does not fit its dimensions: its counts or "
                    "indices run past their end"
                )
            # A file would be read anew for each index.
            dataset = (
                dataset.compute()
                .isel({samples: kept})
                .isel({instances: xarray.Variable(samples, places)})
            )
    return dataset


def _heading(name: str, own: xarray.Variable, is_coordinate: bool) -> str | None:
    """The column heading for a variable that gives a position or a time, and else None."""
    unit = str(own.attrs.get("units", ""))
    if role := declared_role(own.attrs) or PLACES.get(name.lower(), "").removeprefix("depth"):
        return (
            role
            if units.to_degrees(unit, "north" if role == "lat" else "east", name) == 1
            else f"{role} ({unit})"
        )
    if moments.tells_time(name, own) or (is_coordinate and own.ndim and moments.holds_dates(own)):
        return (
            "time" if moments.holds_dates(own) or moments.is_text(own) else with_unit("time", unit)
        )
    kind = kind_of_level(name, {**own.attrs, "units": unit})
    at_sea = kind == "depth" or str(own.attrs.get("standard_name")).startswith("sea_water_pressure")
    if kind is not None and (is_coordinate or at_sea or own.attrs.keys() & {"axis", "positive"}):
        return with_unit(kind or name, unit)
    return with_unit(name, unit) if own.dims == (name,) else None


def _error_of(name: str, variables: Mapping[str, Attributes]) -> str | None:
    listed = str(variables[name].get("ancillary_variables", "")).split()
    errors = [
        n for n in listed if "standard_error" in str(variables.get(n, {}).get("standard_name"))
    ]
    errors += [
        n for n in variables if re.fullmatch(f"{re.escape(name)}_{_ERROR}", n, re.IGNORECASE)
    ]
    return next((n for n in (*errors, _ERRORS.get(name, ""), "std") if n in variables), None)


def _columns(
    dataset: xarray.Dataset, name: str, headings: dict[str, str]
) -> Iterator[tuple[str, str, xarray.Variable]]:
    """Yield (heading, name, values) for a variable's positions and times, and then its labels."""
    own, taken = dataset.variables[name], dict[str, str]()
    listed = listed_coordinates(own)
    fitting = {
        str(key): one
        for key, one in dataset.variables.items()
        if all(d in own.dims or n == 1 for d, n in one.sizes.items())
    }
    for key in sorted(headings.keys() & fitting.keys(), key=lambda key: key not in listed):
        heading, one = headings[key], fitting[key]
        if (first := taken.setdefault(heading, key)) != key:
            if (first in listed) == (key in listed) and not one.broadcast_equals(fitting[first]):
                raise ValueError(
                    f"{first} and {key} could each be the {heading} of {name}; drop one"
                )
        elif heading == "time":
            later = fitting.get("sst_dtime")
            if later is not None and later.dtype.kind == "m":
                later = later / np.timedelta64(1, "s")
            yield heading, key, dates(one, later)
        else:
            yield heading, key, numbers(one) if one.dtype.kind in "fiu" else words(one)
    for key, one in fitting.items():
        if key not in headings and one.ndim and (one.dtype.kind in "SUO" or "cf_role" in one.attrs):
            yield key, key, words(one)


def read(
    dataset: xarray.Dataset, wanted: Collection[str], good: Collection[float] | None, source: object
) -> pandas.DataFrame:
    """The observations of the `wanted` variables (in lower case), or of all if it has none."""
    dataset = _along_the_samples(dataset)
    variables = {str(name): own for name, own in dataset.variables.items()}
    headings = {
        n: own for n, v in variables.items() if (own := _heading(n, v, n in dataset.coords))
    }
    stated = {name: own.attrs for name, own in variables.items()}
    errors = {
        name: _error_of(name, stated)
        for name, own in variables.items()
        if name not in headings and own.dtype.kind in "fiu"
    }
    serving = {own for name, own in errors.items() if own != name}
    serving |= {own for n in stated for own in flags.of_a_value(n, (), stated) if own != n}
    serving |= {name for name in stated if flags.is_of_the_row(name)}
    places = [variables[n].dims for n, own in headings.items() if re.match(r"(lat|x)\b", own)]
    places = (
        places
        or [  # gauges, say, that are known only by the state's names for them
            own.dims[:1]
            for n, own in variables.items()
            if own.attrs.get("cf_role") == "timeseries_id"
            or (own.dims == (n,) and n.lower() in wanted and own.dtype.kind in "SUOiu")
            if bare(headings.get(n, "")) != "time"
        ]
    )
    names = [
        name
        for name in errors
        if name not in (*serving, *_FOR_ALL)
        and not variables[name].attrs.keys() & {"flag_meanings", "cf_role", "grid_mapping_name"}
        and any(set(own) <= set(variables[name].dims) for own in places)
        and variables[name].ndim
        and not name.endswith(("_bnds", "_bounds"))
    ]
    floating = [name for name in names if variables[name].dtype.kind == "f"]
    names = (
        ["value"]
        if "value" in names
        else [name for name in names if name.lower() in wanted] or floating
    )
    each = []
    for name in names:
        values, columns = numbers(variables[name]), list(_columns(dataset, name, headings))
        more: dict[str, xarray.Variable | str] = {heading: own for heading, _, own in columns}
        used = {key: heading for heading, key, _ in columns if key in headings}
        lengths = [key for key, own in used.items() if bare(own) in ("depth", "height")]
        if len(datums := {datum_of(key, stated[key]) for key in lengths}) == 1:
            is_usual = datums == {SURFACE} and bare(used[lengths[0]]) == "depth"
            more[DATUM] = "" if is_usual else datums.pop()
        if name == "sea_surface_temperature" and "sses_bias" in variables:
            values = values.copy(data=(values - numbers(variables["sses_bias"]).fillna(0)).values)
        if error := errors[name]:
            given, ours = (own.attrs.get("units") for own in (variables[error], values))
            more["std"] = numbers(variables[error]) * units.conversion(given, ours, error, name)[0]
        bad, own_flags = {}, flags.of_a_value(name, (), stated)
        for flag in flags.of_a_value(name, used, stated):
            marks = words(variables[flag])
            if all(d in values.dims or n == 1 for d, n in marks.sizes.items()):
                found = flags.is_bad(flag, marks.values, stated[flag], good)
                bad[flag] = xarray.Variable(marks.dims, found)
                if flag in own_flags and not flags.is_of_the_row(flag):
                    more["quality"] = marks
        each.append(rows_of(None if name == "value" else name, values, more, bad))
    return joined(each, source)
