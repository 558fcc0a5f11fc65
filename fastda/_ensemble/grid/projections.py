"""The latitudes and longitudes of a map projection's points."""

from collections.abc import Iterator

import numpy as np
import xarray

from ..._formats.missing import Attributes
from ..._geometry import units


def _axes(own: xarray.DataArray) -> Iterator[xarray.DataArray]:
    for axis in "xy":
        names = f"projection_{axis}_coordinate", f"projection_{axis}_angular_coordinate"
        for one in own.coords.values():
            if one.attrs.get("standard_name") in names or str(one.name).lower() == axis:
                yield one
                break


def with_projected_coordinates(dataset: xarray.Dataset) -> xarray.Dataset:
    """Adds them for each pair of axes that a variable with a `grid_mapping` has."""
    added: dict[str, tuple[object, object]] = {}
    for own in dataset.data_vars.values():
        name = str(own.attrs.get("grid_mapping", own.encoding.get("grid_mapping"))).partition(":")[
            0
        ]
        if name not in dataset.variables or len(axes := list(_axes(own))) != 2:
            continue
        x, y = axes
        if (suffix := f"{y.name}_{x.name}") in {key[4:] for key in added}:
            continue
        import pyproj

        stated = dataset[name].attrs
        try:
            crs = pyproj.CRS.from_cf(stated)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise ValueError(f"the projection {name} cannot be understood: {error}") from None
        if not crs.is_projected:
            continue
        scale = _metres(x, stated) / crs.axis_info[0].unit_conversion_factor
        rows, columns = xarray.broadcast(y.astype(float) * scale, x.astype(float) * scale)
        back = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        for role, values in zip(("lon", "lat"), back.transform(columns.values, rows.values)):
            added[f"{role}_{suffix}"] = rows.dims, np.where(np.isfinite(values), values, np.nan)
    return dataset.assign_coords(added)


def _metres(axis: xarray.DataArray, projection: Attributes) -> float:
    unit = axis.attrs.get("units")
    if units.kind_of(unit) == "angle" and "perspective_point_height" in projection:
        height = float(np.ravel(projection["perspective_point_height"])[0])
        return height * units.conversion(unit, "rad", str(axis.name), "its projection")[0]
    return units.conversion(unit, "m", str(axis.name), "its projection")[0]
