"""Many small analyses with no localization.

A cell's members are copied to a scratch row in double precision, where a vector may run past the
end of one member into the next.
"""

import math

from .few import LEFT, RIGHT, SEEN, STOCHASTIC, SYMMETRIC, factorize, orthogonalize
from .jit import Array, helper, inline, kernel
from .simd import (
    LANES,
    Vec,
    fma,
    if_less,
    load,
    load_doubles,
    prefetch,
    splat,
    sqrt,
    store,
    store_doubles,
    total,
)


@inline
def _centre(line: Array, members: int, scale: float) -> float:
    """Subtract the mean from a zero-padded line, multiply it by `scale`, and return the mean."""
    summed = splat(0.0)
    for k in range(0, line.size, LANES):
        summed += load(line, 0, k)
    mean = total(summed) / members
    for k in range(0, line.size, LANES):
        store(line, 0, k, (load(line, 0, k) - mean) * scale)
    for k in range(members, line.size):
        line[k] = 0.0
    return float(mean)


@helper
def _observe(
    factors: Array, observed: Array, values: Array, std: Array, noise: Array, scale: float
) -> int:
    """Fill `factors` with one cell's Y and innovations, and count the values not missing.

    `noise` is (members, M) standard normals, or empty.
    """
    members, count = len(observed), 0
    for j in range(len(values)):
        if math.isnan(values[j]):
            continue
        seen, innovations, first = factors[SEEN, count], factors[LEFT, count], observed[0, j] * 1.0
        for k in range(members):  # going by the first member keeps a constant exactly so
            seen[k] = observed[k, j] * 1.0 - first
        mean = first + _centre(seen, members, scale / (std[j] * math.sqrt(members - 1)))
        for k in range(0, seen.size, LANES):
            store(innovations, 0, k, splat(0.0))
        if len(noise):
            for k in range(members):
                innovations[k] = noise[k, j] - math.sqrt(members - 1) * seen[k]
            _centre(innovations, members, 1.0)
        for k in range(0, seen.size, LANES):
            store(innovations, 0, k, load(innovations, 0, k) + (values[j] - mean) / std[j])
        count += 1
    return count


@inline
def _combination(weights: Array, prior: Array, members: int, size: int) -> Vec:
    """The weighted sum of the members' differences from the first member."""
    origin = load(prior, 0, 0)
    a = b = c = d = splat(0.0)
    whole = members & -4
    for k in range(0, whole, 4):
        a = fma(load(prior, 0, k * size) - origin, weights[k], a)
        b = fma(load(prior, 0, (k + 1) * size) - origin, weights[k + 1], b)
        c = fma(load(prior, 0, (k + 2) * size) - origin, weights[k + 2], c)
        d = fma(load(prior, 0, (k + 3) * size) - origin, weights[k + 3], d)
    for k in range(whole, members):
        a = fma(load(prior, 0, k * size) - origin, weights[k], a)
    return (a + b) + (c + d)


@inline
def _moments(values: Array, members: int, size: int) -> tuple[Vec, Vec]:
    """The mean, and the sum of the squared perturbations."""
    origin, summed, squares = load(values, 0, 0), splat(0.0), splat(0.0)
    for k in range(members):
        summed += load(values, 0, k * size) - origin
    mean = origin + summed / members
    for k in range(members):
        gap = load(values, 0, k * size) - mean
        squares = fma(gap, gap, squares)
    return mean, squares


@helper
def _inflate(values: Array, members: int, size: int, scale: float, out: Array) -> None:
    mean = _moments(values, members, size)[0]
    for k in range(members):
        store(out, 0, k * LANES, fma(load(values, 0, k * size) - mean, scale, mean))


@helper
def _relax(
    prior: Array, step: int, posterior: Array, members: int, rtpp: float, rtps: float
) -> None:
    """Apply RTPP and then RTPS.

    The posterior has a vector for each member, and the prior one every `step` values.
    """
    before, spread = _moments(prior, members, step)
    mean = _moments(posterior, members, LANES)[0]
    for k in range(members):
        own = load(posterior, 0, k * LANES)
        gap = (load(prior, 0, k * step) - before) - (own - mean)
        store(posterior, 0, k * LANES, fma(gap, rtpp, own))
    left = _moments(posterior, members, LANES)[1]
    growth = if_less(0.0, left, (sqrt(spread / left) - 1.0) * rtps, 0.0)
    for k in range(members):
        own = load(posterior, 0, k * LANES)
        store(posterior, 0, k * LANES, fma(own - mean, growth, own))


@inline
def _update(
    factors: Array, count: int, members: int, prior: Array, step: int, out: Array, out_step: int
) -> None:
    """Update one vector of variables. If `count` is over 3, `out` needs a vector a member."""
    left, right, source, source_step = factors[LEFT], factors[RIGHT], prior, step
    for j in range(0, count, 3):
        second, third = min(j + 1, count - 1), min(j + 2, count - 1)
        a = _combination(right[j], prior, members, step)
        b = _combination(right[second], prior, members, step) if j + 1 < count else splat(0.0)
        c = _combination(right[third], prior, members, step) if j + 2 < count else splat(0.0)
        one, two, three = left[j], left[second], left[third]
        if count == 1:
            for k in range(0, members - 1, 2):
                store(out, 0, k * out_step, fma(a, one[k], load(source, 0, k * step)))
                n = k + 1
                store(out, 0, n * out_step, fma(a, one[n], load(source, 0, n * step)))
            n = members - 1
            store(out, 0, n * out_step, fma(a, one[n], load(source, 0, n * step)))
            break
        for k in range(members):
            increment = fma(a, one[k], fma(b, two[k], c * three[k]))
            store(out, 0, k * out_step, load(source, 0, k * source_step) + increment)
        source, source_step = out, out_step


@inline
def _copy_one(source: Array, start: int, target: Array, place: int) -> Vec:
    store_doubles(target, 0, place, load_doubles(source, 0, start))
    return load_doubles(target, 0, place)


@inline
def _copy(source: Array, start: int, target: Array, place: int, count: int) -> float:
    """Copy `count` values. Returns 0 if all that were written are finite."""
    most, whole, zeros, zero = count & -(4 * LANES), count & -LANES, splat(0.0), 0.0
    for i in range(0, most, 4 * LANES):
        a = _copy_one(source, start + i, target, place + i)
        b = _copy_one(source, start + i + LANES, target, place + i + LANES)
        c = _copy_one(source, start + i + 2 * LANES, target, place + i + 2 * LANES)
        d = _copy_one(source, start + i + 3 * LANES, target, place + i + 3 * LANES)
        zeros += fma(a, 0.0, b * 0.0) + fma(c, 0.0, d * 0.0)
    for i in range(most, whole, LANES):
        zeros += _copy_one(source, start + i, target, place + i) * 0.0
    for i in range(whole, count):
        target[place + i] = source[start + i]
        zero += target[place + i] * 0.0
    return float(total(zeros) + zero)


@kernel
def analyze_cells(
    first: int,
    last: int,
    factors: Array,
    rows: Array,
    forecasts: Array,
    observations: tuple[Array, Array, Array, Array],
    kind: int,
    options: tuple[float, float, float],
    out: Array,
) -> int:
    """Returns how many cells are not finite. `forecasts` and `out` are flat.

    The `observations` are the observed ensembles, the values, their errors and the EnKF's noise.
    The `options` are the factor on the perturbations, RTPP and RTPS. `rows` is four of scratch.
    """
    (observed, values, std, noise), (scale, rtpp, rtps) = observations, options
    members, failures = observed.shape[1], 0
    length = forecasts.size // len(values)
    size, prior, posterior = length // members, rows[0], rows[1]
    for cell in range(first, last):
        ahead = min(cell + 1, last - 1) * length  # it arrives while the factors are found
        for i in range(ahead, ahead + length, 64 // out.itemsize):
            prefetch(forecasts, 0, i)
            prefetch(out, 0, i)
        own = noise[cell if kind == STOCHASTIC else 0]
        count = _observe(factors, observed[cell], values[cell], std[cell], own, scale)
        if kind == SYMMETRIC and count > 1:
            orthogonalize(factors, count, 0)
            for j in range(count):  # all the members have the same innovation
                innovation = splat(factors[LEFT, j, 0])
                for k in range(0, factors.shape[2], LANES):
                    store(factors[LEFT], j, k, innovation)
        factorize(factors, count, members, kind)
        _copy(forecasts, cell * length, prior, 0, length)
        # From the last vector to the first, which overwrites what that one left in the next member.
        for begin in range((size - 1) & -LANES if count else -1, -1, -LANES):
            source, step = prior[begin:], size
            if scale != 1:
                _inflate(source, members, size, scale, rows[2])
                source, step = rows[2], LANES
            if count <= 3 and rtpp + rtps == 0:
                _update(factors, count, members, source, step, posterior[begin:], size)
                continue
            _update(factors, count, members, source, step, rows[3], LANES)
            if rtpp + rtps > 0:
                _relax(source, step, rows[3], members, rtpp, rtps)
            for k in range(members):
                store(posterior, 0, begin + k * size, load(rows, 3, k * LANES))
        failures += _copy(posterior if count else prior, 0, out, cell * length, length) != 0
    return failures
