"""An explicit SIMD vector type for Numba.

The auto-vectorizer will not hold a stencil or a block of sums in registers, and on many CPUs
stops at half the register width. These operations emit generic LLVM vector instructions, which
LLVM lowers to whatever the machine has, so nothing here is tied to one instruction set.

Vectors support ``+ - * /`` with each other and with scalars. Arrays are C-ordered, and a
vector lies along a row; a one-dimensional array is a single row.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin, models, register_model

Vec: TypeAlias = Any
Lines: TypeAlias = Any  # a pointer to float64 vectors that follow each other

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES.split(",") else 32
LANES = VECTOR_BYTES // 8  # of float64: the width of a tile

_INT32 = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of one register full of floats."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype}x{self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


DOUBLES = Vector(types.float64)


class Emitter:
    """Writes the IR of one operation. Operands are named by their place among its arguments."""

    def __init__(
        self,
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.types, self.result = signature.args, signature.return_type

    def integer(self, place: int) -> ir.Value:
        return self.context.cast(self.builder, self.values[place], self.types[place], types.intp)

    def array(self, place: int) -> cgutils.Structure:
        make = self.context.make_array(self.types[place])
        return make(self.context, self.builder, self.values[place])

    def address(self, row: ir.Value | None = None, column: ir.Value | None = None) -> ir.Value:
        """Point into operand 0; the row and column default to operands 1 and 2."""
        array = self.array(0)
        row = self.integer(1) if row is None else row
        column = self.integer(2) if column is None else column
        if self.types[0].ndim == 1:
            return self.builder.gep(array.data, [column])
        start = self.builder.mul(row, self.builder.extract_value(array.shape, 1))
        return self.builder.gep(array.data, [self.builder.add(start, column)])

    def read(self, address: ir.Value, element: ir.Type, lanes: int) -> ir.Value:
        vector = ir.VectorType(self.context.get_value_type(element), lanes)
        return self.builder.load(self.builder.bitcast(address, vector.as_pointer()), align=1)

    def write(self, address: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=1)

    def shuffle(self, left: ir.Value, right: ir.Value, lanes: list[int]) -> ir.Value:
        mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)
        return self.builder.shuffle_vector(left, right, mask)

    def pack(self, scalars: list[ir.Value]) -> ir.Value:
        vector = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _INT32(lane))
        return vector

    def broadcast(self, scalar: ir.Value, lanes: int) -> ir.Value:
        single = self.pack([scalar])
        return self.shuffle(single, single, [0] * lanes)

    def vector(self, place: int) -> ir.Value:
        """Give an operand as a vector of the result's type, repeating it if it is a scalar."""
        value, kind = self.values[place], self.types[place]
        if isinstance(kind, Vector):
            return value
        scalar = self.context.cast(self.builder, value, kind, self.result.dtype)
        return self.broadcast(scalar, self.result.lanes)

    def call(self, name: str, *vectors: ir.Value) -> ir.Value:
        kind = vectors[0].type
        bits = 64 if isinstance(kind.element, ir.DoubleType) else 32
        signature = ir.FunctionType(kind, [kind] * len(vectors))
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{name}.v{kind.count}f{bits}"
        )
        return self.builder.call(function, vectors)


def _register(
    key: object, result: Any, emit: Callable[[Emitter], ir.Value], *patterns: Sequence[object]
) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Sequence[types.Type], keywords: object) -> Signature | None:
            kind = result if isinstance(result, types.Type) else result(arguments)
            return None if kind is None else kind(*arguments)

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        value = emit(Emitter(context, builder, signature, values))
        return context.get_dummy_value() if value is None else value

    Template.key = key
    infer_global(key, types.Function(Template))
    for pattern in patterns:
        lower_builtin(key, *pattern)(lower)


def operation(result: Any) -> Callable[[Callable[[Emitter], ir.Value]], Callable[..., Any]]:
    """Turn an IR emitter into a function for kernels.

    `result` is its Numba type, or a function that finds that from the arguments' types.
    """

    def decorate(emit: Callable[[Emitter], ir.Value]) -> Callable[..., Any]:
        _register(emit, result, emit, [types.VarArg(types.Any)])
        return emit

    return decorate


def _like_array(arguments: Sequence[types.Type]) -> Vector:
    return Vector(arguments[0].dtype)


def _like_vector(arguments: Sequence[types.Type]) -> Vector | None:
    return next((kind for kind in arguments if isinstance(kind, Vector)), None)


def _arithmetic(instruction: str, *symbols: object) -> None:
    def emit(code: Emitter) -> ir.Value:
        return getattr(code.builder, instruction)(code.vector(0), code.vector(1))

    for symbol in symbols:
        patterns = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)
        _register(symbol, _like_vector, emit, *patterns)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


@operation(_like_array)
def load(code: Emitter) -> ir.Value:
    """load(array, row, column): the vector that starts there."""
    return code.read(code.address(), code.result.dtype, code.result.lanes)


@operation(types.void)
def store(code: Emitter) -> None:
    """store(array, row, column, vector)"""
    code.write(code.address(), code.values[3])


def _line(code: Emitter, place: int = 1) -> ir.Value:
    data = code.values[0] if isinstance(code.types[0], types.CPointer) else code.array(0).data
    line = code.context.get_value_type(_like_array(code.types))
    lines = code.builder.bitcast(data, line.as_pointer())
    return code.builder.bitcast(code.builder.gep(lines, [code.integer(place)]), data.type)


@operation(_like_array)
def load_line(code: Emitter) -> ir.Value:
    """load_line(array, row): `load` for `Lines`, or an array one vector wide."""
    return code.read(_line(code), code.result.dtype, code.result.lanes)


@operation(types.void)
def store_line(code: Emitter) -> None:
    """store_line(array, row, vector): the inverse of `load_line`."""
    code.write(_line(code), code.values[2])


@operation(lambda arguments: arguments[0])
def lines_from(code: Emitter) -> ir.Value:
    """lines_from(array, row): a view for the line operations, in which that row is row 0."""
    view = code.array(0)
    view.data = _line(code)
    return view._getvalue()


@operation(types.CPointer(types.float64))
def lines_at(code: Emitter) -> ir.Value:
    """lines_at(array, row): as `lines_from`, but bare `Lines`, which cost nothing to pass."""
    return _line(code)


@operation(types.void)
def prefetch(code: Emitter) -> None:
    """prefetch(array, row, column): start to bring that element into the second-level cache."""
    byte = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(code.builder.module, signature, "llvm.prefetch.p0")
    address = code.builder.bitcast(code.address(), byte)
    code.builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


@operation(types.intp)
def opaque(code: Emitter) -> ir.Value:
    """opaque(integer): the same number, hidden from the optimizer."""
    value = code.integer(0)
    return code.builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], True)


@operation(DOUBLES)
def load_doubles(code: Emitter) -> ir.Value:
    """load_doubles(array, row, column): one tile of a float32 or float64 array, as float64."""
    value = code.read(code.address(), code.types[0].dtype, LANES)
    return code.builder.fpext(value, code.context.get_value_type(DOUBLES))


@operation(types.void)
def store_doubles(code: Emitter) -> None:
    """store_doubles(array, row, column, vector): the inverse of `load_doubles`."""
    kind = ir.VectorType(code.context.get_value_type(code.types[0].dtype), LANES)
    code.write(code.address(), code.builder.fptrunc(code.values[3], kind))


@operation(_like_array)
def gather(code: Emitter) -> ir.Value:
    """gather(array, row, columns, first): array[row, columns[first : first + lanes]]."""
    builder, first = code.builder, code.integer(3)
    start = builder.gep(code.array(2).data, [first])
    columns = [builder.load(builder.gep(start, [_INT32(i)])) for i in range(code.result.lanes)]
    return code.pack([builder.load(code.address(column=column)) for column in columns])


@operation(lambda arguments: arguments[0].dtype)
def element(code: Emitter) -> ir.Value:
    """element(array, row, columns, i): array[row, columns[i]], never counted from the end."""
    column = code.builder.load(code.builder.gep(code.array(2).data, [code.integer(3)]))
    return code.builder.load(code.address(column=column))


@operation(DOUBLES)
def splat(code: Emitter) -> ir.Value:
    """splat(scalar): a float64 vector with that value in every lane."""
    return code.vector(0)


@operation(_like_array)
def splat_like(code: Emitter) -> ir.Value:
    """splat_like(array, scalar): as `splat`, in the array's precision."""
    return code.vector(1)


@operation(types.intp)
def lanes_of(code: Emitter) -> ir.Value:
    """lanes_of(array): how many of its elements fill a vector, as a compile-time constant."""
    return code.context.get_constant(types.intp, _like_array(code.types).lanes)


@operation(_like_vector)
def fma(code: Emitter) -> ir.Value:
    """fma(a, b, c): a * b + c, in one instruction where the CPU has it."""
    return code.call("fmuladd", code.vector(0), code.vector(1), code.vector(2))


@operation(_like_vector)
def sqrt(code: Emitter) -> ir.Value:
    """sqrt(vector)"""
    return code.call("sqrt", code.vector(0))


@operation(_like_vector)
def absolute(code: Emitter) -> ir.Value:
    """absolute(vector)"""
    return code.call("fabs", code.vector(0))


@operation(_like_vector)
def if_less(code: Emitter) -> ir.Value:
    """if_less(a, b, yes, no): `yes` in the lanes where a < b, and `no` elsewhere and for NaN."""
    less = code.builder.fcmp_ordered("<", code.vector(0), code.vector(1))
    return code.builder.select(less, code.vector(2), code.vector(3))


def _fold(code: Emitter, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
    value, lanes = code.values[0], code.types[0].lanes
    while lanes > 1:
        lanes //= 2
        low = code.shuffle(value, value, list(range(lanes)))
        value = combine(low, code.shuffle(value, value, list(range(lanes, 2 * lanes))))
    return code.builder.extract_element(value, _INT32(0))


@operation(lambda arguments: arguments[0].dtype)
def total(code: Emitter) -> ir.Value:
    """total(vector): the sum of its lanes."""
    return _fold(code, code.builder.fadd)


@operation(lambda arguments: arguments[0].dtype)
def largest(code: Emitter) -> ir.Value:
    """largest(vector): the maximum of its lanes."""
    builder = code.builder
    return _fold(code, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@operation(types.void)
def rotate_four(code: Emitter) -> None:
    """rotate_four(array, source, target, shift): copy four lines; lane i takes lane i + shift.

    `shift` is plus or minus a power of two. Each has its own branch, because LLVM turns a
    shuffle that is not constant into scalar code.
    """
    builder, vector = code.builder, _like_array(code.types)
    lanes = vector.lanes
    kind = code.context.get_value_type(vector)
    source, target = (builder.bitcast(_line(code, place), kind.as_pointer()) for place in (1, 2))
    lines = [builder.load(builder.gep(source, [_INT32(i)]), align=1) for i in range(4)]
    shift = code.integer(3)
    done = builder.append_basic_block()
    switch = builder.switch(builder.and_(shift, shift.type(lanes - 1)), done)
    for case in sorted({sign * 2**power % lanes for power in range(5) for sign in (1, -1)}):
        block = builder.append_basic_block()
        switch.add_case(shift.type(case), block)
        builder.position_at_end(block)
        for i, line in enumerate(lines):
            turned = code.shuffle(line, line, [(lane + case) % lanes for lane in range(lanes)])
            code.write(builder.gep(target, [_INT32(i)]), turned)
        builder.branch(done)
    builder.position_at_end(done)


@operation(types.void)
def transpose_square(code: Emitter) -> None:
    """transpose_square(array, row): transpose the square of lines that starts there, in place."""
    vector, top = _like_array(code.types), _line(code)
    lanes = vector.lanes
    addresses = [code.builder.gep(top, [_INT32(i * lanes)]) for i in range(lanes)]
    rows = [code.read(address, vector.dtype, lanes) for address in addresses]
    half = lanes // 2
    weave = [lane + side for lane in range(half) for side in (0, lanes)]
    for _ in range(lanes.bit_length() - 1):  # log2(lanes) perfect shuffles make a transpose
        rows = [
            code.shuffle(rows[i], rows[i + half], [lane + offset for lane in weave])
            for i in range(half)
            for offset in (0, half)
        ]
    for address, row in zip(addresses, rows):
        code.write(address, row)


@operation(types.void)
def copy_transposed(code: Emitter) -> None:
    """copy_transposed(source, row, column, target, row, column): a square, one vector wide."""
    builder, vector = code.builder, _like_array(code.types)
    lanes = vector.lanes

    def address(array: int, i: int) -> ir.Value:
        own, row = code.array(array), builder.add(code.integer(array + 1), ir.IntType(64)(i))
        start = builder.mul(row, builder.extract_value(own.shape, 1))
        return builder.gep(own.data, [builder.add(start, code.integer(array + 2))])

    rows = [code.read(address(0, i), vector.dtype, lanes) for i in range(lanes)]
    for side in (2**power for power in range(lanes.bit_length() - 1)):
        # Swap the two squares of this side that are off the diagonal of each larger one.
        upper = [lane - side + lanes if lane & side else lane for lane in range(lanes)]
        masks = upper, [lane + side for lane in upper]
        rows = [
            code.shuffle(rows[i & ~side], rows[i | side], masks[bool(i & side)])
            for i in range(lanes)
        ]
    for i, row in enumerate(rows):
        code.write(address(3, i), row)
