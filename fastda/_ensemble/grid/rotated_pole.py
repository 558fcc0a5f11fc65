"""The true latitudes and longitudes of a grid with a rotated pole."""

import numpy as np
import xarray


def with_true_coordinates(dataset: xarray.Dataset) -> xarray.Dataset:
    """Adds them for each pair of rotated axes that a variable has."""
    poles = [v.attrs for v in dataset.variables.values() if "grid_north_pole_latitude" in v.attrs]
    if len(poles) != 1:
        return dataset
    [pole], added = poles, {}
    tilt = np.radians(float(pole["grid_north_pole_latitude"]))
    for own in dataset.data_vars.values():
        axes = {v.attrs.get("standard_name"): v for v in own.coords.values()}
        if not {"grid_latitude", "grid_longitude"} <= axes.keys():
            continue
        rows, columns = axes["grid_latitude"], axes["grid_longitude"]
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
