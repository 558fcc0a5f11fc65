"""The LETKF's update: each tile of points on its own."""

from collections.abc import Callable

from fastda_kernels import letkf as kernels
from fastda_kernels.innovations import EXTRA_ROWS
from fastda_kernels.jit import Array

from ..._geometry.localization import Localizer, Neighbours, Places, Taper
from ..._geometry.taper_pieces import Pieces
from ..._system import buffers
from ..tile_by_tile import Scratch
from ..view import Sight, View
from . import ladders


class LocalTiles:
    """A `TileUpdate`."""

    def __init__(self, seen: Array) -> None:
        self._seen, self._members = seen, len(seen) - EXTRA_ROWS
        self._chebyshev, self._rational = ladders.chebyshev(), ladders.rational()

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
        # The products run over their padding, where stray denormals would slow Intel's CPUs.
        return tuple([buffers.aligned(*shape) for shape in shapes])

    def update(
        self, scratch: Scratch, start: int, taper: Taper, rows: Array, layout: tuple[int, int]
    ) -> None:
        given = scratch, start, taper.arrays, rows, layout, self._seen
        if kernels.analyze(*given, self._chebyshev, self._rational):
            kernels.analyze_precise(*given, self._rational)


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
