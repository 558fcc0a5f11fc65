"""The ensemble transform Kalman filter."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from fastda_kernels.transform import symmetric_root

from .. import _buffers
from .base import Filter
from .context import Context
from .gain import LocalizedGain
from .subspace import Subspace
from .view import View

# Products of K × K matrices beat a decomposition of Y up to about here.
_MOST_MEMBERS = 160


@dataclass(frozen=True, kw_only=True)
class ETKF(Filter):
    """The ETKF of Choi and Lee (2025), Algorithm 1.

    The mean moves by the Kalman gain of the localized covariance. The perturbations are
    multiplied by the symmetric root of (I + Yᵀ R⁻¹ Y)⁻¹, which is *not* localized: with few
    members that removes too much spread, and `smoothing` is what restores it.
    """

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        return bind_transform(view)


def bind_transform(view: View) -> Callable[[], None]:
    work, members = view.work, view.work.members
    innovation = view.seen[members : members + 1]
    gain = view.neighbours and LocalizedGain(view, view.neighbours, innovation)
    weights = find_weights = None
    if members <= _MOST_MEMBERS:
        weights = work.weights()
        scratch = _buffers.aligned(4, members + 1, _buffers.staggered(members + 4))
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
