"""The latitudes and longitudes of a map projection's points.

They are computed from CF's `grid_mapping` through pyproj, which is imported only then. A false
easting or northing is in the unit of its axis, as CF says, whereas pyproj expects metres.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray

from ..._formats.missing import Attributes
from ..._geometry import units

_NOT_PROJECTED = "latitude_longitude", "rotated_latitude_longitude"


def _axes(own: xarray.DataArray) -> Iterator[xarray.DataArray]:
    for axis in "xy":
        names = f"projection_{axis}_coordinate", f"projection_{axis}_angular_coordinate"
        for one in own.coords.values():
            if one.attrs.get("standard_name") in names or str(one.name).lower() == axis:
                yield one
                break


def mapping_of(own: xarray.DataArray) -> str:
    return str(own.attrs.get("grid_mapping", own.encoding.get("grid_mapping"))).partition(":")[0]


def with_projected_coordinates(
    dataset: xarray.Dataset, placed: list[set[Hashable]]
) -> xarray.Dataset:
    """Add a latitude and a longitude for each pair of projected axes.

    `placed` has the dimensions that have latitudes already, and those are skipped.
    """
    added: dict[str, tuple[object, object]] = {}
    for own in dataset.data_vars.values():
        name = mapping_of(own)
        if name not in dataset.variables or len(axes := list(_axes(own))) != 2:
            continue
        x, y = axes
        if any({*x.dims, *y.dims} <= dimensions for dimensions in placed):
            continue
        if (suffix := f"{y.name}_{x.name}") in {key[4:] for key in added}:
            continue
        import pyproj

        stated = dict(dataset[name].attrs)
        if stated.get("grid_mapping_name") in _NOT_PROJECTED:
            continue
        for key, axis in (("false_easting", x), ("false_northing", y)):  # in the axis's own unit
            stated |= (
                {key: float(np.ravel(stated[key])[0]) * _metres(axis, stated)}
                if key in stated
                else {}
            )
        try:
            crs = pyproj.CRS.from_cf(stated)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise ValueError(f"the projection {name} cannot be understood: {error}") from None
        if not crs.is_projected:
            continue
        size = crs.axis_info[0].unit_conversion_factor
        each = (axis.astype(float) * (_metres(axis, stated) / size) for axis in (y, x))
        rows, columns = xarray.broadcast(*each)
        back = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        for role, values in zip(("lon", "lat"), back.transform(columns.values, rows.values)):
            added[f"{role}_{suffix}"] = rows.dims, np.where(np.isfinite(values), values, np.nan)
    return dataset.assign_coords(added)


def _metres(axis: xarray.DataArray, projection: Attributes) -> float:
    """The metres in one unit of the axis. A geostationary satellite's axes are scan angles."""
    unit = axis.attrs.get("units")
    if units.kind_of(unit) == "angle" and "perspective_point_height" in projection:
        height = float(np.ravel(projection["perspective_point_height"])[0])
        return height * units.conversion(unit, "rad", str(axis.name), "its projection")[0]
    return units.conversion(unit, "m", str(axis.name), "its projection")[0]
