"""The true latitudes and longitudes of a grid with a rotated pole."""

from collections.abc import Hashable

import numpy as np
import xarray

from ..._formats.missing import Attributes
from ..layout import option
from .projections import mapping_of


def is_rotated(own: xarray.Variable) -> bool:
    return own.attrs.get("standard_name") in ("grid_latitude", "grid_longitude")


def _pole_of(own: xarray.DataArray, dataset: xarray.Dataset) -> Attributes | None:
    each = dataset.variables.items()
    poles = {name: one.attrs for name, one in each if "grid_north_pole_latitude" in one.attrs}
    return poles.get(mapping_of(own)) or (poles.popitem()[1] if len(poles) == 1 else None)


def with_true_coordinates(dataset: xarray.Dataset, placed: list[set[Hashable]]) -> xarray.Dataset:
    """Add a true latitude and longitude for each pair of rotated axes.

    `placed` has the dimensions that have latitudes already, and those are skipped.
    """
    added = {}
    for own in dataset.data_vars.values():
        axes = {v.attrs.get("standard_name"): v for v in own.coords.values()}
        if not {"grid_latitude", "grid_longitude"} <= axes.keys():
            continue
        rows, columns = axes["grid_latitude"], axes["grid_longitude"]
        if any({*rows.dims, *columns.dims} <= dimensions for dimensions in placed):
            continue
        if (pole := _pole_of(own, dataset)) is None:
            if str(rows.name).lower() in ("lat", "latitude"):
                raise ValueError(
                    f"{rows.name} is a grid_latitude, but nothing says where its pole is; give "
                    f"{own.name} a grid_mapping with the rotated pole, or correct the standard "
                    f"name with {option('standard_names')}"
                )
            continue
        tilt = np.radians(float(pole["grid_north_pole_latitude"]))
        lat = np.radians(rows.variable.astype(float))
        lon = np.radians(
            columns.variable.astype(float) - float(pole.get("north_pole_grid_longitude", 0))
        )
        x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        x, z = x * np.sin(tilt) - z * np.cos(tilt), x * np.cos(tilt) + z * np.sin(tilt)
        east = np.degrees(np.arctan2(y, x)) + float(pole["grid_north_pole_longitude"]) - 180
        for role, values in (("lat", np.degrees(np.arctan2(z, np.hypot(x, y)))), ("lon", east)):
            added[f"{role}_{rows.name}_{columns.name}"] = values.dims, values.values
    return dataset.assign_coords(added)
