"""One transform of all the perturbations: the ETKF, and the LETKF without localization."""

import functools
from collections.abc import Callable

from fastda_kernels.transform import symmetric_root

from .._system import buffers
from .gain import LocalizedGain
from .subspace import Subspace
from .view import View

# Products of K × K matrices beat a decomposition of Y up to about here.
_MOST_MEMBERS = 160


def bind_transform(view: View) -> Callable[[], None]:
    work, members = view.work, view.work.members
    innovation = view.seen[members : members + 1]
    gain = view.neighbours and LocalizedGain(view, view.neighbours, innovation)
    weights = find_weights = None
    if members <= _MOST_MEMBERS:
        weights = work.weights()
        scratch = buffers.aligned(4, members + 1, buffers.staggered(members + 4))
        find_weights = functools.partial(symmetric_root, view.seen, scratch, gain is None, weights)

    def update() -> None:
        if gain:
            gain.apply()
        view.decorrelate()
        if find_weights and find_weights():
            work.recombine(weights)
            return
        subspace = Subspace(view.seen[:members])
        if not gain:
            work.rows[members] += subspace.increments(innovation[0], work.rows[:members])
        subspace.shrink(work.rows[:members])

    return update
