"""The LETKF's update: each tile of points on its own."""

from collections.abc import Callable

import numpy as np

from fastda_kernels import letkf as kernels
from fastda_kernels.innovations import EXTRA_ROWS, USED
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.stacks import weight_lines

from ..._geometry.localization import Localizer, Neighbours, Places, Taper
from ..._geometry.taper_pieces import Pieces
from ..._system import buffers
from ..._system.threads import ranged
from ..strides import Patch, patches
from ..tiles import Scratch
from ..view import Sight, View
from . import ladders


class LocalTiles:
    """A `TileUpdate`."""

    def __init__(self, seen: Array) -> None:
        self._seen, self._members = seen, len(seen) - EXTRA_ROWS

    @staticmethod
    def notes(sight: Sight, localizer: Callable[[], Localizer], places: Places) -> Array:
        return sight.seen.T

    @classmethod
    def from_notes(cls, notes: Array, order: Array) -> "LocalTiles":
        seen = buffers.aligned(notes.shape[1], len(order), zeroed=False)
        for row, given in zip(seen, notes.T):
            row[...] = given[order]
        return cls(seen)

    def cost(self, layers: int) -> float:
        return self._members * (5 + layers) * 0.8

    def prepared(self, taper: Taper) -> Taper:
        return taper

    def scratch(self, layers: int, longest: int) -> Scratch:
        shapes = kernels.scratch_shapes(self._members, layers, longest)
        shapes += [(weight_lines(self._members), LANES)] * kernels.may_form(self._members, layers)
        # The products run over their padding, where stray denormals would slow Intel's CPUs.
        return tuple([buffers.aligned(*shape) for shape in shapes])

    def update(
        self, scratch: Scratch, start: int, taper: Taper, rows: Array, layout: tuple[int, int]
    ) -> None:
        weights, series = (scratch[5], None) if scratch[5:] else (None, ladders.chebyshev())
        given = scratch[:5], start, (*taper.arrays, taper.shared), rows, layout, self._seen
        if kernels.analyze(*given, rational := ladders.rational(), weights, series):
            kernels.analyze_precise(*given, rational, weights)


def bind_local(view: View, neighbours: Neighbours) -> Callable[[], None]:
    work, tiles = view.work, LocalTiles(view.seen)
    layers = work.grid.variables
    pieces = Pieces(neighbours, tiles.cost(layers), work.rows.nbytes)
    run = pieces.bind(tiles.update, lambda longest: tiles.scratch(layers, longest))
    layout = (work.width, layers)

    def update() -> None:
        view.decorrelate()
        run(work.rows, layout)

    return update


def bind_strided(view: View, neighbours: Neighbours, stride: int) -> Callable[[], None]:
    work, tiles, nodes = view.work, LocalTiles(view.seen), neighbours.localizer.nodes(stride)
    runs = [(run, nodes.of(run)) for run in patches(nodes, work.members, 0, work.width)]
    reached = view.touched = np.empty(work.width)

    def solve(first: int, last: int) -> None:
        for run, own in runs[first:last]:
            patch = Patch(own, neighbours, tiles, view.row(USED)[None], work.members)
            layout = work.width, work.grid.variables
            patch.bind(slice(None))(work.rows, run.start // LANES, layout)
            reached[run] = patch.sums(slice(None))[0]

    solve_all = ranged(solve, len(runs), work.pass_cost * work.members)

    def update() -> None:
        view.decorrelate()
        solve_all()

    return update
