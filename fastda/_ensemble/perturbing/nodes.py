"""Matrices F with F Fᵀ = exp(-r² / 2L²), from white noise at nodes to a field at any points.

A Gaussian is the convolution of two narrower ones, so each row is one of those, sampled at nodes
about L apart. That is coarser than `blurring`, and holds the correlation to about 0.04.

The cost is highest for a very large field whose length is a grid spacing or less, since there are
then as many nodes as points.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fastda_kernels.jit import Array

from ..._geometry.blurring import blurring
from ..._geometry.interpolation import on_sphere

Matrix: TypeAlias = "sparse.csr_array | Array"
# The numbers of the nodes around each point, and their squared distances in spacings.
_Around: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# For consecutive points: the weights, their nodes, and how many of them each point has.
_Weights: TypeAlias = tuple[Array, Array, Array]

_FOUR = np.arange(-1, 3)[:, None]  # the nodes along one axis that are within reach
_AT_THE_REACH = math.exp(-4)  # taken off each weight, so that a field has no steps
_SPACING = 1.04  # in lengths; it makes up for that
_POLAR_RINGS = 3  # so curved that four nodes of each are too few
_CURVED_RINGS = 12  # so curved that smoothing along and then across them would differ
_INNERMOST = 5  # nodes
_LONG = 0.45  # in radii: beyond it, the convolution on a sphere is no longer Gaussian
_AT_ONCE = 2**13  # points
_MOST_NODES = 2**30  # along an axis, so that all their numbers fit an int64


def along_an_axis(places: Array, period: float, length: float) -> Matrix:
    matrix = blurring(places[None], np.array([period]), length)
    if matrix.shape[1] <= 1.25 * len(places):
        return matrix
    # For a short length, the Cholesky factor needs less noise, and is as sparse.
    correlation = (matrix @ matrix.T + 1e-6 * sparse.identity(len(places))).tocsc()
    factors = splu(correlation, "NATURAL", diag_pivot_thresh=0)
    root = sparse.csr_array(factors.L @ sparse.diags(np.sqrt(factors.U.diagonal())))
    root.data[abs(root.data) < 2e-3] = 0
    root.eliminate_zeros()
    return root


def on_a_plane(y: Array, x: Array, length: float) -> Matrix:
    spacing = max(_SPACING * length, max(np.ptp(y), np.ptp(x)) / _MOST_NODES)
    y, x = ((own - own.min()) / spacing + 1 for own in (y, x))
    width = int(x.max()) + 3

    def around(y: Array, x: Array) -> tuple[Array, Array]:
        rows, columns = np.floor(y) + _FOUR, np.floor(x) + _FOUR
        squares = np.square(rows - y, dtype="f4")[:, None] + np.square(columns - x, dtype="f4")
        return width * rows.astype(np.int64)[:, None] + columns.astype(np.int64), squares

    return _matrix(_weights(around, y, x))


def on_the_sphere(latitudes: Array, longitudes: Array, length: float) -> Matrix:
    """F for points given in degrees. `length` is in radii of the sphere."""
    if length > _LONG:
        return _of_low_rank(on_sphere(latitudes, longitudes), length)
    rings = _Rings(length)
    parts, order = rings.weights(rings.y_of(latitudes), longitudes / 360 % 1)
    matrix = _matrix(parts)
    return matrix if (np.diff(order) > 0).all() else matrix[np.argsort(order, kind="stable")]


def on_a_graticule(
    latitudes: Array, longitudes: Array, length: float
) -> tuple[Matrix, Matrix] | None:
    """F for a latitude-longitude grid, as two cheaper factors; or None if they gain nothing.

    The first gives rows at the longitudes: one for each ring of nodes, and one for each latitude
    near a pole. The second goes from those rows to the latitudes.
    """
    rings = _Rings(length)
    y, x = rings.y_of(latitudes), longitudes / 360 % 1
    is_polar = np.minimum(y, rings.count - 1 - y) < _CURVED_RINGS
    if is_polar.all():
        return None
    weights, numbers, counts = _joined(_weights(rings.across, y[~is_polar], y[~is_polar]))
    used, columns = np.unique(numbers, return_inverse=True)
    if len(used) > 2 * len(counts):
        return None

    def at_the_longitudes(rows: Array) -> tuple[Array, Array]:
        return rows.repeat(len(x)), np.tile(x, len(rows))

    polar, order = rings.weights(*at_the_longitudes(y[is_polar]))
    first = _matrix(_weights(rings.along, *at_the_longitudes(used.astype(float))) + polar)
    if (np.diff(order) < 0).any():
        rows = len(used) * len(x)
        first = first[np.append(np.arange(rows), rows + np.argsort(order, kind="stable"))]
    across = sparse.csr_array((weights, columns, np.append(0, counts.cumsum())))
    second = sparse.block_diag([across, sparse.identity(is_polar.sum(), "f4")], "csr")
    return first, sparse.csr_array(second)[np.argsort(np.argsort(is_polar, kind="stable"))]


class _Rings:
    """Nodes in rings of latitude. A point's y counts those from the south; its x is in turns."""

    def __init__(self, length: float) -> None:
        self._spacing = max(_SPACING * length, 2 * math.pi / _MOST_NODES)
        self.count = max(round(math.pi / self._spacing), 1)
        self._step = math.pi / self.count

    def y_of(self, latitudes: Array) -> Array:
        return (latitudes / 180 + 0.5) * self.count - 0.5

    def _radii(self, y: Array) -> Array:
        return np.sin((y + 0.5) * self._step)

    def _sizes(self, rings: Array) -> Array:
        return np.rint(2 * self.count * self._radii(rings))

    def _squares(self, y: Array, rings: Array, turns: Array) -> Array:
        """The squared chords to the nodes, in spacings. `turns` are differences in longitude."""
        north = np.square(np.sin((0.5 * self._step * (rings - y)).astype("f4")))
        radii = (self._radii(y) * self._radii(rings)).astype("f4")
        return (north + radii * np.square(np.sin(np.pi * turns))) * (4 / self._spacing**2)

    def weights(self, y: Array, x: Array) -> tuple[list[_Weights], Array]:
        """The points' weights, region by region, and the order that this puts the points in."""
        south, north = y < _POLAR_RINGS - 0.5, y > self.count - _POLAR_RINGS - 0.5
        regions: list[tuple[Array, _Around]] = [
            (south, functools.partial(self._of_a_cap, False)),
            (~(south | north), self._around),
            (north, functools.partial(self._of_a_cap, True)),
        ]
        parts = [part for own, around in regions for part in _weights(around, y[own], x[own])]
        return parts, np.concatenate([np.flatnonzero(own) for own, _ in regions])

    def across(self, y: Array, x: Array) -> tuple[Array, Array]:
        """An `_Around` for smoothing across the rings, with each ring as one node."""
        rings = np.floor(y) + _FOUR
        return rings.astype(np.int64), self._squares(y, rings, np.zeros(1, "f4"))

    def along(self, y: Array, x: Array) -> tuple[Array, Array]:
        """An `_Around` for smoothing along the rings, for points that lie on them."""
        return self._on(y[None, None], y, x)

    def _around(self, y: Array, x: Array) -> tuple[Array, Array]:
        return self._on((np.floor(y) + _FOUR)[:, None], y, x)

    def _on(self, rings: Array, y: Array, x: Array) -> tuple[Array, Array]:
        sizes = self._sizes(rings)
        west = np.floor(x * sizes)
        turns = (_FOUR.astype("f4") + (west - x * sizes).astype("f4")) / sizes.astype("f4")
        nodes, ends = west.astype(np.int64) + _FOUR, sizes.astype(np.int64)
        nodes[:, 0] += ends[:, 0] * (nodes[:, 0] < 0)
        nodes[:, 1:] -= ends * (nodes[:, 1:] >= ends)
        nodes += 2 * self.count * rings.astype(np.int64)
        return nodes, self._squares(y, rings, turns)

    def _of_a_cap(self, is_north: bool, y: Array, x: Array) -> tuple[Array, Array]:
        """An `_Around` for a polar cap.

        Three nodes around the pole would make the correlation lopsided there. So the innermost ring
        has more, each standing for less area, and a little further out.
        """
        sizes = self._sizes(np.arange(_POLAR_RINGS + 2)).astype(np.int64)
        crowding, sizes[0] = _INNERMOST / sizes[0], _INNERMOST
        rings = np.arange(len(sizes)).repeat(sizes)[:, None]
        places = rings + 0.1 * (rings == 0)
        rings, places = (self.count - 1 - own if is_north else own for own in (rings, places))
        nodes = np.concatenate([np.arange(size) for size in sizes])[:, None]
        squares = self._squares(y, places, (nodes / sizes.repeat(sizes)[:, None] - x).astype("f4"))
        squares[:_INNERMOST] += math.log(crowding) / 2
        return np.broadcast_to(2 * self.count * rings + nodes, squares.shape), squares


def _weights(around: _Around, y: Array, x: Array) -> list[_Weights]:
    parts = []
    for first in range(0, len(y), _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        nodes, squares = (one.reshape(-1, len(y[own])) for one in around(y[own], x[own]))
        weights = (np.exp(-squares) - _AT_THE_REACH).clip(0)
        weights /= np.sqrt(np.square(weights).sum(axis=0))
        near = weights > 0
        kept = np.flatnonzero(near.T)
        parts.append((weights.T.ravel()[kept], nodes.T.ravel()[kept], near.sum(axis=0)))
    return parts


def _joined(parts: list[_Weights]) -> _Weights:
    weights, nodes, counts = map(np.concatenate, zip(*parts))
    return weights, nodes, counts


def _matrix(parts: list[_Weights]) -> "sparse.csr_array":
    """The sparse F. Unused nodes get no column, and those of a single point share one."""
    weights, nodes, counts = _joined(parts)
    if nodes.max() > 2 * len(nodes):
        nodes = np.unique(nodes, return_inverse=True)[1]
    users, ends = np.bincount(nodes), np.append(0, counts.cumsum())
    index = np.int32 if 2 * len(nodes) < 2**31 else np.int64
    if np.count_nonzero(users == 1) < len(counts):
        columns = (np.cumsum(users > 0, dtype=index) - 1)[nodes]
        return sparse.csr_array((weights, columns, ends.astype(index)))
    columns = (np.cumsum(users > 1, dtype=index) - 1)[nodes]
    is_shared = users[nodes] > 1
    own = np.sqrt(np.add.reduceat(np.square(weights) * ~is_shared, ends[:-1]))
    shared = sparse.csr_array(
        (weights[is_shared], columns[is_shared], np.append(0, is_shared.cumsum())[ends]),
        (len(counts), np.count_nonzero(users > 1)),
    )
    return sparse.csr_array(sparse.hstack([shared, sparse.diags(own, format="csr")], "csr"))


def _of_low_rank(places: Array, length: float) -> Array:
    """F for a long length, from 80 nodes on a Fibonacci spiral (Nyström's method)."""
    k = np.arange(80) + 0.5
    nodes = on_sphere(np.degrees(np.arcsin(1 - k / 40)), 180 * (1 + math.sqrt(5)) * k)
    variances, modes = np.linalg.eigh(np.exp((nodes @ nodes.T - 1) / length**2))
    kept = variances > 1e-4 * variances[-1]
    root = modes[:, kept] / np.sqrt(variances[kept])
    parts = []
    for first in range(0, len(places), _AT_ONCE):
        rows = np.exp((places[first : first + _AT_ONCE] @ nodes.T - 1) / length**2) @ root
        parts.append((rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("f4"))
    return np.concatenate(parts)
