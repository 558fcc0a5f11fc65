"""Combines independent fields into levels with a vertical correlation length."""

import heapq
import itertools

import numpy as np

from fastda_kernels.jit import Array

_ALIKE = 0.08  # how far the logarithms of a layer's thickness may differ within a group
_MOST_GROUPS = 256
_LOST = 0.01  # the share of a level's variance that the omitted modes may hold


class Columns:
    """`heights` are in correlation lengths, as (levels, points), or (levels, 1) if uniform.

    Columns with similar layers share the symmetric square root of their correlation matrix. Unlike
    other roots, it changes little from one group to the next, so fields stay smooth along each
    level. Only its leading `modes` are drawn.
    """

    def __init__(self, heights: Array) -> None:
        steps = np.diff(heights, axis=0).astype("f4")
        if not (is_known := np.isfinite(steps)).all():  # on land, and under the bottom
            usual = np.ma.masked_array(steps, ~is_known).mean(axis=1).filled(np.inf)
            steps = np.where(is_known, steps, usual[:, None].astype("f4"))
        steps = steps.clip(-1e3, 1e3)
        self._groups = _groups(steps)
        places = np.array([np.append(0, steps[:, own].mean(1).cumsum()) for own in self._groups])
        correlations = np.exp(-0.5 * np.square(places[:, None] - places[..., None]))
        variances, modes = np.linalg.eigh(correlations)
        roots = modes * np.sqrt(variances.clip(0))[:, None] @ modes.swapaxes(1, 2)
        roots = roots @ np.linalg.eigh(correlations.mean(axis=0))[1][:, ::-1]
        kept = np.square(roots).cumsum(axis=2)
        self.modes = 1 + int(np.argmax(kept.min(axis=(0, 1)) > 1 - _LOST))
        self._roots = roots[..., : self.modes] / np.sqrt(kept[..., self.modes - 1, None])
        self._unsorted = np.argsort(np.concatenate(self._groups))

    def levels(self, fields: Array, out: Array) -> None:
        """Fill (levels, points), from (points, modes)."""
        roots = self._roots.astype(out.dtype)
        if len(roots) == 1:
            np.matmul(roots[0], fields.T, out=out)
            return
        each = [root @ fields.take(own, axis=0).T for root, own in zip(roots, self._groups)]
        np.concatenate(each, axis=1).take(self._unsorted, axis=1, out=out, mode="clip")


def _groups(steps: Array) -> list[Array]:
    """Groups of columns with similar layers, made by repeatedly halving the most varied group."""
    # Layers far thinner or thicker than the length have the same correlation, however they vary.
    sizes, order = np.log(abs(steps).clip(max=3) + 0.02), itertools.count()

    def entry(points: Array) -> tuple[float, int, Array, Array]:
        own = sizes.take(points, axis=1)
        lows, highs = own.min(axis=1), own.max(axis=1)
        layer = np.argmax(highs - lows)
        is_thin = own[layer] < (lows[layer] + highs[layer]) / 2
        return float(lows[layer] - highs[layer]), next(order), points, is_thin

    heap = [entry(np.arange(steps.shape[1]))]
    while -heap[0][0] > _ALIKE and len(heap) < _MOST_GROUPS:
        *_, points, is_thin = heapq.heappop(heap)
        heapq.heappush(heap, entry(points[is_thin]))
        heapq.heappush(heap, entry(points[~is_thin]))
    return [points for *_, points, _ in heap]
