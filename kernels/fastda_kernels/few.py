"""The unlocalized update by few observations, as a factor for each of them.

Observations are taken one by one, which is the EAKF. If the observed perturbations are first
rotated until they are orthogonal, their updates commute, and the product is the ETKF's symmetric
root. The EnKF has the same gain, with an innovation for each member.

`factors` is (`PLANES`, observations, members), with each line padded to whole vectors. It comes
with Y in `SEEN`, padded with zeros, and the innovations in `LEFT`. Afterwards member k's increment
is the sum over j of factors[LEFT, j, k] times the members' sum with the weights factors[RIGHT, j].
"""

import math

from .innovations import EXTRA_ROWS
from .jit import Array, helper, inline, kernel
from .simd import LANES, fma, load, splat, store, total

SEEN, LEFT, RIGHT, _SHRINK, PLANES = range(5)
SYMMETRIC, SERIAL, STOCHASTIC = range(3)
_MOST_SWEEPS, _ORTHOGONAL = 40, 1e-15


@inline
def _dot(lines: Array, one: int, other: int) -> float:
    even = odd = splat(0.0)
    for k in range(0, lines.shape[1], LANES):
        even, odd = odd, fma(load(lines, one, k), load(lines, other, k), even)
    return float(total(even + odd))


@inline
def _add(lines: Array, target: int, factor: float, source: int) -> None:
    for k in range(0, lines.shape[1], LANES):
        store(lines, target, k, fma(splat(factor), load(lines, source, k), load(lines, target, k)))


@inline
def _gram(lines: Array, one: int, other: int) -> tuple[float, float, float]:
    """The squared lengths of two lines, and their product."""
    first = second = shared = splat(0.0)
    for k in range(0, lines.shape[1], LANES):
        a, b = load(lines, one, k), load(lines, other, k)
        first, second, shared = fma(a, a, first), fma(b, b, second), fma(a, b, shared)
    return float(total(first)), float(total(second)), float(total(shared))


@helper
def orthogonalize(factors: Array, count: int, place: int) -> None:
    """Rotate Y, and the innovations at one `place` of `LEFT`, by Hestenes's Jacobi method.

    Rotations leave unit errors as they are.
    """
    seen, innovations = factors[SEEN], factors[LEFT, :, place]
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for i in range(count):
            for j in range(i):
                a, b, shared = _gram(seen, i, j)
                # Beyond the rank only round-off is left, which is nothing beside the error, 1.
                if not abs(shared) > _ORTHOGONAL * math.sqrt((1 + a) * (1 + b)):
                    continue
                is_done, ratio = False, (b - a) / (2 * shared)
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = cosine * tangent
                for k in range(0, seen.shape[1], LANES):
                    x, y = load(seen, i, k), load(seen, j, k)
                    store(seen, i, k, fma(x, cosine, y * -sine))
                    store(seen, j, k, fma(x, sine, y * cosine))
                one, other = innovations[i], innovations[j]
                innovations[i] = one * cosine - other * sine
                innovations[j] = one * sine + other * cosine
        if is_done:
            break


@helper
def factorize(factors: Array, count: int, members: int, kind: int) -> None:
    """Turn the first `count` observations in `factors` into the LEFT and RIGHT factors.

    For the `SYMMETRIC` root, `orthogonalize` comes first.
    """
    seen, left, right = factors[SEEN], factors[LEFT], factors[RIGHT]
    for j in range(count):
        variance = 1 + _dot(seen, j, j)
        if variance == math.inf:
            variance = math.nan  # or else the observation would silently have no effect
        factors[_SHRINK, j, 0] = shrink = -1 / (variance + math.sqrt(variance))
        for k in range(0, seen.shape[1], LANES):
            store(right, j, k, load(seen, j, k))
        for earlier in range(0 if kind == SYMMETRIC else j):  # it acts on what those have left
            _add(right, j, factors[_SHRINK, earlier, 0] * _dot(seen, j, earlier), earlier)
        for later in range(j + 1, j + 1 if kind == SYMMETRIC else count):
            shared = _dot(seen, j, later)
            _add(left, later, -shared / variance, j)
            _add(seen, later, shrink * shared, j)
        gain = 1 / (variance * math.sqrt(members - 1))
        shrink = 0.0 if kind == STOCHASTIC else shrink
        for k in range(0, seen.shape[1], LANES):
            store(left, j, k, fma(load(left, j, k), gain, load(seen, j, k) * shrink))


@kernel
def factorize_seen(seen: Array, innovations: Array, kind: int, factors: Array) -> None:
    """Fill `factors` from `seen`, and factorize them. Place K of each line is for the mean.

    The last row of `innovations` is the mean's. Any others are those of the members' perturbations.
    """
    members, count = seen.shape[0] - EXTRA_ROWS, factors.shape[1]
    for j in range(count):
        for k in range(factors.shape[2]):
            factors[SEEN, j, k] = seen[k, j] if k < members else 0.0
            factors[LEFT, j, k] = innovations[k, j] if k < len(innovations) - 1 else 0.0
        factors[LEFT, j, members] = innovations[len(innovations) - 1, j]
    if kind == SYMMETRIC:
        orthogonalize(factors, count, members)
    factorize(factors, count, members, kind)
