"""JEDI's IODA: groups of variables along `Location`."""

from collections.abc import Collection, Mapping

import pandas
import xarray

from ..._time.moments import holds_dates, is_text
from .rows import FLAGGED, dates, is_bad, joined, numbers, rows_of, words

GROUPS = "MetaData", "ObsValue", "ObsError", "PreQC", "EffectiveQC"
_PLACES = {"latitude": "lat", "longitude": "lon", "datetime": "time"}
_LEVELS = {"pressure": "Pa", "air_pressure": "Pa", "height": "m", "depth": "m"}


def _metadata(group: xarray.Dataset) -> dict[str, xarray.Variable]:
    found = {}
    for name, own in ((str(name), own) for name, own in group.variables.items()):
        heading = _PLACES.get(name.lower(), name)
        if name in _LEVELS:
            heading = f"{name.removeprefix('air_')} ({own.attrs.get('units', _LEVELS[name])})"
        if heading == "time" and (holds_dates(own) or is_text(own)):
            found[heading] = dates(own)
        else:
            found[heading] = numbers(own) if own.dtype.kind == "f" else words(own)
    return found


def read(groups: Mapping[str, xarray.Dataset], good: Collection[float] | None) -> pandas.DataFrame:
    """A flag of 0 is good. Each channel is a kind of its own."""
    empty, each = xarray.Dataset(), []
    described = _metadata(groups.get("MetaData", empty))
    for name, own in groups["ObsValue"].data_vars.variables.items():
        more = {
            heading: one for heading, one in described.items() if set(one.dims) <= set(own.dims)
        }
        if name in groups.get("ObsError", empty):
            more["std"] = numbers(groups["ObsError"].variables[name])
        for group in (
            group for group in ("PreQC", "EffectiveQC") if name in groups.get(group, empty)
        ):
            more["quality"] = flags = groups[group].variables[name]
            more[FLAGGED] = is_bad(flags, good or [0])
        if own.ndim == 1:
            each.append(rows_of(str(name), numbers(own), more))
        for place, channel in enumerate(groups[""][own.dims[1]].values if own.ndim == 2 else ()):
            index = {own.dims[1]: place}
            those = {key: one.isel(index, missing_dims="ignore") for key, one in more.items()}
            each.append(rows_of(f"{name}_{int(channel)}", numbers(own.isel(index)), those))
    return joined(each, "the IODA file")
