"""Observations in a netCDF file: every variable is spread over the dimensions of `value`."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import pandas

from fastda_kernels.jit import Array

from ..._geometry.units import GRID_POINTS, unit
from ..._geometry.units import stated as stated_unit
from ..._grid import AXES
from ..._time.dates import Dates, dates_of, is_dated
from ..missing import Attributes, Missing
from ..netcdf import opened
from . import flags
from .columns import FLAGGED, FLAGGED_BY, Columns, Recognizer, bare, locate, tells_time
from .dataframe import columns_of
from .encodings import legacy
from .level_names import kind_of_level

_TIME_NAMES = "time", "forecast_period"


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]  # those of a length over one
    values: Array
    attributes: Attributes

    def spread(self, sizes: dict[str, int]) -> Array:
        order = np.argsort([list(sizes).index(name) for name in self.dimensions])
        shape = [size if name in self.dimensions else 1 for name, size in sizes.items()]
        arranged = self.values.transpose(order).reshape(shape)
        return np.broadcast_to(arranged, tuple(sizes.values())).ravel()


def _read(
    variable: netCDF4.Variable, sizes: dict[str, int], shared: Attributes, encoding: str | None
) -> _Variable | None:
    """Read a variable, or return None if it has dimensions beyond `sizes`."""
    own, lengths = dict(variable.__dict__), dict(zip(variable.dimensions, variable.shape))
    letters = variable.dtype == "S1" and variable.ndim and variable.dimensions[-1] not in sizes
    if letters:
        lengths.popitem()
    lengths = {name: size for name, size in lengths.items() if size != 1}
    if lengths.keys() - sizes.keys():
        return None
    variable.set_auto_mask(False)
    variable.set_auto_chartostring(False)
    values = np.asarray(variable[...])
    if letters:
        values = np.ascontiguousarray(values).view(f"S{max(values.shape[-1], 1)}")
    if values.dtype.kind == "S":
        try:
            values = np.char.decode(values, own.get("_Encoding", encoding or "utf-8"))
        except UnicodeDecodeError:
            values = np.vectorize(legacy, [object])(values)
    elif values.dtype.kind == "V":  # a compound type
        values = values.astype(object)
    elif values.dtype.kind in "fiu":
        values = Missing.declared(own, own | {"dtype": variable.dtype}, shared).blanked(values)
    return _Variable(tuple(lengths), values.reshape(tuple(lengths.values())), own)


def declared_role(stated: Attributes) -> str | None:
    own = unit(stated.get("units"))
    by_name = {"latitude": "lat", "longitude": "lon"}.get(str(stated.get("standard_name")))
    return by_name or {"north": "lat", "east": "lon"}.get(own.of if own else "")


def _by_attributes_first(file: netCDF4.Dataset, by_name: Recognizer) -> Recognizer:
    """A recognizer that knows latitude and longitude by their attributes before their names."""
    roles, file_names = {name: by_name(name) for name in file.variables}, set(file.variables)
    for role in ("lat", "lon") if by_name("lat") else ():
        declared = [name for name in roles if declared_role(file[name].__dict__) == role]
        declared = [name for name in declared if by_name(name) == role] or declared
        if declared:
            roles = {
                n: role if n in declared else own
                for n, own in roles.items()
                if own != role or n in declared
            }
    return lambda name: roles.get(name) if name in file_names else by_name(name)


def read_columns(
    path: Path,
    recognize: Recognizer,
    placed: bool,
    encoding: str | None,
    good: Collection[float] | None,
) -> Columns:
    """Read a netCDF table. With `placed`, each dimension needs a position or a time along it."""
    with opened(path) as file:
        names, recognize = list(file.variables), _by_attributes_first(file, recognize)
        known = {own: names[place] for own, place in locate(names, str(path), recognize).items()}
        if "value" not in known:
            raise ValueError(f"{path} must have a variable 'value', but has {', '.join(names)}")
        sizes = dict(zip(file[known["value"]].dimensions, file[known["value"]].shape))
        kept = {n: own for n in names if (own := _read(file[n], sizes, file.__dict__, encoding))}
    for role, name in known.items():
        if name not in kept and role in (*AXES, "index", "std", "time", "step", "cycle"):
            raise ValueError(
                f"{path}: {name} has dimensions that are not among those of value, {tuple(sizes)}"
            )
    if not known.keys() & {"index", "lat", "lon"}:  # a field on the grid may have no coordinates
        for name in [d for d in sizes if bare(d) in (*AXES, "variable") and bare(d) not in known]:
            kept.setdefault(
                name, _Variable((name,), np.arange(sizes[name]), {"units": GRID_POINTS})
            )

    def name_row(row: int) -> str:
        places = np.unravel_index(row, tuple(sizes.values()))
        return "at " + ", ".join(f"{name}={place}" for name, place in zip(sizes, places))

    frame = pandas.DataFrame({name: own.spread(sizes) for name, own in kept.items()})
    declared = {n: {"units": v.attributes.get("unit"), **v.attributes} for n, v in kept.items()}
    if (of_values := declared[known["value"]])["units"]:
        of_values["units"] = stated_unit(of_values)
    levels = [n for n, own in declared.items() if kind_of_level(n, own) is not None]
    places = [*(name for role, name in known.items() if role != "std"), *levels]
    bad = {
        name: flags.is_bad(name, frame[name].to_numpy(), declared[name], good)
        for name in flags.of_a_value(known["value"], (n for n in places if n in kept), declared)
    }
    if bad and FLAGGED not in frame:  # or else its own column has the last word
        frame[FLAGGED_BY] = flags.named(bad)
        frame[FLAGGED] = frame[FLAGGED_BY] != ""
    columns = columns_of(frame, path, recognize, declared, name_row)
    for name, (_, _, stated) in kept.items():
        if recognize(name) == "time":
            columns.calendar = stated.get("calendar", "standard")
        elif is_dated(stated):
            columns.stamps[name] = dates_of(frame[name].to_numpy(float), stated)
        elif stated.get("axis") == "T" or str(stated.get("standard_name")) in _TIME_NAMES:
            columns.stamps[name] = frame[name].to_numpy()
    if not any(isinstance(stamp, Dates) for stamp in columns.stamps.values()):
        for name in (name for name in sizes if tells_time(name) and name not in kept):
            columns.stamps[name] = _Variable((name,), np.arange(sizes[name]), {}).spread(sizes)
    told = [
        own.dimensions
        for name, own in kept.items()
        if recognize(name) not in (None, "value", "std")
        or bare(name) == "variable"
        or name in columns.stamps
        or (recognize("depth") and kind_of_level(name, columns.stated[name]) is not None)
    ]
    for name, size in sizes.items() if placed and told else ():
        repeats = len(sizes) == 1 and not tells_time(name)  # a list, of one place and time
        if size > 1 and not repeats and not any(name in own for own in told):
            raise ValueError(
                f"{path}: nothing says where or when the values along {name!r} are; give a "
                "place or a time along it, or select one"
            )
    return columns
