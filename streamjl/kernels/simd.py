"""Explicit vectors for Numba, which will not vectorise short strides or transposes by itself.

Everything here is LLVM's generic vector IR, 64 bytes wide. LLVM splits it to fit AVX2 or NEON,
and the lanes, hence the rounding, are the same on every CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 64
GROUP = 8
"""The float64 lanes of a vector: how many rows `transpose` and `scatter_group` take at once."""

_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()


class _Vectors:
    """Emits operations on vectors of one element type."""

    def __init__(self, context: Any, builder: Any, dtype: Any, lanes: int = 0) -> None:
        self.builder = builder
        self.bytes = dtype.bitwidth // 8
        self.lanes = lanes or VECTOR_BYTES // self.bytes
        self.element = context.get_value_type(dtype)
        self.type = ir.VectorType(self.element, self.lanes)

    def at(self, pointer: Any, index: Any) -> Any:
        index = _I64(index) if isinstance(index, int) else index
        return self.builder.bitcast(self.builder.gep(pointer, [index]), self.type.as_pointer())

    def load(self, pointer: Any, index: Any = 0) -> Any:
        return self.builder.load(self.at(pointer, index), align=self.bytes)

    def store(self, value: Any, pointer: Any, index: Any = 0) -> None:
        self.builder.store(value, self.at(pointer, index), align=self.bytes)

    def shuffle(self, a: Any, b: Any, order: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, len(order))(list(order)))

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.type(ir.Undefined), scalar, _I32(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def call(self, name: str, *args: Any) -> Any:
        signature = ir.FunctionType(self.type, [self.type] * len(args))
        name = f"llvm.{name}.v{self.lanes}f{self.bytes * 8}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args)

    def widen(self, value: Any) -> Any:
        wide = ir.VectorType(_F64, self.lanes)
        return value if self.bytes == 8 else self.builder.fpext(value, wide)

    def hadamard_within(self, value: Any) -> Any:
        """The transform of one vector. Products with ±1 are exact, so fusing them is safe."""
        for level in range(self.lanes.bit_length() - 1):
            bit = 1 << level
            partner = self.shuffle(value, value, [i ^ bit for i in range(self.lanes)])
            signs = self.type([-1.0 if i & bit else 1.0 for i in range(self.lanes)])
            value = self.call("fmuladd", value, signs, partner)
        return value

    def hadamard_across(self, values: list[Any]) -> list[Any]:
        """The transform of a list of vectors, lane by lane."""
        if len(values) == 1:
            return values
        half = len(values) // 2
        low, high = self.hadamard_across(values[:half]), self.hadamard_across(values[half:])
        pairs = [
            (self.builder.fadd(a, b), self.builder.fsub(a, b))
            for a, b in zip(low, high, strict=True)
        ]
        return [pair[0] for pair in pairs] + [pair[1] for pair in pairs]

    def transposed(self, rows: list[Any]) -> list[Any]:
        rows, n = list(rows), self.lanes
        for level in range(n.bit_length() - 1):
            bit = 1 << level
            for i in (i for i in range(n) if not i & bit):
                a, b = rows[i], rows[i | bit]
                rows[i] = self.shuffle(a, b, [n + k - bit if k & bit else k for k in range(n)])
                rows[i | bit] = self.shuffle(
                    a, b, [n + k if k & bit else k + bit for k in range(n)]
                )
        return rows


def _instruction(returns: Callable[..., Any] = lambda *_: types.void) -> Callable[..., Any]:
    """Make an intrinsic of `emit(context, builder, argument_types, *arguments)`."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def define(typing_context: Any, *kinds: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                result = emit(context, builder, kinds, *cgutils.unpack_tuple(builder, packed[0]))
                return context.get_dummy_value() if result is None else result

            return returns(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        define.__name__ = emit.__name__
        return intrinsic(define)

    return decorate


@_instruction(lambda array, *_: types.CPointer(array.dtype))
def address(context: Any, builder: Any, kinds: Any, array: Any, *index: Any) -> Any:
    """`address(array, i, j)` points at `array[i, j]`."""
    view = context.make_array(kinds[0])(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kinds[0], view, index)


@_instruction(lambda pointer, _: pointer)
def shift(context: Any, builder: Any, kinds: Any, pointer: Any, count: Any) -> Any:
    """`shift(pointer, count)` points `count` elements further on."""
    return builder.gep(pointer, [count])


@_instruction(lambda _: types.int64)
def lanes(context: Any, builder: Any, kinds: Any, pointer: Any) -> Any:
    """`lanes(pointer)` is the number of its elements in a vector."""
    return _I64(_Vectors(context, builder, kinds[0].dtype).lanes)


@_instruction(lambda _: types.uint64)
def popcount(context: Any, builder: Any, kinds: Any, word: Any) -> Any:
    return builder.ctpop(word)


@_instruction(lambda _: types.uint64)
def float_bits(context: Any, builder: Any, kinds: Any, value: Any) -> Any:
    return builder.bitcast(value, _I64)


@_instruction(lambda _: types.float64)
def bits_float(context: Any, builder: Any, kinds: Any, word: Any) -> Any:
    return builder.bitcast(word, _F64)


@_instruction()
def prefetch(context: Any, builder: Any, kinds: Any, pointer: Any) -> None:
    """Ask for a cache line that will be read soon. Any address is safe."""
    byte = builder.bitcast(pointer, cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [byte.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [byte, _I32(0), _I32(2), _I32(1)])


@_instruction()
def hadamard_16(context: Any, builder: Any, kinds: Any, *args: Any) -> None:
    """`hadamard_16(source, target, by, first)` transforms 16 adjacent vectors as one. They are
    multiplied by `by` or, if that points at bits, negated where those from `first` on are set."""
    source, target, by, first = args
    v = _Vectors(context, builder, kinds[0].dtype)
    values = [v.load(source, k * v.lanes) for k in range(16)]
    if isinstance(kinds[2], types.CPointer):
        masks = builder.bitcast(
            builder.gep(by, [builder.lshr(first, _I64(6))]), ir.IntType(v.lanes).as_pointer()
        )
        for k, value in enumerate(values):
            bits = builder.load(builder.gep(masks, [_I64(k)]))
            flip = builder.bitcast(bits, ir.VectorType(ir.IntType(1), v.lanes))
            values[k] = builder.select(flip, builder.fneg(value), value)
    else:
        factor = v.splat(context.cast(builder, by, types.float64, kinds[0].dtype))
        values = [builder.fmul(value, factor) for value in values]
    for k, value in enumerate(v.hadamard_across([v.hadamard_within(x) for x in values])):
        v.store(value, target, k * v.lanes)


def butterfly(radix: int) -> Any:
    """The instruction `(source, target, stride)` that transforms across `radix` vectors."""

    @_instruction()
    def across(context: Any, builder: Any, kinds: Any, source: Any, target: Any, step: Any) -> None:
        v = _Vectors(context, builder, kinds[0].dtype)
        offsets = [builder.mul(step, _I64(k)) for k in range(radix)]
        values = v.hadamard_across([v.load(source, offset) for offset in offsets])
        for value, offset in zip(values, offsets, strict=True):
            v.store(value, target, offset)

    return across


def _columns(context: Any, builder: Any, dtype: Any, source: Any, step: Any) -> list[Any]:
    """The columns of an 8 × 8 square, as float64 vectors."""
    v = _Vectors(context, builder, dtype, GROUP)
    rows = [v.widen(v.load(source, builder.mul(step, _I64(k)))) for k in range(GROUP)]
    return _Vectors(context, builder, types.float64).transposed(rows)


@_instruction()
def transpose(context: Any, builder: Any, kinds: Any, *args: Any) -> None:
    """`transpose(source, step, target, step)` copies an 8 × 8 square, turned, to float64."""
    source, source_step, target, target_step = args
    v = _Vectors(context, builder, types.float64)
    for k, column in enumerate(_columns(context, builder, kinds[0].dtype, source, source_step)):
        v.store(column, target, builder.mul(target_step, _I64(k)))


@_instruction()
def add_scaled(context: Any, builder: Any, kinds: Any, target: Any, source: Any, by: Any) -> None:
    """`target[:8] += by * source[:8]` in float64, rounded twice as scalar code is."""
    v = _Vectors(context, builder, types.float64)
    v.store(builder.fadd(v.load(target), builder.fmul(v.splat(by), v.load(source))), target)


@_instruction()
def scatter_group(context: Any, builder: Any, kinds: Any, *args: Any) -> None:
    """`scatter_group(source, step, buckets, signs, sums)` adds each column k of an 8 × 8 square,
    times `signs[k]`, to the vector `sums[8 * buckets[k]:]`."""
    source, step, buckets, signs, sums = args
    v = _Vectors(context, builder, types.float64)
    for k, column in enumerate(_columns(context, builder, kinds[0].dtype, source, step)):
        bucket = builder.zext(builder.load(builder.gep(buckets, [_I64(k)])), _I64)
        index = builder.mul(bucket, _I64(GROUP))
        sign = v.splat(builder.load(builder.gep(signs, [_I64(k)])))
        v.store(v.call("fmuladd", column, sign, v.load(sums, index)), sums, index)


@_instruction(lambda *_: types.UniTuple(types.float64, 2))
def square_sum_and_max(context: Any, builder: Any, kinds: Any, source: Any, count: Any) -> Any:
    """Σx² in float64 and max |x| of `count` groups of 32 elements."""
    v = _Vectors(context, builder, kinds[0].dtype, 32)
    wide = _Vectors(context, builder, types.float64, 32)
    total = cgutils.alloca_once_value(builder, wide.type(None))
    largest = cgutils.alloca_once_value(builder, v.type(None))

    def greater(a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    with cgutils.for_range(builder, count) as loop:
        value = v.load(source, builder.mul(loop.index, _I64(32)))
        builder.store(greater(v.call("fabs", value), builder.load(largest)), largest)
        value = v.widen(value)
        builder.store(builder.fadd(builder.load(total), builder.fmul(value, value)), total)
    results = []
    for value, join in (
        (builder.load(total), builder.fadd),
        (v.widen(builder.load(largest)), greater),
    ):
        for half in 16, 8, 4, 2, 1:
            value = join(value, wide.shuffle(value, value, [i ^ half for i in range(32)]))
        results.append(builder.extract_element(value, _I32(0)))
    return context.make_tuple(builder, types.UniTuple(types.float64, 2), results)
