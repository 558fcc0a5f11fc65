"""Functions of a symmetric matrix S, with another matrix in each lane and no branch on the data.

Householder's reflections make S tridiagonal. A sum of *poles*, weight / (S + shift), then costs a
tridiagonal solve for each, and a dozen or two give (I + S)^(-1/2) however large S is. One more
solve gives (I + S)⁻¹ b, for a vector b that is stored as one more row of S.

A `Space` points into scratch. Row i of its matrix starts at line i `stride`.
"""

from typing import NamedTuple

from .jit import Array, helper, inline
from .product import four_by_three
from .simd import Lines, Vec, fma, if_less, lines_at, load_line, splat, sqrt, store_line
from .stacks import fma_four, load_four, scaled, store_four, zeros

MOST_POLES = 112


class Space(NamedTuple):
    size: int
    stride: int
    matrix: Lines  # the lower triangle of S, with b below it; then a reflector in each row
    diagonal: Lines
    beside: Lines  # entry i joins i and i - 1; the last is what is left of b
    solution: Lines  # (I + S)⁻¹ b, reflected
    overlaps: Lines  # for each three reflectors a, b, c: a·b, a·c and b·c
    work: Lines
    factors: Lines  # for each pole and i: weight / pivot, and minus the multiplier


def space_lines(size: int) -> int:
    return (
        (size + 6) ** 2 + 4 * (size + 3) + 8 * (size + 1 + MOST_POLES) + 2 * (size + 1) * MOST_POLES
    )


@inline
def carve(lines: Lines, size: int) -> Space:
    stride = (size + 4) | 1
    vectors = lines_at(lines, (size + 6) ** 2)
    return Space(
        size,
        stride,
        lines_at(lines, 1),  # a row also has an entry -1
        vectors,
        lines_at(vectors, size + 3),
        lines_at(vectors, 2 * (size + 3)),
        lines_at(vectors, 3 * (size + 3)),
        lines_at(vectors, 4 * (size + 3)),
        lines_at(vectors, 4 * (size + 3) + 8 * (size + 1 + MOST_POLES)),
    )


@inline
def row_of(space: Space, i: int) -> Lines:
    return lines_at(space.matrix, i * space.stride)


@inline
def factors_of(space: Space, pole: int) -> Lines:
    return lines_at(space.factors, 2 * (space.size + 1) * pole)


@inline
def dot(a: Lines, b: Lines, size: int) -> Vec:
    even = odd = splat(0.0)
    for k in range(size):
        even, odd = odd, fma(load_line(a, k), load_line(b, k), even)
    return even + odd


@inline
def householder(x: Lines, size: int) -> Vec:
    """Replace x by the u for which I - u uᵀ sends it to the last axis; return where it lands."""
    squares, last = dot(x, x, size), load_line(x, size - 1)
    landing = if_less(last, 0.0, 1.0, -1.0) * sqrt(squares)
    store_line(x, size - 1, last - landing)
    half = squares - last * landing
    scale = if_less(half, 1e-280, 0.0, 1.0 / sqrt(half))
    for k in range(size):
        store_line(x, k, load_line(x, k) * scale)
    return landing


@inline
def _sweep(space: Space, size: int, u: Lines, p: Lines, v: Lines, q: Lines) -> None:
    """S += u pᵀ + p uᵀ and then q = S v, in one pass over the triangle, two rows at a time."""
    if size & 1:
        a = fma(load_line(u, 0) * 2.0, load_line(p, 0), load_line(space.matrix, 0))
        store_line(space.matrix, 0, a)
        store_line(q, 0, a * load_line(v, 0))
    for j in range(size & 1, size, 2):
        upper, lower = row_of(space, j), row_of(space, j + 1)
        u0, p0, v0 = load_line(u, j), load_line(p, j), load_line(v, j)
        u1, p1, v1 = load_line(u, j + 1), load_line(p, j + 1), load_line(v, j + 1)
        a = fma(u0 + u0, p0, load_line(upper, j))
        b = fma(u1, p0, fma(p1, u0, load_line(lower, j)))
        c = fma(u1 + u1, p1, load_line(lower, j + 1))
        store_line(upper, j, a)
        store_line(lower, j, b)
        store_line(lower, j + 1, c)
        q0, q1 = fma(a, v0, b * v1), fma(b, v0, c * v1)
        for k in range(j):
            uk, pk, vk = load_line(u, k), load_line(p, k), load_line(v, k)
            a = fma(u0, pk, fma(p0, uk, load_line(upper, k)))
            b = fma(u1, pk, fma(p1, uk, load_line(lower, k)))
            store_line(upper, k, a)
            store_line(lower, k, b)
            q0, q1 = fma(a, vk, q0), fma(b, vk, q1)
            store_line(q, k, fma(a, v0, fma(b, v1, load_line(q, k))))
        store_line(q, j, q0)
        store_line(q, j + 1, q1)


@helper
def _reduce(space: Space) -> None:
    """From the last row up. Each reflection reaches the rows above during the next one's pass."""
    p, q = space.work, lines_at(space.work, space.size)
    for k in range(space.size):
        store_line(p, k, splat(0.0))
    u = p
    for i in range(space.size, 0, -1):
        v, above = row_of(space, i), row_of(space, i - 1)
        store_line(space.beside, i, householder(v, i))
        _sweep(space, i, u, p, v, q)
        half = dot(q, v, i) * 0.5
        u_last = load_line(v, i - 1)
        p_last = u_last * half - load_line(q, i - 1)
        for k in range(i):
            vk = load_line(v, k)
            pk = vk * half - load_line(q, k)
            store_line(p, k, pk)
            store_line(above, k, fma(u_last, pk, fma(p_last, vk, load_line(above, k))))
        store_line(space.diagonal, i - 1, load_line(above, i - 1))
        u = v
    store_line(space.beside, 0, splat(0.0))


@helper
def finish(space: Space) -> None:
    """Group the reflectors in threes, and finish the solution, which is half solved."""
    for i in range(0, space.size + 1, 3):
        length = min(i + 2, space.size)
        for j in range(i, i + 3):
            for k in range(j if j <= space.size else 0, length):
                store_line(row_of(space, j), k, splat(0.0))
        a, b, c = row_of(space, i), row_of(space, i + 1), row_of(space, i + 2)
        store_line(space.overlaps, i, dot(a, b, length))
        store_line(space.overlaps, i + 1, dot(a, c, length))
        store_line(space.overlaps, i + 2, dot(b, c, length))
    x = splat(0.0)
    for i in range(space.size):
        own = load_line(space.solution, i) * load_line(space.factors, 2 * i)
        x = fma(load_line(space.factors, 2 * i + 1), x, own)
        store_line(space.solution, i, x)


@helper
def decompose(space: Space, poles: Array) -> None:
    """`poles` has a row (shift, weight) for each. The first is (1, 1), for the solution."""
    _reduce(space)
    taken = space.work
    for pole in range(poles.shape[0]):
        store_line(taken, pole, splat(0.0))
    carried = load_line(space.beside, space.size)
    for i in range(space.size - 1, -1, -1):
        diagonal, beside = load_line(space.diagonal, i), load_line(space.beside, i)
        for pole in range(poles.shape[0]):  # innermost, so that the divisions overlap
            inverse = 1.0 / (diagonal + poles[pole, 0] + load_line(taken, pole))
            multiplier = (0.0 - beside) * inverse
            store_line(factors_of(space, pole), 2 * i, inverse * poles[pole, 1])
            store_line(factors_of(space, pole), 2 * i + 1, multiplier)
            store_line(taken, pole, multiplier * beside)
        store_line(space.solution, i, carried)
        carried *= load_line(space.factors, 2 * i + 1)
    finish(space)


@helper
def _reflect(space: Space, group: Lines, back: bool, reach: int) -> None:
    """Take a group to where S is tridiagonal, or `back`. Three at a time, for fewer stores.

    It goes as far as the three among which is row `reach`.
    """
    last, minus = reach - reach % 3, splat(-1.0)
    for turn in range(0, last + 1, 3):
        i = turn if back else last - turn
        length = min(i + 2, space.size)
        a, b, c = row_of(space, i), row_of(space, i + 1), row_of(space, i + 2)
        ab = load_line(space.overlaps, i)
        ac = load_line(space.overlaps, i + 1)
        bc = load_line(space.overlaps, i + 2)
        four_by_three(group, a, space.stride, 1, space.work, 4, length, False)
        of_a = load_four(space.work, 0)
        of_b = load_four(space.work, 1)
        of_c = load_four(space.work, 2)
        if back:
            of_a = scaled(of_a, minus)
            of_b = scaled(fma_four(of_a, ab, of_b), minus)
            of_c = scaled(fma_four(of_a, ac, fma_four(of_b, bc, of_c)), minus)
        else:
            of_c = scaled(of_c, minus)
            of_b = scaled(fma_four(of_c, bc, of_b), minus)
            of_a = scaled(fma_four(of_c, ac, fma_four(of_b, ab, of_a)), minus)
        for k in range(length):
            ak = load_line(a, k)
            bk = load_line(b, k)
            ck = load_line(c, k)
            x = lines_at(group, 4 * k)
            store_line(x, 0, fma(of_a[0], ak, fma(of_b[0], bk, fma(of_c[0], ck, load_line(x, 0)))))
            store_line(x, 1, fma(of_a[1], ak, fma(of_b[1], bk, fma(of_c[1], ck, load_line(x, 1)))))
            store_line(x, 2, fma(of_a[2], ak, fma(of_b[2], bk, fma(of_c[2], ck, load_line(x, 2)))))
            store_line(x, 3, fma(of_a[3], ak, fma(of_b[3], bk, fma(of_c[3], ck, load_line(x, 3)))))


@helper
def apply(space: Space, poles: int, group: Lines, out: Lines) -> None:
    """out = the sum of the poles after the first times the group, which is destroyed.

    Row `size` of `out` gets the group's products with (I + S)⁻¹ b.
    """
    size = space.size
    _reflect(space, group, False, size)
    shifts = zeros()
    for i in range(size):
        shifts = fma_four(load_four(group, i), load_line(space.solution, i), shifts)
        store_four(out, i, zeros())
    store_four(out, size, shifts)
    one = splat(1.0)
    for pole in range(1, poles):
        factors, y, multiplier = factors_of(space, pole), zeros(), one
        for i in range(size - 1, -1, -1):
            y = fma_four(y, multiplier, load_four(group, i))
            store_four(space.work, i, y)
            multiplier = load_line(factors, 2 * i + 1)
        for i in range(size):  # the multiplier of row 0 is zero
            own = scaled(load_four(space.work, i), load_line(factors, 2 * i))
            y = fma_four(y, load_line(factors, 2 * i + 1), own)
            store_four(out, i, fma_four(y, one, load_four(out, i)))
    _reflect(space, out, True, size)


@helper
def _reflect_rows(space: Space, weights: Lines, group: Lines) -> None:
    """Take back what is left of the diagonal, by the reflectors that are no longer than that."""
    size = space.size
    for first in range(size - 3, -4, -4):
        shared = max(first + 1, 0) // 3 * 3
        for v in range(4 if shared else 0):
            for k in range(shared - 1):
                store_line(group, 4 * k + v, load_line(weights, (first + v) * size + k))
        if shared:
            _reflect(space, group, True, shared - 1)
        for j in range(max(first, 0), first + 4):
            row = lines_at(weights, j * size)
            for k in range(shared - 1):
                store_line(row, k, load_line(group, 4 * k + j - first))
            for i in range(shared, j + 1):
                u = row_of(space, i)
                along = 0.0 - dot(u, row, i)
                for k in range(i):
                    store_line(row, k, fma(along, load_line(u, k), load_line(row, k)))


@helper
def _reflect_corners(space: Space, weights: Lines) -> None:
    """The rest of the way: each reflector on both sides of the top left corner that it spans."""
    size = space.size
    lower = Space(size, size, weights, *space[3:])
    u, p, q = space.work, lines_at(space.work, size), lines_at(space.work, 2 * size)
    for k in range(2 * size):
        store_line(u, k, splat(0.0))
    for turn in range(1, size + 2):  # as in `_reduce`, each is applied during the next one's pass
        i = min(turn, size)
        v = row_of(space, i)
        _sweep(lower, i, u, p, v, q)
        half = dot(q, v, i) * 0.5
        for k in range(i):
            store_line(u, k, load_line(v, k))
            store_line(p, k, load_line(v, k) * half - load_line(q, k))


@inline
def _next_on_diagonal(factors: Lines, i: int, before: Vec) -> Vec:
    multiplier = load_line(factors, 2 * i + 1)
    return fma(multiplier * multiplier, before, load_line(factors, 2 * i))


@helper
def form(space: Space, poles: int, scale: float, weights: Lines, group: Lines) -> None:
    """Write out the matrix by which `apply` multiplies, and `scale` (I + S)⁻¹ b as one more row.

    Below its diagonal, each row of a tridiagonal's inverse is the row above times a multiplier.
    """
    size = space.size
    for line in range(size * size):
        store_line(weights, line, splat(0.0))
    for first in range(1, poles, 4):
        a, b = factors_of(space, first), factors_of(space, min(first + 1, poles - 1))
        c = factors_of(space, min(first + 2, poles - 1))
        d = factors_of(space, min(first + 3, poles - 1))
        on_a = on_b = on_c = on_d = splat(0.0)
        for j in range(size):
            on_a, on_b = _next_on_diagonal(a, j, on_a), _next_on_diagonal(b, j, on_b)
            on_c, on_d = _next_on_diagonal(c, j, on_c), _next_on_diagonal(d, j, on_d)
            w, x = on_a, on_b * int(first + 1 < poles)
            y, z = on_c * int(first + 2 < poles), on_d * int(first + 3 < poles)
            for i in range(j, size):
                store_line(
                    weights, j * size + i, load_line(weights, j * size + i) + ((w + x) + (y + z))
                )
                w, x = w * load_line(a, 2 * i + 3), x * load_line(b, 2 * i + 3)
                y, z = y * load_line(c, 2 * i + 3), z * load_line(d, 2 * i + 3)
    for i in range(size):
        store_line(weights, size * size + i, load_line(space.solution, i) * scale)
        for j in range(i):
            store_line(weights, i * size + j, load_line(weights, j * size + i))
    _reflect_rows(space, weights, group)
    _reflect_corners(space, weights)
    for i in range(size):
        for j in range(i):
            store_line(weights, j * size + i, load_line(weights, i * size + j))
