"""Many small analyses with no localization, each taking its observations one by one.

That is the EAKF. If the observed perturbations are first rotated until they are orthogonal, their
updates commute, and the product is the ETKF's symmetric root.

A cell's scratch has a line of members for each observation, padded with zeros to whole vectors.
"""

import math

from .jit import Array, helper, inline, kernel
from .simd import LANES, fma, load, splat, store, total

_MOST_SWEEPS, _ORTHOGONAL = 40, 1e-15


@inline
def _dot(lines: Array, one: int, other: int) -> float:
    found = splat(0.0)
    for k in range(0, lines.shape[1], LANES):
        found = fma(load(lines, one, k), load(lines, other, k), found)
    return float(total(found))


@inline
def _add(lines: Array, target: int, factor: float, source: int) -> None:
    for k in range(0, lines.shape[1], LANES):
        store(lines, target, k, fma(splat(factor), load(lines, source, k), load(lines, target, k)))


@inline
def _split(members: Array, column: int, scale: float, lines: Array, line: int) -> float:
    """Returns the mean. Going by the first member keeps a constant exactly so."""
    count, first = len(members), members[0, column] * 1.0
    for k in range(count):
        lines[line, k] = members[k, column] * 1.0 - first
    summed = splat(0.0)
    for k in range(0, lines.shape[1], LANES):
        summed = summed + load(lines, line, k)
    mean = total(summed) / count
    for k in range(count):
        lines[line, k] = (lines[line, k] - mean) * scale
    return float(first + mean)


@helper
def _orthogonalize(lines: Array, innovations: Array, count: int) -> None:
    """Hestenes's one-sided Jacobi method. Rotations leave unit errors as they are."""
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for i in range(count):
            for j in range(i):
                a, b, shared = _dot(lines, i, i), _dot(lines, j, j), _dot(lines, i, j)
                # Beyond the rank only round-off is left, which is nothing beside the error, 1.
                if abs(shared) <= _ORTHOGONAL * math.sqrt((1 + a) * (1 + b)):
                    continue
                is_done, ratio = False, (b - a) / (2 * shared)
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = cosine * tangent
                for k in range(0, lines.shape[1], LANES):
                    one, other = load(lines, i, k), load(lines, j, k)
                    store(lines, i, k, splat(cosine) * one - splat(sine) * other)
                    store(lines, j, k, splat(sine) * one + splat(cosine) * other)
                x, y = innovations[i], innovations[j]
                innovations[i], innovations[j] = cosine * x - sine * y, sine * x + cosine * y
        if is_done:
            break


@helper
def _prepare(lines: Array, weights: Array, shrinks: Array, count: int) -> None:
    """Turn each innovation into the mean's weight, after the observations before it have acted."""
    for j in range(count):
        variance = 1 + _dot(lines, j, j)
        weights[j] /= variance
        shrinks[j] = -1 / (variance + math.sqrt(variance))
        for later in range(j + 1, count):
            shared = _dot(lines, j, later)
            weights[later] -= shared * weights[j]
            _add(lines, later, shrinks[j] * shared, j)


@kernel
def analyze_cells(
    first: int,
    last: int,
    lines: Array,
    weights: Array,
    shrinks: Array,
    forecasts: Array,
    observed: Array,
    values: Array,
    std: Array,
    symmetric: bool,
    scale: float,
    rtpp: float,
    rtps: float,
    out: Array,
) -> None:
    """`lines` has two more than the observations: for a variable, and for its prior."""
    members, size = forecasts.shape[1:]
    unit, own, prior = 1 / math.sqrt(members - 1), len(lines) - 2, len(lines) - 1
    for cell in range(first, last):
        count = 0
        for j in range(values.shape[1]):
            if not math.isnan(values[cell, j]):
                mean = _split(observed[cell], j, scale * unit / std[cell, j], lines, count)
                weights[count] = (values[cell, j] - mean) / std[cell, j]
                count += 1
        if not count:
            for k in range(members):
                for i in range(size):
                    out[cell, k, i] = forecasts[cell, k, i]
            continue
        if symmetric:
            _orthogonalize(lines, weights, count)
        _prepare(lines, weights, shrinks, count)
        for i in range(size):
            mean, factor = _split(forecasts[cell], i, scale, lines, own), 1.0
            if rtpp + rtps > 0:
                for k in range(0, lines.shape[1], LANES):
                    store(lines, prior, k, load(lines, own, k))
            for j in range(count):
                shared = _dot(lines, j, own)
                mean += shared * weights[j] * unit
                _add(lines, own, shrinks[j] * shared, j)
            if rtpp > 0:
                _add(lines, own, -rtpp, own)
                _add(lines, own, rtpp, prior)
            if rtps > 0:
                before, left = _dot(lines, prior, prior), _dot(lines, own, own)
                factor += rtps * (math.sqrt(before / left) - 1) if left > 0 else 0.0
            for k in range(members):
                out[cell, k, i] = mean + factor * lines[own, k]
