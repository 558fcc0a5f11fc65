"""Copies between a block of rows and the user's own arrays, whatever the order of their axes.

A variable is a flat array. Its value for member k, layer l and point p is at the sum of three
*offsets*, (members[k], layers[l], points[p]). In the rows, its layers start at `column`, `width`
apart.
"""

from typing import TypeAlias

import numpy as np

from .jit import Array, inline, kernel
from .simd import LANES, load, load_doubles, prefetch, store

Offsets: TypeAlias = tuple[Array, Array, Array]


@inline
def _ahead(members: Array, layers: Array, k: int, layer: int) -> int:
    """The offset of the plane after the next, to prefetch: the CPU cannot foresee short runs."""
    k, layer = divmod(k * layers.size + layer + 2, layers.size)
    return members[min(k, members.size - 1)] + layers[layer]


@kernel
def pick(rows: Array, column: int, width: int, source: Array, offsets: Offsets, wet: Array) -> None:
    """Copy the members in, with zeros where they are not `wet`, which is (layers, points)."""
    members, layers, points = offsets
    for k in range(members.size):
        for layer in range(layers.size):
            given, row = source[members[k] + layers[layer] :], rows[k, column + layer * width :]
            later = _ahead(members, layers, k, layer)
            for p in range(points.size):
                prefetch(source, 0, later + points[p])
                value = given[np.uintp(points[p])]
                row[p] = value if wet[layer, p] else 0.0


@kernel
def place(
    rows: Array,
    column: int,
    width: int,
    source: Array,
    offsets: Offsets,
    changed: Array,
    target: Array,
) -> None:
    """Copy the members out where they have `changed`. Elsewhere the target gets the source."""
    members, layers, points = offsets
    for k in range(members.size):
        for layer in range(layers.size):
            start, row = members[k] + layers[layer], rows[k, column + layer * width :]
            given, new, later = source[start:], target[start:], _ahead(members, layers, k, layer)
            for p in range(points.size):
                prefetch(target, 0, later + points[p])
                at = np.uintp(points[p])
                if changed[layer, p]:
                    new[at] = row[p]
                else:
                    new[at] = given[at]


@kernel
def interpolate(
    first: int, last: int, source: Array, members: Array, rows: tuple[Array, ...], out: Array
) -> None:
    """out[k, order[j]] is the sum of weights[j] times member k's values at offsets corners[j]."""
    order, corners, weights = rows
    for k in range(first, last):
        given = source[members[k] :]
        for j in range(corners.shape[0]):
            added = 0.0
            for c in range(corners.shape[1]):
                if weights[j, c]:  # a dry corner holds NaN
                    added += weights[j, c] * given[np.uintp(corners[j, c])]
            out[k, order[j]] = added


@inline
def _add_gaps(given: Array, origin: Array, run: Array, is_whole: bool, sums: Array) -> None:
    done = run.size & -LANES if is_whole else 0
    for p in range(0, done, LANES):
        gaps = load_doubles(given, 0, run[0] + p) - load_doubles(origin, 0, run[0] + p)
        store(sums, 0, p, load(sums, 0, p) + gaps)
        store(sums, 1, p, load(sums, 1, p) + gaps * gaps)
    for p in range(done, run.size):
        gap = np.float64(given[np.uintp(run[p])]) - origin[np.uintp(run[p])]
        sums[0, p] += gap
        sums[1, p] += gap * gap


@kernel
def squares(
    first: int, last: int, sums: Array, source: Array, offsets: Offsets, wet: Array, out: Array
) -> None:
    """For each layer, the sum of its squared perturbations. `sums` is two rows of scratch."""
    members, layers, points = offsets
    for layer in range(first, last):
        out[layer], origin = 0.0, source[members[0] + layers[layer] :]
        for begin in range(0, points.size, sums.shape[1]):
            run, is_whole = points[begin : begin + sums.shape[1]], True
            for p in range(run.size):
                sums[0, p] = sums[1, p] = 0.0
                is_whole &= run[p] == run[0] + p
            for k in range(1, members.size):
                _add_gaps(source[members[k] + layers[layer] :], origin, run, is_whole, sums)
            for p in range(run.size):
                if wet[layer, begin + p]:
                    out[layer] += sums[1, p] - sums[0, p] * sums[0, p] / members.size
