"""The Kalman gain with Hadamard localization, which the ETKF and the EnKF share.

It is applied by conjugate gradients, to a relative residual of 1e-12. Where they fail, because the
observations are very precise or the taper is not positive definite, a direct solve gives the same
result in more time. On a ring, the taper can stop being positive definite once two half-widths pass
half the ring. Correlated errors always take the direct solve.
"""

import numpy as np

from fastda_kernels import gain as kernels
from fastda_kernels import solver
from fastda_kernels.innovations import VARIANCE
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from ..._errors import DivergenceError, analysis_blew_up
from ..._geometry.localization import Neighbours
from ..._system import buffers
from ..._system.threads import ranged
from ..view import View

_PIECE = 384  # tiles of a long line to solve at a time: what a second-level cache holds
_MARGIN = 12  # in widths of the taper


class LocalizedGain:
    """Adds the gain times each row of `innovations` to the workspace.

    The last row goes to the mean, and any others to the perturbations.
    """

    def __init__(self, view: View, neighbours: Neighbours, innovations: Array) -> None:
        self._view, self._innovations = view, innovations
        self._among, points = neighbours.of_observations, neighbours.of_points
        seen, work, among = view.seen, view.work, self._among
        self._matrix = work.scratch(len(among.sources), LANES)
        self._solutions = buffers.aligned(*innovations.shape)
        count = len(innovations)
        self._assemble = ranged(
            kernels.assemble,
            len(among.spans),
            0.3 * len(among.sources) * work.members,
            seen,
            *among.arrays,
            self._matrix,
        )
        system = among.spans, among.sources, self._matrix
        vectors = view.row(VARIANCE), innovations, self._solutions
        cost = 20 * len(among.sources) * count

        def scratch() -> tuple[Array]:
            return (buffers.aligned(5, seen.shape[1]),)

        self._guess = None
        margin = _MARGIN * buffers.tiles(among.longest)
        length = max(_PIECE, 8 * margin)
        if len(work.grid.points) == 1 and len(among.spans) > 4 * length:
            pieces = -(-len(among.spans) // length)
            arguments = system, *vectors, length, margin
            self._guess = ranged(solver.guess, pieces, cost, *arguments, scratch=scratch)
        guessed = self._guess is not None
        self._solve = ranged(solver.solve, count, cost, *system, *vectors, guessed, scratch=scratch)
        self._correct = ranged(
            kernels.correct,
            len(points.spans),
            0.3 * len(points.sources) * (work.members + count) * work.grid.variables,
            work.rows,
            seen,
            *points.arrays,
            self._solutions,
            scratch=lambda: (buffers.lines(points.longest),),
        )

    def apply(self) -> None:
        self._assemble()
        correlated = self._view.network.correlation is not None
        if self._guess and not correlated:
            self._guess()
        if correlated or self._solve():
            self._solve_directly()
        self._correct()

    def _solve_directly(self) -> None:
        """For correlated errors, and for systems that conjugate gradients cannot solve."""
        from scipy.sparse import bsr_array, eye_array
        from scipy.sparse.linalg import splu

        if not (np.isfinite(self._matrix).all() and np.isfinite(self._innovations).all()):
            raise analysis_blew_up()
        width = self._view.seen.shape[1]
        starts = np.append(self._among.spans[:, 0], len(self._matrix))
        blocks = self._matrix.reshape(-1, LANES, 1), self._among.sources, starts
        matrix = bsr_array(blocks, shape=(width, width)).tocsc()
        try:
            if self._view.network.correlation is None:
                factors = splu((matrix + eye_array(width)).tocsc())
                self._solutions[...] = factors.solve(self._innovations.T).T
            else:
                used, correlation = self._view.correlation()
                system = matrix.toarray()[np.ix_(used, used)] + correlation
                self._solutions[...] = 0
                self._solutions[:, used] = np.linalg.solve(system, self._innovations[:, used].T).T
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise DivergenceError(
                "the localized innovation covariance is singular; try a smaller halfwidth, or "
                "larger observation errors"
            ) from error
