"""The LETKF's update: each tile of points on its own."""

from collections.abc import Callable

from fastda_kernels import letkf as kernels
from fastda_kernels.jit import Array

from .._geometry.localization import Neighbours, Taper
from .._geometry.pieces import Pieces
from .._system import buffers
from . import ladders
from .view import View


def bind_local(view: View, neighbours: Neighbours) -> Callable[[], None]:
    work, members, layers = view.work, view.work.members, view.work.grid.variables
    state = work.rows, (work.width, layers), view.seen
    chebyshev, rational = ladders.chebyshev(), ladders.rational()

    def analyze(scratch: kernels.Scratch, start: int, taper: Taper) -> None:
        if kernels.analyze(scratch, start, taper.arrays, *state, chebyshev, rational):
            kernels.analyze_precise(scratch, start, taper.arrays, *state, rational)

    def scratch(longest: int) -> tuple[Array, ...]:
        shapes = kernels.scratch_shapes(members, layers, longest)
        return tuple([buffers.aligned(*shape, zeroed=False) for shape in shapes])

    pieces = Pieces(neighbours, members * (5 + layers) * 0.8, work.rows.nbytes)
    run = pieces.bind(analyze, scratch)

    def update() -> None:
        view.decorrelate()
        run()

    return update
