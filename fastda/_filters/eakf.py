"""The serial ensemble adjustment Kalman filter."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastda_kernels import eakf as kernels
from fastda_kernels.jit import Array

from .._localization import EVERYWHERE
from .base import Filter
from .context import Context
from .view import View


@dataclass(frozen=True, kw_only=True)
class EAKF(Filter):
    """The serial EAKF of Anderson (2001, 2003).

    Observations are taken one by one, in the order given. Each is regressed onto the state, with
    the regression multiplied by the taper.
    """

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return bind_serial(view, view.work.rows[None])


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
