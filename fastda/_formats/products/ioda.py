"""JEDI's IODA: groups of variables along `Location`.

An observation is good if the `QualityMarker` of its value, position and level is at most 3, and the
last `EffectiveQC` is 0. `PreQC` must be 0, or at most 3 if there is an `EffectiveQC`.
"""

import re
from collections.abc import Collection, Iterator, Mapping

import pandas
import xarray

from ..._time.moments import holds_dates, is_text
from ..tables.columns import DATUM, STANDARD_NAME
from ..tables.level_names import GEOID, SURFACE
from .rows import dates, is_bad, joined, numbers, rows_of, words

_PLACES = {"latitude": "lat", "longitude": "lon", "datetime": "time"}
_LEVELS = {  # the kind, the usual unit and the datum of a height
    **dict.fromkeys(["pressure", "air_pressure", "airPressure"], ("pressure", "Pa", "")),
    **dict.fromkeys(["depth", "depthBelowWaterSurface"], ("depth", "m", "")),
    **dict.fromkeys(["height", "altitude"], ("height", "m", GEOID)),
    "heightAboveSurface": ("height", "m", SURFACE),
}
_QUANTITIES = {
    "waterTemperature": "sea_water_temperature",
    "waterPotentialTemperature": "sea_water_potential_temperature",
    "waterConservativeTemperature": "sea_water_conservative_temperature",
    "salinity": "sea_water_practical_salinity",
    "absoluteSalinity": "sea_water_absolute_salinity",
    "seaSurfaceTemperature": "sea_surface_temperature",
    "seaSurfaceSkinTemperature": "sea_surface_skin_temperature",
    "seaSurfaceSalinity": "sea_surface_salinity",
    "airTemperature": "air_temperature",
    "potentialTemperature": "air_potential_temperature",
    "virtualTemperature": "virtual_temperature",
    "dewpointTemperature": "dew_point_temperature",
    "specificHumidity": "specific_humidity",
    "relativeHumidity": "relative_humidity",
}
_QUANTITIES |= {name: name for name in _QUANTITIES.values()}  # as older files call them
# QualityMarker is on PREPBUFR's scale. JEDI writes an EffectiveQC for each outer loop.
_MARKS, _PRE, _VERDICT = "QualityMarker", "PreQC", r"EffectiveQC\d*"
_USABLE_MARKS, _PASSED = range(4), (0,)
GROUPS = re.compile(f"MetaData|ObsValue|ObsError|{_MARKS}|{_PRE}|{_VERDICT}")


def _metadata(group: xarray.Dataset) -> dict[str, tuple[str, xarray.Variable]]:
    """Each variable by its heading, with its name."""
    found = {}
    for name, own in ((str(name), own) for name, own in group.variables.items()):
        heading = _PLACES.get(name.lower(), name)
        if name in _LEVELS:
            heading = f"{_LEVELS[name][0]} ({own.attrs.get('units', _LEVELS[name][1])})"
            heading = name if heading in found else heading
        if heading == "time" and (holds_dates(own) or is_text(own)):
            found[heading] = name, dates(own)
        else:
            found[heading] = name, numbers(own) if own.dtype.kind == "f" else words(own)
    return found


def _flags(
    groups: Mapping[str, xarray.Dataset], name: str, good: Collection[float] | None
) -> Iterator[tuple[str, xarray.Variable, xarray.Variable]]:
    """For each of a variable's flags: its name, its values, and where it is bad."""
    having = [group for group in sorted(groups) if name in groups[group].variables]
    verdicts = [group for group in having if re.fullmatch(_VERDICT, group)][-1:]
    # EffectiveQC has taken PreQC into account, so with it only PreQC's worst values count.
    accepted = {_MARKS: _USABLE_MARKS, _PRE: _USABLE_MARKS if verdicts else _PASSED}
    for group in [*(own for own in accepted if own in having), *verdicts]:
        own = groups[group].variables[name]
        bad = is_bad(own, accepted.get(group, _PASSED) if good is None else good)
        yield f"{group}/{name}", own, bad & numbers(own).notnull() if group == _MARKS else bad


def read(groups: Mapping[str, xarray.Dataset], good: Collection[float] | None) -> pandas.DataFrame:
    """Read IODA's groups. Each channel becomes a variable of its own, such as `NAME_7`."""
    empty, each = xarray.Dataset(), []
    described = _metadata(groups.get("MetaData", empty))
    for name, own in groups["ObsValue"].data_vars.variables.items():
        fitting = {h: one for h, one in described.items() if set(one[1].dims) <= set(own.dims)}
        more = {heading: values for heading, (_, values) in fitting.items()}
        places = [key for key, _ in fitting.values() if key in _LEVELS or key.lower() in _PLACES]
        if name in groups.get("ObsError", empty):
            more["std"] = numbers(groups["ObsError"].variables[name])
        bad = {}
        for flag, values, where in _flags(groups, str(name), good):
            more["quality"], bad[flag] = values, where
        marks = {_MARKS: groups.get(_MARKS, empty)}
        bad |= {flag: one for key in places for flag, _, one in _flags(marks, key, good)}
        said = {
            STANDARD_NAME: own.attrs.get(STANDARD_NAME) or _QUANTITIES.get(str(name), ""),
            DATUM: next((_LEVELS[n][2] for n in places if n in _LEVELS and _LEVELS[n][2]), ""),
        }
        if own.ndim == 1:
            each.append(rows_of(str(name), numbers(own), {**more, **said}, bad))
        for place, channel in enumerate(groups[""][own.dims[1]].values if own.ndim == 2 else ()):
            index = {own.dims[1]: place}
            those, theirs = (
                {key: one.isel(index, missing_dims="ignore") for key, one in some.items()}
                for some in (more, bad)
            )
            kind, values = f"{name}_{int(channel)}", numbers(own.isel(index))
            each.append(rows_of(kind, values, {**those, **said}, theirs))
    return joined(each, "the IODA file")
