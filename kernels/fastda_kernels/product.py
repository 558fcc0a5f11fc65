"""The matrix products that the analyses share, on columns of vectors.

At these sizes a BLAS call costs more than the arithmetic, and its bits may depend on its threads.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import Array, helper, inline
from .simd import DOUBLES, LANES, Emitter, operation

Block: TypeAlias = Any  # a pointer into a float64 array, and the length of that array's rows

# Sums held at once: enough to hide the latency of the multiply-add, few enough for 16 registers.
_PANEL = 12


@operation(types.Tuple((types.CPointer(types.float64), types.intp)))
def at(code: Emitter) -> Any:
    """at(array, row, column): the block whose top left corner is there."""
    stride = code.builder.extract_value(code.array(0).shape, 1)
    return code.context.make_tuple(code.builder, code.result, [code.address(), stride])


@operation(types.void)
def _panel(code: Emitter) -> None:
    """_panel(a, row_step, inner_step, b, c, first, rows, inner): up to _PANEL rows of a product.

    There is a loop for each height, so that the sums are registers and nothing needs padding.
    """
    builder, a = code.builder, code.values[0]
    row_step, inner_step, first, rows, inner = map(code.integer, (1, 2, 5, 6, 7))
    b, b_stride = cgutils.unpack_tuple(builder, code.values[3])
    c, c_stride = cgutils.unpack_tuple(builder, code.values[4])
    zero = ir.Constant(code.context.get_value_type(DOUBLES), [0.0] * LANES)
    sums = [cgutils.alloca_once_value(builder, zero) for _ in range(_PANEL)]
    a = builder.gep(a, [builder.mul(first, row_step)])
    c = builder.gep(c, [builder.mul(first, c_stride)])
    done = builder.append_basic_block()
    switch = builder.switch(rows, done)
    for height in range(1, _PANEL + 1):
        block = builder.append_basic_block()
        switch.add_case(rows.type(height), block)
        builder.position_at_end(block)
        with cgutils.for_range(builder, inner) as loop:
            column = builder.gep(a, [builder.mul(loop.index, inner_step)])
            line = builder.gep(b, [builder.mul(loop.index, b_stride)])
            vector = code.read(line, types.float64, LANES)
            for i, held in enumerate(sums[:height]):
                scalar = builder.load(builder.gep(column, [builder.mul(rows.type(i), row_step)]))
                factor = code.broadcast(scalar, LANES)
                builder.store(code.call("fmuladd", factor, vector, builder.load(held)), held)
        for i, held in enumerate(sums[:height]):
            code.write(builder.gep(c, [builder.mul(rows.type(i), c_stride)]), builder.load(held))
        builder.branch(done)
    builder.position_at_end(done)


@operation(types.void)
def four_by_three(code: Emitter) -> None:
    """four_by_three(a, b, b_step, b_inner, c, c_step, inner, add): a block of a product.

    For i < 4 and j < 3, c[j c_step + i] becomes the sum over t of a[i, t] b[j b_step + t b_inner],
    added to what it was if `add`. `a` is `Lines` with a[i, t] at 4 t + i, or a `Block` of scalars,
    which may be `transposed`.
    Seven loads feed twelve multiply-adds, which is what two load ports need.
    """
    builder, vector = code.builder, code.context.get_value_type(DOUBLES)
    b_step, b_inner, c_step, inner = map(code.integer, (2, 3, 5, 6))
    index = inner.type

    def line(place: int, *terms: tuple[Any, Any]) -> Any:
        address = code.values[place]
        for count, step in terms:
            address = builder.gep(address, [builder.mul(builder.mul(count, step), index(LANES))])
        return address

    def left(i: int, t: Any) -> Any:
        if isinstance(code.types[0], types.CPointer):
            return code.read(line(0, (t, index(4)), (index(i), index(1))), types.float64, LANES)
        start, down, across = (*cgutils.unpack_tuple(builder, code.values[0]), index(1))[:3]
        row = builder.gep(start, [builder.mul(index(i), down)])
        return code.broadcast(builder.load(builder.gep(row, [builder.mul(t, across)])), LANES)

    places = [(i, j) for i in range(4) for j in range(3)]
    zero = ir.Constant(vector, [0.0] * LANES)
    sums = {place: cgutils.alloca_once_value(builder, zero) for place in places}
    targets = {(i, j): line(4, (index(j), c_step), (index(i), index(1))) for i, j in places}
    with builder.if_then(code.values[7]):
        for place in places:
            builder.store(code.read(targets[place], types.float64, LANES), sums[place])
    with cgutils.for_range(builder, inner) as loop:
        rows = [line(1, (index(j), b_step), (loop.index, b_inner)) for j in range(3)]
        right = [code.read(row, types.float64, LANES) for row in rows]
        for i in range(4):
            factor = left(i, loop.index)
            for j in range(3):
                added = code.call("fmuladd", factor, right[j], builder.load(sums[i, j]))
                builder.store(added, sums[i, j])
    for place in places:
        code.write(targets[place], builder.load(sums[place]))


@inline
def transposed(block: Block) -> Block:
    """For `four_by_three`: the steps down and across change places."""
    return block[0], 1, block[1]


@helper
def _height(rows: int) -> int:
    """A panel height that leaves no short, latency-bound panel at the end."""
    if rows <= _PANEL:
        return rows
    return (rows + 1) // 2 if rows <= 2 * _PANEL else _PANEL - 2


@helper
def multiply(a: Block, b: Block, c: Block, rows: int, inner: int) -> None:
    """c[i] = sum over j of a[i, j] b[j], where b[j] and c[i] are vectors that do not overlap."""
    done = 0
    while done < rows:
        height = _height(rows - done)
        _panel(a[0], a[1], 1, b, c, done, height, inner)
        done += height


@helper
def multiply_transposed(a: Block, b: Block, c: Block, rows: int, inner: int) -> None:
    """c[i] = sum over j of a[j, i] b[j]. The faster of the two: a's offsets are constants."""
    done = 0
    while done < rows:
        height = _height(rows - done)
        _panel(a[0], 1, a[1], b, c, done, height, inner)
        done += height


@helper
def matmul(a: Array, b: Array, out: Array, size: int) -> None:
    """out = a @ b, for size × size matrices whose rows are padded to whole tiles."""
    for column in range(0, size, LANES):
        multiply(at(a, 0, 0), at(b, 0, column), at(out, 0, column), size, size)
