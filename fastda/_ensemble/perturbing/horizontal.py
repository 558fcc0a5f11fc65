"""From white noise to fields with a correlation length, at the points of a grid or a mesh."""

import math

import numpy as np
from scipy import sparse

from fastda_kernels.jit import Array

from ..grid.metric import EARTH_RADIUS, Metric
from ..grid.sites import Site
from . import nodes
from .nodes import Matrix

_WIDEST_GAP = 0.4  # in lengths. Interpolating over it changes the deviation by under 3%.


class Horizontal:
    """Turns `size` values of white noise into one correlated field.

    A rectilinear grid on a plane is smoothed along each axis in turn. Any other grid takes its
    field from `nodes`. If it is much finer than the correlation length, only some rows and columns
    do, and the rest are interpolated.
    """

    def __init__(self, site: Site | None, length: float | str | None) -> None:
        self._from_nodes: Matrix | None = None
        self._along: dict[int, Matrix] = {}  # by axis
        self._shape = site.shape if site else ()
        if site and site.count > 1 and length is not None:
            site.check_distances("length")
            metric, is_spherical = (
                Metric(site, [length]),
                site.spherical and isinstance(length, str),
            )
            if site.rectilinear and not is_spherical:
                self._axis_by_axis(site, metric, Metric.length(length))
            else:
                self._through_nodes(site, metric, Metric.length(length))
        self.size = (
            math.prod(self._shape) if self._from_nodes is None else self._from_nodes.shape[1]
        )

    def _axis_by_axis(self, site: Site, metric: Metric, length: float) -> None:
        for n, axis in enumerate(site.axes):
            if axis.dimension and len(axis.values) > 1:
                positions = np.tile([own.values[0] for own in site.axes], (len(axis.values), 1))
                positions[:, n], place = axis.values, n - len(site.axes)
                given = metric.places(positions)[:, place], metric.periods[place], length
                matrix = nodes.along_an_axis(*given).astype("f4")
                self._along[site.dimensions.index(axis.dimension)] = matrix
        self._shape = tuple(
            self._along[n].shape[1] if n in self._along else size
            for n, size in enumerate(site.shape)
        )

    def _through_nodes(self, site: Site, metric: Metric, length: float) -> None:
        y, x = _coordinates(site, metric)
        unit = math.radians(EARTH_RADIUS) if site.spherical else 1
        # The order of a mesh's points says nothing of their places.
        for axis in range(y.ndim) if y.ndim > 1 or site.rectilinear else ():
            along = np.append(0, _steps(y, x, axis, site.spherical).cumsum()) * unit / length
            kept = _thinned(along)
            if len(kept) < 0.7 * len(along):
                self._along[axis] = _interpolation(along, kept)
                y, x = (own.take(kept, axis) if own.shape[axis] > 1 else own for own in (y, x))
        is_a_graticule = site.spherical and site.rectilinear and y.ndim == 2
        given = y.ravel(), x.ravel(), length / EARTH_RADIUS
        if is_a_graticule and (steps := nodes.on_a_graticule(*given)):
            self._from_nodes, across = steps
            self._along[0] = self._along[0] @ across if 0 in self._along else across
            self._shape = across.shape[1], x.size
            return
        y, x = np.broadcast_arrays(y, x)
        self._shape = y.shape
        if site.spherical:
            self._from_nodes = nodes.on_the_sphere(y.ravel(), x.ravel(), length / EARTH_RADIUS)
        else:
            self._from_nodes = nodes.on_a_plane(y.ravel(), x.ravel(), length)

    def fields(self, noise: Array) -> Array:
        """Turn (size, count) noise into (points, count) fields, which may share its memory."""
        count = noise.shape[1]
        values = noise if self._from_nodes is None else self._from_nodes @ noise
        values = values.reshape(*self._shape, count)
        for axis, matrix in sorted(self._along.items(), reverse=True):
            values = np.moveaxis(values, axis, 0)
            rows = matrix @ values.reshape(len(values), -1)
            values = np.moveaxis(rows.reshape(-1, *values.shape[1:]), 0, axis)
        return values.reshape(-1, count)


def _coordinates(site: Site, metric: Metric) -> list[Array]:
    """The site's y and x, in degrees or metres, each broadcastable to its shape."""
    if not site.spherical:
        return list(metric.places(np.nan_to_num(site.points)).T[1:].reshape(2, *site.shape))
    each = []
    for axis in site.axes:
        along = [n if d == axis.dimension else 1 for d, n in zip(site.dimensions, site.shape)]
        shape = along if axis.dimension or len(axis.values) == 1 else site.shape
        each.append(np.nan_to_num(axis.values).reshape(shape))
    return [each[0].clip(-90, 90), each[1]]


def _steps(y: Array, x: Array, axis: int, is_spherical: bool) -> Array:
    """The longest distance from each index along the axis to the next."""
    north, east = (np.diff(own, axis=axis) if own.shape[axis] > 1 else 0 * own for own in (y, x))
    if is_spherical:
        radii = np.cos(np.radians(y))
        radii = np.delete(radii, 0, axis) if y.shape[axis] > 1 else radii
        east = ((east + 180) % 360 - 180).astype("f4") * radii.astype("f4")
    squares = np.square(north, dtype="f4") + np.square(east, dtype="f4")
    longest = np.sqrt(squares.max(axis=tuple(set(range(y.ndim)) - {axis})), dtype=float)
    return longest[: max(y.shape[axis], x.shape[axis]) - 1]


def _thinned(along: Array) -> Array:
    """The fewest indices, from the first to the last, that leave no gap too wide."""
    reach = np.searchsorted(along, along + _WIDEST_GAP, "right") - 1
    kept = [0]
    while kept[-1] < len(along) - 1:
        kept.append(max(int(reach[kept[-1]]), kept[-1] + 1))
    return np.array(kept)


def _interpolation(along: Array, kept: Array) -> Matrix:
    """The matrix of linear interpolation from `kept`, scaled to preserve the mean variance."""
    rows = np.arange(len(along))
    before = np.minimum(np.searchsorted(kept, rows, "right") - 1, len(kept) - 2)
    gaps = np.diff(along[kept])[before]
    share = (along - along[kept][before]) / np.where(gaps > 0, gaps, 1)
    variance = np.mean(1 - 2 * share * (1 - share) * (1 - np.exp(-0.5 * gaps**2)))
    weights = np.column_stack([1 - share, share]).ravel() / math.sqrt(variance)
    columns = np.column_stack([before, before + 1]).ravel()
    return sparse.csr_array((weights.astype("f4"), columns, 2 * np.arange(len(along) + 1)))
