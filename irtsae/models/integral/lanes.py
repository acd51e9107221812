"""Vector instructions for Numba.

LLVM's loop vectoriser spends more time entering and leaving a 48-node loop than inside it, and
cannot keep a sum in a register across a gather. These intrinsics name the vectors outright. They
use LLVM's portable vector types, which become AVX-512, AVX2 or NEON as the processor allows.
"""

import math
import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

# An intrinsic is given Numba's types of its arguments. It returns its signature, and a function
# that is given their LLVM values and writes the instructions.
type Context = BaseContext
type Builder = ir.IRBuilder
type Value = ir.Value
type Args = Sequence[Value]
type Definition = tuple[Signature, Callable[[Context, Builder, Signature, Args], Value | None]]
type Emit = Callable[[Builder, Value, Value], Value]

WIDTH = 16
_EXP_FLOOR = -50.0  # e^-50 is lost in any sum, and products of it stay clear of slow subnormals
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of WIDTH floats held in registers."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _address(
    context: Context, builder: Builder, array_type: types.Array, array: Value, start: Value
) -> Value:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _shuffle(builder: Builder, vector: Value, order: list[int]) -> Value:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _larger(builder: Builder, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Builder, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _as_lanes(
    context: Context, builder: Builder, value: Value, kind: types.Type, lanes: Lanes
) -> Value:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INDEX(0)), [0] * WIDTH)


@intrinsic
def load(typing: TypingContext, array: types.Array, start: types.Integer) -> Definition:
    """Read WIDTH values of a contiguous array. Bounds are not checked."""

    def build(context: Context, builder: Builder, signature: Signature, args: Args) -> Value:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(
    typing: TypingContext, array: types.Array, start: types.Integer, value: Lanes
) -> Definition:
    """Write WIDTH values into a contiguous array. Bounds are not checked."""

    def build(context: Context, builder: Builder, signature: Signature, args: Args) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), build


def _binary(emit: Emit) -> Callable[[Lanes, Lanes | float], Lanes]:
    """An operation on lanes, whose right operand may be a number."""

    @intrinsic
    def operation(typing: TypingContext, left: Lanes, right: types.Type) -> Definition:
        def build(context: Context, builder: Builder, signature: Signature, args: Args) -> Value:
            return emit(builder, args[0], _as_lanes(context, builder, args[1], right, left))

        return left(left, right), build

    return operation


def _register(symbol: Callable[[Lanes, Lanes], Lanes], instruction: str) -> None:
    operation = _binary(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Lanes):
            return lambda left, right: operation(left, right)
        return None


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _register(_symbol, _instruction)

maximum, minimum = _binary(_larger), _binary(_smaller)


def _reduction(emit: Emit) -> Callable[[Lanes], float]:
    """Fold the lanes into one number by halves."""

    @intrinsic
    def operation(typing: TypingContext, value: Lanes) -> Definition:
        def build(context: Context, builder: Builder, signature: Signature, args: Args) -> Value:
            vector, half = args[0], WIDTH // 2
            while half:
                low = _shuffle(builder, vector, list(range(half)))
                high = _shuffle(builder, vector, list(range(half, 2 * half)))
                vector, half = emit(builder, low, high), half // 2
            return builder.extract_element(vector, _INDEX(0))

        return value.dtype(value), build

    return operation


total = _reduction(lambda builder, low, high: builder.fadd(low, high))
largest = _reduction(_larger)


@intrinsic
def exp(typing: TypingContext, value: Lanes) -> Definition:
    """e^x for x <= 0, to the precision of the lanes' type, as 2^n times a Taylor series."""
    bits = value.dtype.bitwidth
    mantissa, bias, degree = (23, 127, 7) if bits == 32 else (52, 1023, 12)

    def build(context: Context, builder: Builder, signature: Signature, args: Args) -> Value:
        real, whole = args[0].type, ir.VectorType(ir.IntType(bits), WIDTH)

        def call(name: str, *operands: Value) -> Value:
            kind = ir.FunctionType(real, [real] * len(operands))
            full = f"llvm.{name}.v{WIDTH}f{bits}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full), operands
            )

        def number(x: float, kind: ir.VectorType = real) -> Value:
            return ir.Constant(kind, [x] * WIDTH)

        x = _larger(builder, number(_EXP_FLOOR), args[0])
        n = call("rint", builder.fmul(x, number(1 / math.log(2))))
        rest = call("fmuladd", n, number(-math.log(2)), x)
        series = number(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = call("fmuladd", series, rest, number(1 / math.factorial(power)))
        exponent = builder.add(builder.fptosi(n, whole), number(bias, whole))
        two_to_n = builder.bitcast(builder.shl(exponent, number(mantissa, whole)), real)
        return builder.fmul(series, two_to_n)

    return value(value), build


@intrinsic
def log(typing: TypingContext, value: types.Float) -> Definition:
    """The logarithm of one positive double, free of library calls so that loops vectorise.

    With x = 2^n m and m near 1, log m = 2 atanh((m - 1) / (m + 1)).
    """

    def build(context: Context, builder: Builder, signature: Signature, args: Args) -> Value:
        real, whole = ir.DoubleType(), ir.IntType(64)
        bits = builder.bitcast(args[0], whole)
        root_half = whole(0x3FE6A09E667F3BCD)
        n = builder.ashr(builder.sub(bits, root_half), whole(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(n, whole(52))), real)
        s = builder.fdiv(builder.fsub(m, real(1)), builder.fadd(m, real(1)))
        square, series, fused = builder.fmul(s, s), real(2 / 21), ("contract",)
        for odd in range(19, 0, -2):
            product = builder.fmul(series, square, flags=fused)
            series = builder.fadd(product, real(2 / odd), flags=fused)
        twos = builder.fmul(builder.sitofp(n, real), real(math.log(2)))
        result = builder.fadd(twos, builder.fmul(s, series))
        return builder.fadd(result, builder.fsub(args[0], args[0]))  # NaN in, NaN out

    return types.float64(types.float64), build
