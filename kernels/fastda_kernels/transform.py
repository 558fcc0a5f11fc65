"""K × K matrices that recombine the members: the ETKF's, the EnKF's, and random rotations.

They are stored in K rows padded to whole tiles, with column K for the increment of the mean.
"""

import math

from . import tridiagonal
from .innovations import EXTRA_ROWS
from .jit import Array, helper, inline, kernel
from .letkf import LARGEST_TRACE, Ladder, rung_for
from .product import matmul
from .simd import LANES, absolute, fma, lines_at, load, splat, store, store_line, total
from .stacks import fma_four, zeros

# Columns of Y that stay in cache while all the pairs of its rows are multiplied.
_CHUNK = 256
# Beyond this ratio, forming I + Y Yᵀ has rounded away too much of its small eigenvalues.
_WORST_CONDITION = 1e5


@helper
def _products(seen: Array, rows: Array, is_symmetric: bool, out: Array) -> None:
    """out = Y times the transpose of the first K + 1 `rows`. It reads three rows past those."""
    members = seen.shape[0] - EXTRA_ROWS
    for i in range(members + 1):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    for begin in range(0, seen.shape[1], _CHUNK):
        end = min(begin + _CHUNK, seen.shape[1])
        for i in range(0, members, 2):
            for j in range(i if is_symmetric else 0, members + 1, 4):
                first = second = zeros()
                for column in range(begin, end, LANES):
                    others = (
                        load(rows, j, column),
                        load(rows, j + 1, column),
                        load(rows, j + 2, column),
                        load(rows, j + 3, column),
                    )
                    first = fma_four(others, load(seen, i, column), first)
                    second = fma_four(others, load(seen, i + 1, column), second)
                for place in range(4):
                    out[i, j + place] += total(first[place])
                    out[i + 1, j + place] += total(second[place])
    for i in range(members if is_symmetric else 0):
        for j in range(i):
            out[i, j] = out[j, i]


@helper
def _gram(seen: Array, out: Array) -> None:
    """out = Y [Yᵀ, d]."""
    _products(seen, seen, True, out)


@inline
def _subtract(matrix: Array, target: int, factor: float, source: int, begin: int) -> None:
    for column in range(begin, matrix.shape[1], LANES):
        own = fma(load(matrix, source, column), -factor, load(matrix, target, column))
        store(matrix, target, column, own)


@kernel
def stochastic_weights(seen: Array, innovations: Array, work: Array, out: Array) -> bool:
    """out = I + (I + Y Yᵀ)⁻¹ Y Dᵀ / √(K − 1), the EnKF's; False if too badly conditioned.

    D is the first K + 1 of the K + 4 rows of `innovations`. `work` is as for `symmetric_root`.
    """
    members, system, right, trace = seen.shape[0] - EXTRA_ROWS, work[0], work[1], 0.0
    _gram(seen, system)
    for i in range(members):
        trace += system[i, i]
        system[i, i] += 1.0
    if not trace < LARGEST_TRACE:
        return False
    _products(seen, innovations, False, right)
    for i in range(members):  # a positive definite matrix needs no pivoting
        inverse = 1 / system[i, i]
        for later in range(i + 1, members):
            _subtract(system, later, system[i, later] * inverse, i, later & -LANES)
            _subtract(right, later, system[i, later] * inverse, i, 0)
    for i in range(members - 1, -1, -1):
        inverse = 1 / system[i, i]
        for earlier in range(i):
            _subtract(right, earlier, system[earlier, i] * inverse, i, 0)
        for j in range(members + 1):
            out[i, j] = right[i, j] * (inverse / math.sqrt(members - 1))
        out[i, i] += 1.0
    return True


@helper
def _affine(source: Array, scale: float, diagonal: float, out: Array, size: int) -> None:
    """out = scale * source + diagonal * I."""
    for i in range(size):
        for column in range(0, size, LANES):
            store(out, i, column, load(source, i, column) * scale)
    for i in range(size):
        out[i, i] += diagonal


@helper
def _spectrum(matrix: Array, size: int) -> tuple[float, float]:
    """Bounds on the eigenvalues, from Gershgorin's discs and the Frobenius norm."""
    squares, low, high = splat(0.0), math.inf, 0.0
    for i in range(size):
        row = splat(0.0)
        for column in range(0, size, LANES):
            value = load(matrix, i, column)
            squares = fma(value, value, squares)
            row += absolute(value)
        low, high = min(low, 2 * matrix[i, i] - total(row)), max(high, total(row))
    frobenius = math.sqrt(total(squares))
    return max(low, 0.0), high if high < frobenius else frobenius  # a NaN gets through


@kernel
def symmetric_root(seen: Array, work: Array, move_mean: bool, out: Array) -> bool:
    """out = (I + Y Yᵀ)^(-1/2) as it acts on perturbations; False if too badly conditioned.

    The coupled Newton-Schulz iteration needs only matrix products. Each step is scaled for the
    interval known to hold the spectrum (Chen and Chow, 2014), which about halves their number
    and tells in advance when to stop. With `move_mean`, column K gets the Kalman weights.
    `work` is four matrices of K + 1 rows and at least K + 4 columns.
    """
    members = seen.shape[0] - EXTRA_ROWS
    y, z, step, spare = work[0], work[1], work[2], work[3]
    _gram(seen, y)
    # Perturbations sum to zero, so the vector of ones may have any eigenvalue. An average one,
    # in place of zero, keeps the matrix well conditioned however many observations there are.
    lift = 0.0
    for i in range(members):
        lift += y[i, i] / (members * (members - 1))
    for i in range(members):
        y[members, i] = y[i, members]  # Y d; no product touches this last row
        for j in range(y.shape[1]):
            y[i, j] = y[i, j] + lift if j < members else 0.0
    bottom, top = _spectrum(y, members)
    bottom, top = 1.0 + bottom, 1.0 + top
    if not top < 1e20 * bottom:
        return False
    _affine(y, 1.0 / top, 1.0 / top, y, members)
    low = math.sqrt(bottom / top)  # the square roots of the eigenvalues of z y lie in [low, 1]
    opening = True
    while True:
        aim = max(low, 0.02)  # aiming lower would fold the top of the spectrum too near to zero
        gain = math.sqrt(3.0 / (1.0 + aim + aim * aim))
        cubic = -0.5 * gain * gain * gain
        low = 1.5 * gain * low + cubic * low * low * low
        if opening:  # z is still the identity
            _affine(y, cubic, 1.5 * gain, step, members)
            _affine(step, 1.0, 0.0, z, members)
            opening = False
        else:
            matmul(z, y, step, members)
            _affine(step, cubic, 1.5 * gain, step, members)
            matmul(step, z, spare, members)
            z, spare = spare, z
        if 1.0 - low < 1e-14:
            break
        matmul(y, step, spare, members)
        y, spare = spare, y
    # Where the bounds leave doubt, the result itself shows the smallest eigenvalue.
    if top > _WORST_CONDITION * bottom and not _spectrum(z, members)[1] ** 2 < _WORST_CONDITION:
        return False
    _affine(z, 1.0 / math.sqrt(top), 0.0, out, members)

    for i in range(members):
        out[i, members] = 0.0
    if move_mean:
        projected, halfway = work[0, members], work[1, members]
        for i in range(members):
            halfway[i] = 0.0
            for j in range(members):
                halfway[i] += out[i, j] * projected[j]
        for i in range(members):
            for j in range(members):
                out[i, members] += out[i, j] * halfway[j] / math.sqrt(members - 1)
    return True


@kernel
def root_by_poles(
    seen: Array,
    gram: Array,
    lines: Array,
    groups: Array,
    rational: Ladder,
    move_mean: bool,
    out: Array,
) -> bool:
    """As `symmetric_root`, for many members, by the LETKF's rational approximation.

    Each lane takes a unit vector. `gram` is shaped like one of that kernel's `work` matrices,
    `lines` is scratch for a `Space`, and `groups` is scratch for two groups.
    """
    members, trace = seen.shape[0] - EXTRA_ROWS, 0.0
    _gram(seen, gram)
    space = tridiagonal.carve(lines_at(lines, 0), members)
    for i in range(members):
        trace += gram[i, i]
        store_line(tridiagonal.row_of(space, members), i, splat(gram[i, members]))
        for j in range(i + 1):
            store_line(tridiagonal.row_of(space, i), j, splat(gram[i, j]))
    if not trace <= LARGEST_TRACE:
        return False
    rung = rung_for(rational[0], trace)
    poles, below = rational[1][rung], members + 1
    tridiagonal.decompose(space, rational[2][0, rung, :poles])
    for first in range(0, members, 4 * LANES):
        for k in range(members):
            for i in range(4 * LANES):
                groups[k, i] = k == first + i
        tridiagonal.apply(space, poles, lines_at(groups, 0), lines_at(groups, 4 * below))
        for i in range(first, min(first + 4 * LANES, members)):
            for k in range(members):
                out[i, k] = groups[below + k, i - first]
            out[i, members] = (
                move_mean * groups[below + members, i - first] / math.sqrt(members - 1)
            )
    return True


@helper
def _reflect(matrix: Array, size: int, begin: int, normal: Array) -> None:
    """Reflect the matrix's rows from `begin` on in the plane with the given normal."""
    length = 0.0
    for i in range(begin, size):
        length += normal[i] * normal[i]
    if length == 0:
        return
    for column in range(begin - begin % LANES, size, LANES):
        shadow = splat(0.0)
        for i in range(begin, size):
            shadow = fma(load(matrix, i, column), normal[i], shadow)
        shadow *= -2.0 / length
        for i in range(begin, size):
            store(matrix, i, column, fma(shadow, normal[i], load(matrix, i, column)))


@kernel
def random_rotation(normals: Array, normal: Array, out: Array) -> None:
    """A uniformly random orthogonal matrix that keeps the vector of ones (Stewart, 1980).

    It uses K (K - 1) / 2 standard `normals`; `normal` is K floats of scratch.
    """
    size = normal.size
    for i in range(size):
        for column in range(0, out.shape[1], LANES):
            store(out, i, column, splat(0.0))
        out[i, i] = 1.0
    taken = 0
    for begin in range(size - 1, 0, -1):  # send axis `begin` to a random direction
        length = 0.0
        for i in range(begin, size):
            normal[i] = normals[taken + i - begin]
            length += normal[i] * normal[i]
        taken += size - begin
        normal[begin] -= math.sqrt(length)
        _reflect(out, size, begin, normal)
    # That kept axis 0. Reflecting axis 0 onto the ones, on both sides, keeps the ones instead.
    for i in range(size):
        normal[i] = 1.0
    normal[0] -= math.sqrt(size)
    for _ in range(2):
        _reflect(out, size, 0, normal)
        for i in range(size):
            for j in range(i):
                out[i, j], out[j, i] = out[j, i], out[i, j]


@kernel
def random_reflectors(normals: Array, reflectors: Array, scales: Array, signs: Array) -> None:
    """The reflectors of such a rotation in LAPACK's form, from row 1 on, and their signs."""
    size, taken = scales.size, 0
    for i in range(1, size):
        drawn, squares = normals[taken : taken + size - i], 0.0
        taken += drawn.size
        for value in drawn:
            squares += value * value
        landing = -math.copysign(math.sqrt(squares), drawn[0])
        scales[i], signs[i] = (landing - drawn[0]) / landing, math.copysign(1.0, landing)
        inverse = 1.0 / (drawn[0] - landing)
        for j in range(1, drawn.size):
            reflectors[i, i + j] = drawn[j] * inverse
