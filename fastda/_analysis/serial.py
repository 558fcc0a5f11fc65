"""The serial update, which the EAKF and the iterative filter share."""

import functools
from collections.abc import Callable

import numpy as np

from fastda_kernels import eakf as kernels
from fastda_kernels.jit import Array

from .._geometry.localization import EVERYWHERE
from .view import View


def bind_serial(view: View, stack: Array) -> Callable[..., None]:
    """``update(share=1.0)`` for a stack of rows, of which the first are the view's own."""
    work, neighbours = view.work, view.neighbours
    reach = neighbours.of_points.by_observation(view.count) if neighbours else EVERYWHERE
    shared = stack, (work.width, work.width * work.grid.variables), view.seen, view.sequence
    y = np.empty(work.members)
    direct = functools.partial(kernels.analyze_direct, *shared, view.columns, reach, y)
    among: list[tuple[Array, Array, Array]] = []  # found only if needed

    def update(share: float = 1.0) -> None:
        if view.direct and view.network.correlation is None:
            direct(share)
            return
        if not among:
            taper = neighbours and neighbours.of_observations
            among.append(taper.by_observation(view.count) if taper else EVERYWHERE)
        view.decorrelate()
        kernels.analyze_joint(*shared, among[0], reach, y, share)

    return update
