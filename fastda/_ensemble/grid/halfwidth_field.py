"""A localization half-width that varies from point to point, matched to the state's grid."""

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.tapering import NearestHalfwidth, PointHalfwidths
from ..variables import Variable
from .metric import Metric
from .sites import Site, turned


def nearest_halfwidth(
    given: PointHalfwidths, fields: list[Variable], metric: Metric
) -> NearestHalfwidth:
    """Put the half-widths on the first variable's grid that fits. Others use the nearest point."""
    wanted = []
    for own in fields:
        if not own.site:
            continue
        sizes = {name: size for name, size in own.sizes.items() if name in own.site.dimensions}
        names = given.dimensions or tuple(sizes)
        if len(names) == given.values.ndim and dict(zip(names, given.values.shape)) == sizes:
            values = given.values.transpose([names.index(name) for name in own.site.dimensions])
            values = _in_order(values, given, own.site).ravel() * given.size_of_unit
            axes = own.site.long_axes
            return NearestHalfwidth(values, metric.places(own.site.points), metric.periods, axes)
        wanted.append(str(sizes))
    got = (
        dict(zip(given.dimensions, given.values.shape)) if given.dimensions else given.values.shape
    )
    raise ValueError(
        "halfwidth must be one number, or one for each horizontal point of the state, "
        f"{' or '.join(dict.fromkeys(wanted)) or 'which has none'}; got {got}"
    )


def _in_order(values: Array, given: PointHalfwidths, site: Site) -> Array:
    """Reorder the half-widths so that their coordinates match the site's."""
    for axis in site.axes:
        if axis.dimension not in given.coordinates or axis.name not in ("", axis.dimension):
            continue
        theirs = np.array(given.coordinates[axis.dimension], float)
        if axis.columns[0] == "lon":
            theirs = turned(theirs, (axis.values.min() + axis.values.max()) / 2)
        order = np.argsort(theirs)[np.argsort(np.argsort(axis.values))]
        if not np.allclose(theirs[order], axis.values, rtol=1e-6, atol=1e-3 * abs(axis.step)):
            raise ValueError(
                f"the coordinate {axis.dimension} of halfwidth is not that of the state; "
                "interpolate it to the state's points"
            )
        values = values.take(order, axis=site.dimensions.index(axis.dimension))
    return values
