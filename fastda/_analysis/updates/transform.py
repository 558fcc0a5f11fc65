"""One transform of all the perturbations: the ETKF, and the LETKF without localization."""

import functools
from collections.abc import Callable

from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.transform import root_by_poles, symmetric_root
from fastda_kernels.tridiagonal import space_lines

from ..._system import buffers
from ..view import View
from . import ladders
from .gain import LocalizedGain
from .subspace import Subspace

# Each is the fastest up to about this many members; a decomposition by LAPACK after them.
_MOST_FOR_PRODUCTS, _MOST_FOR_POLES = 48, 256


def _bind_weights(view: View, move_mean: bool) -> tuple[Callable[[], bool], Array] | None:
    """A kernel that finds the transform, if one is worth trying, and the matrix that it fills."""
    members = view.work.members
    if members > max(_MOST_FOR_PRODUCTS, min(2 * view.count, _MOST_FOR_POLES)):
        return None
    weights, shape = view.work.weights(), (members + 1, buffers.staggered(members + 4))
    if members <= _MOST_FOR_PRODUCTS:
        return functools.partial(
            symmetric_root, view.seen, buffers.aligned(4, *shape), move_mean, weights
        ), weights
    groups = buffers.aligned(2 * (members + 1), 4 * LANES)
    scratch = buffers.aligned(*shape), buffers.lines(space_lines(members)), groups
    return functools.partial(
        root_by_poles, view.seen, *scratch, ladders.rational(), move_mean, weights
    ), weights


def bind_transform(view: View) -> Callable[[], None]:
    work, members = view.work, view.work.members
    innovation = view.seen[members : members + 1]
    gain = view.neighbours and LocalizedGain(view, view.neighbours, innovation)
    find_weights, weights = _bind_weights(view, gain is None) or (None, None)

    def update() -> None:
        if gain:
            gain.apply()
        view.decorrelate()
        if find_weights and find_weights():
            work.recombine(weights, work.rows)
            return
        subspace = Subspace(view.seen[:members])
        if not gain:
            work.rows[members] += subspace.increments(innovation[0], work.rows[:members])
        subspace.shrink(work.rows[:members])

    return update
