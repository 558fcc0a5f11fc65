"""A Dataset to netCDF and back with the same bits, whatever its packing and its attributes.

The file holds the values as they are in memory. What would change them on the way, or what netCDF
has no type for, goes into a description for JSON.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray

from .copying import for_netcdf
from .npz import Stored
from .restart import STORED_FILL

_CODING = "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"
_RESERVED = *_CODING, "coordinates", "dtype", "bounds"
_ENCODINGS = *_RESERVED, "units", "calendar", "grid_mapping", "formula_terms", STORED_FILL


def _plain(value: object) -> object:
    if isinstance(value, np.dtype | type):
        return {"dtype": np.dtype(value).str}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiubU":
        return {"dtype": value.dtype.str, "values": value.tolist()}
    if isinstance(value, dict):
        return {"items": {str(name): _plain(own) for name, own in value.items()}}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if isinstance(value, str | int | float | None) else str(value)


def _typed(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(_typed, value)) if isinstance(value, list) else value
    if "items" in value:
        return {name: _typed(own) for name, own in value["items"].items()}
    dtype = np.dtype(value["dtype"])
    return np.array(value["values"], dtype)[()] if "values" in value else dtype


def write(dataset: xarray.Dataset, path: Path) -> Stored:
    """Write the Dataset, and return the description that `read` needs."""
    stacked = {
        d: list(own.names)
        for d in dataset.sizes
        if (own := dataset.indexes.get(d)) is not None and own.nlevels > 1
    }
    bare, variables = dataset.reset_index(list(stacked)).copy(), {}
    for name, own in bare.variables.items():
        encoding = {key: value for key, value in own.encoding.items() if key in _ENCODINGS}
        numeric = own.dtype.kind in "fiu"
        variables[name] = {
            "attrs": _plain(own.attrs),
            "encoding": _plain(encoding),
            "numeric": numeric,
        }
        own.attrs = for_netcdf({k: v for k, v in own.attrs.items() if k not in _RESERVED})
        own.encoding = {"_FillValue": None} if numeric else {}
    described = {"attrs": _plain(bare.attrs), "variables": variables, "stacked": stacked}
    bare.attrs, bare.encoding = for_netcdf(bare.attrs), {}
    bare.to_netcdf(path, engine="netcdf4")
    return described


def read(path: Path, described: Stored | None) -> xarray.Dataset:
    """Open the Dataset lazily. With no description, it is decoded like any other file."""
    if described is None:
        return xarray.open_dataset(path, engine="netcdf4")
    timed = {name: not own["numeric"] for name, own in described["variables"].items()}
    opened = xarray.open_dataset(path, engine="netcdf4", decode_times=timed, decode_timedelta=timed)
    opened.attrs = _typed(described["attrs"])
    for name, own in described["variables"].items():
        variable = opened.variables[name]
        variable.attrs, variable.encoding = _typed(own["attrs"]), _typed(own["encoding"])
    dataset = opened.set_index(described["stacked"]) if described["stacked"] else opened
    if dataset is not opened:
        dataset.set_close(opened.close)
    return dataset
