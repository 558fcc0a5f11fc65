"""Estimating the noise that a model draws for itself, such as perturbed rain.

Adaptive inflation must not count it as growth. If it did, a river model would seem chaotic, and its
soil would be inflated until the observations' small misfits moved it far.

With K > N + 1, the analysis perturbations span r ≤ N of the K − 1 directions among the members, and
a model without noise keeps small perturbations in that span. So the forecast's squares outside it,
over K − 1 − r, estimate the noise's variance. The iterative filter measures the noise by a forecast
instead.
"""

import numpy as np

from fastda_kernels.jit import Array

from ..context import Context
from ..workspace import Workspace

_SPAN = "posterior_span"
_ROUND_OFF = 1e-5  # of the largest singular value: members may be in single precision


class OwnNoise:
    def __init__(self, work: Workspace, context: Context) -> None:
        self._work, self._context = work, context
        self._real = work.labels < work.labelled

    def note_posterior(self) -> None:
        """Keep an orthonormal basis among the members, with zeros for the directions it lacks."""
        own = self._work.perturbations[:, self._real]
        own = own - own.mean(axis=0)
        sizes = np.linalg.norm(own, axis=0)
        basis, singular, _ = np.linalg.svd(own / np.where(sizes, sizes, 1), full_matrices=False)
        self._context.memory[_SPAN] = basis * (singular > _ROUND_OFF * singular[0])

    def variances(self) -> Array | float:
        """Each variable's mean noise variance, in the forecast that the workspace holds."""
        work, basis = self._work, self._context.memory.get(_SPAN)
        if basis is None or len(basis) != work.members:
            return 0.0
        own = work.perturbations.reshape(work.members, -1)
        unspanned = work.members - 1 - np.count_nonzero(basis.any(axis=0))
        squares = np.square(own - basis @ (basis.T @ own)).sum(axis=0)
        return work.averages(squares / max(unspanned, 1))
