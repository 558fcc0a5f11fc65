"""The noise that a model draws for itself, such as perturbed rain, which is no amplification.

A model without noise keeps small perturbations within the span of those that it was given. With
more members than values that span leaves room, and what a forecast has outside it is new.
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
        """The mean of each variable, in the forecast that the workspace has."""
        work, basis = self._work, self._context.memory.get(_SPAN)
        if basis is None or len(basis) != work.members:
            return 0.0
        own = work.perturbations.reshape(work.members, -1)
        room = work.members - 1 - np.count_nonzero(basis.any(axis=0))
        return work.averages(np.square(own - basis @ (basis.T @ own)).sum(axis=0) / max(room, 1))
