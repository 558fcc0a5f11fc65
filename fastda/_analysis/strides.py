"""An update by weights that are solved at nodes, and interpolated to the points between.

This is the LETKF with a `stride` (Yang and others, 2009). `_geometry.nodes` places the nodes.
"""

import functools
from collections.abc import Callable

import numpy as np

from fastda_kernels import blending, stacks
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._geometry.localization import Neighbours, Taper
from .._geometry.mesh_nodes import MeshNodes
from .._geometry.nodes import Nodes
from .._system import buffers
from .tiles import TileUpdate

_PATCH_VALUES, AT_ONCE = 2**22, 2**17  # weights that a thread holds, and that it solves at once
_ENOUGH_PATCHES, _SMALLEST_PATCH = 8, 2048


def patches(nodes: Nodes | MeshNodes, members: int, first: int, last: int) -> list[slice]:
    """Cut the points into runs of whole tiles: long ones, since edge nodes are solved twice."""
    fitting = int(_PATCH_VALUES / members**2 / nodes.density)
    size = min(fitting, max((last - first) // _ENOUGH_PATCHES, _SMALLEST_PATCH))
    size = buffers.padded(max(size, 1))
    return [slice(begin, min(begin + size, last)) for begin in range(first, last, size)]


def weights_of(tiles: TileUpdate, taper: Taper, members: int) -> Array:
    """The weights, as (members + 1, members, points): the update of the identity matrix."""
    points = len(taper.spans) * LANES
    width = buffers.staggered(points)
    rows = buffers.aligned(members + 2, buffers.staggered(members * width))
    layers = rows[:, : members * width].reshape(members + 2, members, width)
    layers[np.arange(members), np.arange(members)] = 1
    scratch = tiles.scratch(members, taper.longest)
    tiles.update(scratch, 0, tiles.prepared(taper), rows, (width, members))
    return layers[:-1, :, :points]


class Patch:
    """The weights for a run of whole tiles, and sums of `values`, in the `neighbours`' order."""

    def __init__(
        self, nodes: Nodes, neighbours: Neighbours, tiles: TileUpdate, values: Array, members: int
    ) -> None:
        self._nodes, self._members, count = nodes, members, len(nodes.places)
        self._solved = buffers.aligned(count, 4 * buffers.padded(-(-(members + 1) * members // 4)))
        self._sums = np.empty((len(values), count))
        step = buffers.padded(max(AT_ONCE // members**2, 1))
        for first in range(0, count, step):
            self._solve(np.arange(first, min(first + step, count)), neighbours, tiles, values)

    def _solve(self, some: Array, neighbours: Neighbours, tiles: TileUpdate, values: Array) -> None:
        members, count = self._members, len(some)
        padded = np.pad(some, (0, -count % LANES), "edge")
        own = self._nodes
        taper = neighbours.around(own.places[padded].T, own.levels[padded], own.classes[padded])
        weights = weights_of(tiles, taper, members)
        solved = self._solved[some[0] : some[-1] + 1, : (members + 1) * members]
        solved.reshape(count, members + 1, members)[...] = weights[:, :, :count].transpose(2, 0, 1)
        self._sums[:, some] = taper.sums(values)[:, :count]

    def sums(self, points: slice) -> Array:
        """The tapered sums of the values, interpolated from the nodes to these points."""
        corners, shares = self._nodes.corners[points], self._nodes.shares[points]
        return np.einsum("rpc,pc->rp", self._sums[:, corners], shares, order="C")

    def bind(self, points: slice) -> Callable[[Array, int, tuple[int, int]], None]:
        """A call that takes the rows, the tile at which the points start, and the layout."""
        members, own = self._members, self._nodes
        lines = max(stacks.weight_lines(members), self._solved.shape[1])
        scratch = buffers.lines(lines), buffers.lines(8 * (members + 4))
        given = self._solved, own.corners[points], own.shares[points]
        return functools.partial(blending.blend, scratch, *given)
