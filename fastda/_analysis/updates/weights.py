"""With no localization, an update is one matrix of weights, which the observations alone decide.

The ETKF's symmetric root comes from a factor for each of up to 12 observations, if there are twice
as many members and the mean moves too. Otherwise it comes from the Newton-Schulz iteration up to 48
members; from the LETKF's rational approximation up to 256, with at least half as many observations;
and else from LAPACK. The EnKF's gain comes from such factors for up to 48 observations, from
elimination in a kernel up to 48 members, and else from LAPACK. Where a kernel finds the problem too
badly conditioned, LAPACK takes over: same result, more time.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fastda_kernels import few
from fastda_kernels.eakf import sweep_weights
from fastda_kernels.innovations import perturb
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.transform import root_by_poles, stochastic_weights, symmetric_root
from fastda_kernels.tridiagonal import space_lines

from ..._system import buffers
from ..context import Context
from ..view import Sight
from ..workspace import Workspace
from . import ladders
from .subspace import Subspace

# Each is the fastest up to about this many members; a decomposition by LAPACK after them.
_MOST_FOR_PRODUCTS, _MOST_FOR_POLES = 48, 256
# And up to this many observations, a factor for each.
_MOST_TO_ROTATE, _MOST_IN_TURN = 12, 48


class Weights(NamedTuple):
    """An update that adds ``left.T @ right @ perturbations`` to the perturbations and the mean.

    With no `right`, `left` is a matrix for `Workspace.recombine`. Rows may be padded.
    """

    left: Array
    right: Array | None = None

    def for_size(self, members: int, size: int) -> "Weights":
        """These weights as two factors or one matrix, whichever is cheaper for this state."""
        if self.right is None or 2 * len(self.right) <= members or size <= members:
            return self
        matrix = buffers.aligned(members, buffers.padded(members + 1))
        matrix[:, : members + 1] = self.right[:, :members].T @ self.left[:, : members + 1]
        matrix.reshape(-1)[:: matrix.shape[1] + 1] += 1
        return Weights(matrix)

    def update(self, work: Workspace) -> None:
        members, rows = work.members, work.rows
        left, right = self.for_size(members, work.grid.size)
        if right is None:
            work.recombine(left, rows)
        else:
            with np.errstate(all="ignore"):  # a blow-up is reported when the members are merged
                rows[: members + 1] += left[:, : members + 1].T @ (
                    right[:, :members] @ rows[:members]
                )


Finder: TypeAlias = Callable[[], Weights]


def _is_few(sight: Sight, most: int) -> bool:
    return sight.count <= min(most, sight.members // 2)


def _bind_factors(sight: Sight, innovations: Array, kind: int) -> Finder:
    factors = buffers.aligned(few.PLANES, sight.count, buffers.padded(sight.members + 1))
    weights = Weights(factors[few.LEFT], factors[few.RIGHT])

    def find() -> Weights:
        few.factorize_seen(sight.seen, innovations, kind, factors)
        return weights

    return find


def _bind_matrix(sight: Sight, move_mean: bool) -> tuple[Callable[[], bool], Weights] | None:
    """A kernel that finds the symmetric root, if one is worth trying, and what it fills."""
    members = sight.members
    if members > max(_MOST_FOR_PRODUCTS, min(2 * sight.count, _MOST_FOR_POLES)):
        return None
    matrix = buffers.aligned(members, buffers.padded(members + 1))
    shape = members + 1, buffers.staggered(members + 4)
    if members <= _MOST_FOR_PRODUCTS:
        find = functools.partial(symmetric_root, sight.seen, buffers.aligned(4, *shape))
    else:
        groups = buffers.aligned(2 * (members + 1), 4 * LANES)
        scratch = buffers.aligned(*shape), buffers.lines(space_lines(members)), groups
        find = functools.partial(root_by_poles, sight.seen, *scratch, ladders.rational())
    return functools.partial(find, move_mean, matrix), Weights(matrix)


def bind_symmetric(sight: Sight, context: Context | None = None, move_mean: bool = True) -> Finder:
    """A call that finds the ETKF's weights."""
    members = sight.members
    innovation = sight.seen[members : members + 1]
    if move_mean and _is_few(sight, _MOST_TO_ROTATE):
        return _bind_factors(sight, innovation, few.SYMMETRIC)
    compiled = _bind_matrix(sight, move_mean)

    def find() -> Weights:
        if compiled and compiled[0]():
            return compiled[1]
        return Weights(*Subspace(sight.seen[:members]).root(innovation[0] * move_mean))

    return find


def bind_serial(sight: Sight, context: Context) -> Finder:
    """A call that finds the EAKF's weights."""
    members = sight.members
    if _is_few(sight, members):
        return _bind_factors(sight, sight.seen[members : members + 1], few.SERIAL)
    matrix = buffers.aligned(members, buffers.padded(members + 1))
    line = buffers.aligned(matrix.shape[1])

    def find() -> Weights:
        sweep_weights(sight.seen, sight.sequence, line, matrix, 1.0)
        return Weights(matrix)

    return find


def bind_perturbing(
    sight: Sight, context: Context, correlated: bool = False
) -> tuple[Callable[[], None], Array]:
    """A call that draws the EnKF's perturbed innovations, and the array that it fills.

    That has a row for each perturbation, one for the mean, and three of zeros.
    """
    members = sight.members
    innovations = buffers.aligned(members + 4, sight.seen.shape[1])
    drawn = np.empty((members, sight.count))

    def draw() -> None:
        context.rng.standard_normal(out=drawn)
        if correlated and sight.network.correlation is not None:
            used, correlation = sight.correlation()
            own = sight.order[used]
            drawn[:, own] = drawn[:, own] @ np.linalg.cholesky(correlation).T
        perturb(drawn, sight.order, sight.seen, innovations)

    return draw, innovations


def bind_stochastic(sight: Sight, context: Context) -> Finder:
    """A call that perturbs the observations and finds the EnKF's weights."""
    (draw, padded), members = bind_perturbing(sight, context), sight.members
    innovations = padded[: members + 1]
    by_factors = _is_few(sight, _MOST_IN_TURN) and _bind_factors(sight, innovations, few.STOCHASTIC)
    size = 0 if by_factors or members > _MOST_FOR_PRODUCTS else members
    matrix = buffers.aligned(size, buffers.padded(size + 1))
    work = buffers.aligned(2, size + 1, buffers.staggered(size + 4))

    def find() -> Weights:
        draw()
        if by_factors:
            return by_factors()
        if size and stochastic_weights(sight.seen, padded, work, matrix):
            return Weights(matrix)
        return Weights(*Subspace(sight.seen[:members]).gain(innovations))

    return find


def bind_update(sight: Sight, work: Workspace, find: Finder) -> Callable[[], None]:
    def update() -> None:
        sight.decorrelate()
        find().update(work)

    return update
