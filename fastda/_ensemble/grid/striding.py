"""The *nodes* of a stride: the columns at which the LETKF solves, and then interpolates from.

They do not depend on how the state is cut into blocks.
"""

import functools
from collections.abc import Sequence

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry import nodes
from ..._geometry.nodes import Nodes
from ..variables import Variable
from .metric import Metric
from .sites import Site

_USUAL_HALFWIDTH = 3  # in spacings of the nodes


def give_nodes(
    fields: Sequence[Variable], metric: Metric, stride: int, halfwidth: float | None
) -> float:
    """Set each variable's `nodes`, with its levels at each, and return the nodes' spacing.

    `halfwidth` is None if it is automatic and not yet chosen.
    """
    spacings = [0.0]

    @functools.cache
    def of_site(site: Site) -> Nodes:
        places = metric.places(site.points)
        found = nodes.among(places, *_blending(site, places, stride))
        gaps = found.gaps(places, metric.periods)
        squares = np.nan_to_num(found.shares * gaps**2).sum(axis=1)
        usual = squares[squares <= 10 * np.quantile(squares, 0.9)].mean()
        # Between nodes h apart, the mean of that square is h²/6 for each axis.
        spacings.append(float(np.sqrt(6 * usual / max(site.long_axes, 1))))
        # A node is unusable across a jump in the coordinates, or on land that has none.
        usable = gaps < 2 * (halfwidth or _USUAL_HALFWIDTH * spacings[-1] or np.inf)
        return found.mended(usable, places, found.levels, found.classes)

    for own in fields:
        if own.site is None:
            continue
        found = of_site(own.site)
        heights = own.vertical.values if own.vertical else np.full((1, 1), np.nan)
        heights = np.broadcast_to(heights, (len(heights), own.site.count))
        own.nodes = found._replace(levels=heights[:, found.levels].T)
    if halfwidth:
        nodes.warn_if_coarse(stride, max(spacings), halfwidth)
    return max(spacings)


def _blending(site: Site, places: Array, stride: int) -> tuple[Array, Array]:
    if site.rectilinear:
        wraps = [axis.wraps for axis in site.axes if axis.dimension]
        return nodes.on_axes(site.shape or (1,), wraps or [False], [stride] * max(len(wraps), 1))
    if len(site.shape) < 2:
        return nodes.on_a_mesh(places, stride**2)
    faces = len(site.shape) - 2
    return nodes.on_axes(site.shape, [False] * len(site.shape), [1] * faces + [stride] * 2)
