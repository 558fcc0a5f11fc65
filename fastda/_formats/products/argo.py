"""Argo's profile files, as its user's manual defines them.

An observation is good if the flags of its value, pressure, position and date are all among
`ARGO_GOOD`. The errors are the instrument's, without any error of representation.
"""

from collections.abc import Collection

import numpy as np
import pandas
import xarray

from ..._geometry.sea_pressure import depth_of
from ..tables.columns import INSTRUMENT, STANDARD_NAME
from ..tables.flags import ARGO_GOOD
from .rows import dates, is_bad, joined, numbers, rows_of, words

_QUANTITIES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}
_ALONG = {"platform": "PLATFORM_NUMBER", "profile": "CYCLE_NUMBER"}


def is_argo(dataset: xarray.Dataset) -> bool:
    return {"N_PROF", "N_LEVELS"} <= set(dataset.sizes) and "PRES" in dataset.variables


def _flags(dataset: xarray.Dataset, name: str) -> xarray.Variable:
    """A variable's flags as integers: 9 (missing) for a blank, and 0 if the file lacks it."""
    if name not in dataset.variables:
        return xarray.Variable((), 0)
    own = words(dataset.variables[name])
    found = pandas.to_numeric(own.values.ravel(), errors="coerce")
    return xarray.Variable(own.dims, np.nan_to_num(found, nan=9).astype(int).reshape(own.shape))


def _is_adjusted(dataset: xarray.Dataset, name: str) -> xarray.Variable:
    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(dataset.variables):
        modes, listed = (
            words(dataset.variables[n]) for n in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS")
        )
        return (((modes == "A") | (modes == "D")) & (listed == name)).any("N_PARAM")
    modes = words(dataset.variables.get("DATA_MODE", xarray.Variable((), "R")))
    return (modes == "A") | (modes == "D")


def _best(dataset: xarray.Dataset, name: str) -> tuple[xarray.Variable, xarray.Variable]:
    """The values and their flags: adjusted ones in the profiles whose mode says so."""
    values, flags = numbers(dataset.variables[name]), _flags(dataset, f"{name}_QC")
    if f"{name}_ADJUSTED" in dataset.variables:
        raw, stated = ~_is_adjusted(dataset, name), values.attrs
        values = values.where(raw, numbers(dataset.variables[f"{name}_ADJUSTED"]))
        flags, values.attrs = flags.where(raw, _flags(dataset, f"{name}_ADJUSTED_QC")), stated
    return values, flags


def read(dataset: xarray.Dataset, good: Collection[float] | None) -> pandas.DataFrame:
    variables, good = dataset.variables, ARGO_GOOD if good is None else good
    (pressure, flags), lat = _best(dataset, "PRES"), numbers(variables["LATITUDE"])
    shared = {"lat": lat, "lon": numbers(variables["LONGITUDE"])}
    shared |= {
        "depth (m)": xarray.apply_ufunc(depth_of, pressure, lat),
        "sea pressure (dbar)": pressure,
    }
    shared |= {"time": dates(variables["JULD"])} if "JULD" in variables else {}
    shared |= {name: words(variables[own]) for name, own in _ALONG.items() if own in variables}
    bad = {"PRES_QC": is_bad(flags, good) | pressure.isnull()}
    bad |= {n: is_bad(_flags(dataset, n), good) for n in ("POSITION_QC", "JULD_QC")}
    each = []
    for name, own in ((str(name), own) for name, own in variables.items()):
        measured = own.dtype.kind == "f" and own.dims == pressure.dims and name != "PRES"
        if measured and not name.endswith(("_ADJUSTED", "_ERROR", "_dPRES")):
            values, flags = _best(dataset, name)
            more: dict[str, xarray.Variable | str] = {**shared, "quality": flags}
            more |= {STANDARD_NAME: _QUANTITIES[name]} if name in _QUANTITIES else {}
            if (error := variables.get(f"{name}_ADJUSTED_ERROR")) is not None:
                more["std"] = numbers(error)
            each.append(rows_of(name, values, more, {f"{name}_QC": is_bad(flags, good)} | bad))
    frame = joined(each, "the Argo file")
    if "std" in frame and frame["std"].notna().any():
        frame.attrs[INSTRUMENT] = float(frame["std"].max())
    return frame
