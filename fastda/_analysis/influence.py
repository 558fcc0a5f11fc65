"""How much the LETKF takes from the observations at each point.

With λ the eigenvalues of a point's SᵀS, the degrees of freedom for signal are Σ λ/(1 + λ), and the
spread reduction factor is √(Σλ / DFS) − 1.
"""

import numpy as np

from fastda_kernels.innovations import EXTRA_ROWS, VARIANCE
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._geometry.localization import Neighbours, everywhere
from .._geometry.mesh import Mesh
from .._system import buffers
from .._system.threads import ranged
from .config import FilterConfig
from .strides import AT_ONCE, weights_of
from .tile_by_tile import Digest
from .updates.local import LocalTiles
from .view import View

LONG_NAMES = {"dfs": "degrees of freedom for signal", "srf": "spread reduction factor"}
NAMES = tuple(LONG_NAMES)


def _at_points(seen: Array, neighbours: Neighbours | None) -> Array:
    """DFS and SRF, as (2, whole tiles of points). Without localization, one tile serves all."""
    members, tiles = len(seen) - EXTRA_ROWS, LocalTiles(seen)
    count = len(neighbours.candidates) - 1 if neighbours else 1
    step, found = buffers.tiles(max(AT_ONCE // members**2, 1)), np.zeros((2, count * LANES))

    def solve(first: int, last: int) -> None:
        for begin in range(first * step, last * step, step):
            end = min(begin + step, count)
            taper = neighbours.of_tiles(begin, end) if neighbours else everywhere(1, seen.shape[1])
            trace = taper.sums(seen[members + VARIANCE, None])
            roots = weights_of(tiles, taper, members)[:members]
            # Both limits are exact, and meet where round-off would swamp the difference.
            dfs = (members - np.square(roots).sum(axis=(0, 1))).clip(trace / (1 + trace), trace)
            ratio = np.divide(trace, dfs, np.ones_like(dfs), where=dfs > 0)
            found[:, begin * LANES : end * LANES] = np.vstack([dfs, np.sqrt(ratio) - 1])

    ranged(solve, -(-count // step), count * members**3)()
    return found


def of_an_analysis(view: View | None, points: int) -> Array:
    """DFS and SRF of a whole-state analysis that has been made, as (2, points)."""
    if view is None or not view.used:
        return np.zeros((2, points))
    found = _at_points((view.solved or view).seen, view.neighbours)
    return found[:, :points] if view.neighbours else found[:, :1].repeat(points, axis=1)


def of_a_digest(config: FilterConfig, mesh: Mesh, digest: Digest) -> Array:
    """DFS and SRF at the points of one block."""
    neighbours = Neighbours(config.localizer(mesh), digest.places)
    seen = buffers.aligned(digest.notes.shape[1], len(neighbours.order))
    seen[...] = digest.notes[neighbours.order].T
    return _at_points(seen, neighbours)
