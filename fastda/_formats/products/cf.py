"""Observations by CF: gridded products, and discrete sampling geometries of any shape."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas
import xarray

from ..._geometry import units
from ..._time import moments
from ..tables.columns import PLACES, with_unit
from ..tables.level_names import kind_of_level
from ..tables.netcdf_table import declared_role
from . import argo
from .rows import FLAGGED, dates, is_bad, joined, numbers, rows_of, words

RAGGED = {"sample_dimension", "instance_dimension"}
_ERROR = "(error|err|std|sd|uncertainty|standard_error)"
_FLAG = "(qc|flags?|quality|quality_flag|qartod_aggregate|qc_agg)"
# What GHRSST and OISST do not link to their variables.
_ERRORS = {
    "analysed_sst": "analysis_error",
    "sea_surface_temperature": "sses_standard_deviation",
    "sst": "err",
}
_FOR_ALL = "std", "quality_level", "sses_bias", "sst_dtime"
_GOOD = re.compile(
    r"good|best|acceptable|excellent|pass|nominal|no_qc|not_eval|changed|interpolated|estimated"
)
_BAD = re.compile(r"bad|fail|not_good|not_acc|unacc|suspect|invalid|reject|out_of|outside")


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
                raise ValueError(f"the ragged array's {name} does not fit its dimensions")
            # A file would be read anew for each index.
            dataset = (
                dataset.compute()
                .isel({samples: kept})
                .isel({instances: xarray.Variable(samples, places)})
            )
    return dataset


def _heading(name: str, own: xarray.Variable, is_coordinate: bool) -> str | None:
    """If it gives a place or a time."""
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
    if kind is not None and (
        is_coordinate or kind == "depth" or own.attrs.keys() & {"axis", "positive"}
    ):
        return with_unit(kind or name, unit)
    return with_unit(name, unit) if own.dims == (name,) else None


def _linked(dataset: xarray.Dataset, name: str) -> tuple[str | None, list[str]]:
    """Its errors, and its flags."""
    variables = {str(key): own for key, own in dataset.variables.items()}
    listed = [
        n for n in str(dataset[name].attrs.get("ancillary_variables", "")).split() if n in variables
    ]

    def named(ending: str) -> list[str]:
        return [
            n for n in variables if re.fullmatch(f"{re.escape(name)}_{ending}", n, re.IGNORECASE)
        ]

    errors = [n for n in listed if "standard_error" in str(variables[n].attrs.get("standard_name"))]
    errors += [*named(_ERROR), _ERRORS.get(name, ""), "std"]
    flags = [n for n in listed if "flag_meanings" in variables[n].attrs] or [
        *named(_FLAG),
        "quality_level",
    ]
    return next((n for n in errors if n in variables), None), [n for n in flags if n in variables]


def _bad(name: str, flags: xarray.Variable, good: Collection[float] | None) -> xarray.Variable:
    meanings, stated = str(flags.attrs.get("flag_meanings", "")).lower().split(), flags.attrs
    values = xarray.Variable(
        flags.dims,
        pandas.to_numeric(words(flags).values.ravel(), errors="coerce").reshape(flags.shape),
    )
    if good is not None:
        return is_bad(values, good)
    if "flag_masks" in stated and "flag_values" not in stated:
        bits = sum(
            int(bit)
            for bit, word in zip(np.ravel(stated["flag_masks"]), meanings)
            if _BAD.search(word)
        )
        return (values.fillna(0).astype(np.int64) & bits) != 0
    codes = stated.get("flag_values", ())
    codes = re.findall(r"-?\d+", codes) if isinstance(codes, str) else np.ravel(codes)
    good = [
        float(code)
        for code, word in zip(codes, meanings)
        if _GOOD.search(word) and not _BAD.search(word)
    ]
    if not good and name == "quality_level":
        good = [4, 5]
    elif not good and not meanings and name.endswith("_QC"):
        good = list(argo.GOOD)  # OceanSITES has the same
    elif not good:
        raise ValueError(f"nothing says which values of {name} are good; see good_flags")
    return is_bad(values, good)


def _columns(
    dataset: xarray.Dataset, name: str, headings: dict[str, str]
) -> Iterator[tuple[str, xarray.Variable]]:
    """The places and the times of a variable, and then the text and counts that come along."""
    own, taken = dataset.variables[name], dict[str, str]()
    listed = str(own.encoding.get("coordinates", own.attrs.get("coordinates", ""))).split()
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
            yield heading, dates(one, later)
        else:
            yield heading, numbers(one) if one.dtype.kind in "fiu" else words(one)
    for key, one in fitting.items():
        if key not in headings and one.ndim and (one.dtype.kind in "SUO" or "cf_role" in one.attrs):
            yield key, words(one)


def read(
    dataset: xarray.Dataset, wanted: Collection[str], good: Collection[float] | None, source: object
) -> pandas.DataFrame:
    """Only the `wanted` variables, in lower case, if it has any."""
    dataset = _along_the_samples(dataset)
    variables = {str(name): own for name, own in dataset.variables.items()}
    headings = {
        n: own for n, v in variables.items() if (own := _heading(n, v, n in dataset.coords))
    }
    links = {
        n: _linked(dataset, n)
        for n, v in variables.items()
        if n not in headings and v.dtype.kind in "fiu"
    }
    serving = {n for name, (error, flags) in links.items() for n in (error, *flags) if n != name}
    places = [variables[n].dims for n, own in headings.items() if re.match(r"(lat|x)\b", own)]
    names = [
        name
        for name in links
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
        values, more = numbers(variables[name]), dict(_columns(dataset, name, headings))
        error, flags = links[name]
        if name == "sea_surface_temperature" and "sses_bias" in variables:
            values = values.copy(data=(values - numbers(variables["sses_bias"]).fillna(0)).values)
        if error:
            given, ours = (own.attrs.get("units") for own in (variables[error], values))
            more["std"] = numbers(variables[error]) * units.conversion(given, ours, error, name)[0]
        for flag in flags:
            more["quality"] = words(variables[flag])
            more[FLAGGED] = _bad(flag, variables[flag], good) | more.get(FLAGGED, False)
        each.append(rows_of(None if name == "value" else name, values, more))
    return joined(each, source)
