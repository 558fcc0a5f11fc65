"""The stochastic ensemble Kalman filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastda_kernels.innovations import USED

from .._analysis.context import Context
from .._analysis.updates.gain import LocalizedGain
from .._analysis.updates.subspace import Subspace
from .._analysis.view import View
from .._system import buffers
from .base import Filter


@dataclass(frozen=True, kw_only=True)
class EnKF(Filter):
    """The EnKF with perturbed observations (Burgers, van Leeuwen and Evensen, 1998).

    Every member moves by the Kalman gain of the localized covariance. The perturbations of the
    observations are centred, so the mean is that of the `ETKF`.
    """

    _solves_jointly = True

    def _bind(self, view: View, context: Context) -> Callable[[], None]:
        work, members = view.work, view.work.members
        innovations = buffers.aligned(members + 1, view.seen.shape[1])
        gain = view.neighbours and LocalizedGain(view, view.neighbours, innovations)

        def update() -> None:
            noise = innovations[:members]
            drawn = context.rng.standard_normal((members, view.count))
            noise[...] = (drawn - drawn.mean(axis=0))[:, view.order] * view.row(USED)
            if not gain:
                view.decorrelate()
            elif view.network.correlation is not None:
                used, correlation = view.correlation()
                noise[:, used] = noise[:, used] @ np.linalg.cholesky(correlation).T
            noise -= math.sqrt(members - 1) * view.seen[:members]
            innovations[members] = view.seen[members]
            if gain:
                gain.apply()
            else:
                subspace = Subspace(view.seen[:members])
                work.rows[: members + 1] += subspace.increments(innovations, work.rows[:members])

        return update
