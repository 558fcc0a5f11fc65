"""The innovations of one analysis, each with its nearest neighbours of the same kind."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastda_kernels.jit import Array

from ..._geometry.trees import tree
from ..verification.rows import Rows

NEIGHBOURS, _SEVERAL = 12, 6
_MEDIAN_OF_A_GAUSSIAN = 0.6745  # of its absolute value


@dataclass(kw_only=True)
class Departures:
    """The innovations of the usable observations. `points` are Euclidean, and wrap by `periods`.

    `root` is (rows, members), and times its transpose gives the background covariance. Observations
    of one variable and level have the same `field`. `near` indexes each one's nearest neighbours at
    other stations of its field, with -1 for none.
    """

    rows: Rows
    points: Array
    periods: Array
    innovation: Array  # before any correction
    root: Array
    variance: Array
    field: Array
    near: Array


def sets_of(labels: Array) -> Iterator[Array]:
    """The rows that share each label."""
    if len(labels) and (labels == labels[0]).all():
        yield np.arange(len(labels))
    elif len(labels):
        order = np.argsort(labels, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def numbered(labels: Sequence[object]) -> Array:
    found = dict[object, int]()
    return np.array([found.setdefault(own, len(found)) for own in labels], np.int64)


def nearest(among: Array, of: Array, periods: Array, count: int) -> Array:
    """Return the (len(of), count) nearest points in `among`, with -1 where there are too few."""
    sizes = np.where(np.isfinite(periods), periods, 0)
    found = tree(among, periods=sizes if sizes.any() else None).query(of, range(1, count + 1))[1]
    return np.where(found < len(among), found, -1)


def neighbours(points: Array, periods: Array, field: Array, stations: Array) -> Array:
    """Find each observation's neighbours. A station counts once, however often it reports."""
    near = np.full((len(field), NEIGHBOURS), -1)
    for rows in sets_of(field):
        others = rows[np.sort(np.unique(stations[rows], return_index=True)[1])]
        found = nearest(points[others], points[rows], periods, NEIGHBOURS + 1)
        found = np.where(found < 0, -1, others[found])
        own = stations[found] == stations[rows, None]
        near[rows] = np.take_along_axis(np.where(own, -1, found), own.argsort(kind="stable"), 1)[
            :, :-1
        ]
    return near


def robust_size(values: Array) -> float:
    """Estimate a zero-mean Gaussian's standard deviation from the median absolute value."""
    return float(np.median(abs(values))) / _MEDIAN_OF_A_GAUSSIAN


def scales(surprises: Array, groups: Array) -> Array:
    """Return each row's group's robust size, moved towards 1 by its sampling error."""
    found = np.ones(len(groups))
    for rows in (rows for rows in sets_of(groups) if len(rows) > _SEVERAL):
        size, chance = robust_size(surprises[rows]), 1 + 2.3 / np.sqrt(len(rows))  # two deviations
        found[rows] = min(max(size / chance, 1), size * chance) or 1
    return found


def medians(values: Array) -> Array:
    """A fast `nanmedian` along the last axis."""
    values, count = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(values, middle.clip(max=values.shape[-1] - 1), -1).mean(axis=-1)
