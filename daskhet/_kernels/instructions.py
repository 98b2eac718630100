"""Operations that Numba does not find by itself, in LLVM's portable terms. None checks its bounds."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INT = ir.IntType(32)
_FOUR = ir.VectorType(ir.DoubleType(), 4)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _four_at_once(adds: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _FOUR(None)
        for k in range(4):
            vector = builder.insert_element(vector, builder.extract_value(arguments[2], k), _INT(k))
        pointer = builder.bitcast(_address(context, builder, signature, arguments), _FOUR.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=8), vector) if adds else vector, pointer, align=8)

    def declare(_: Any, target: Any, at: Any, values: Any) -> Any:
        is_plain = target.layout == "C" and target.dtype == types.float64
        return (types.void(target, types.intp, types.UniTuple(types.float64, 4)), generate) if is_plain else None

    return intrinsic(declare)


def _extreme(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind, kind]))
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return intrinsic(lambda _, left, right: (left(left, left), generate))


def _exp(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, real, whole = arguments[0], ir.DoubleType(), ir.IntType(64)
        fma = builder.module.declare_intrinsic("llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3))
        for test, bound in (("<", real(-708.0)), (">", real(709.0))):
            x = builder.select(builder.fcmp_ordered(test, x, bound), bound, x)
        # x = k·log 2 + r. Adding 1.5·2⁵² rounds, and leaves k in the lowest bits.
        shifted = builder.call(fma, [x, real(1 / math.log(2)), real(1.5 * 2**52)])
        rest = builder.call(fma, [builder.fsub(shifted, real(1.5 * 2**52)), real(-math.log(2)), x])
        series = real(1 / math.factorial(11))
        for power in reversed(range(11)):
            series = builder.call(fma, [series, rest, real(1 / math.factorial(power))])
        bits = builder.shl(builder.add(builder.bitcast(shifted, whole), whole(1023)), whole(52))
        return builder.fmul(series, builder.bitcast(bits, real))

    return types.float64(types.float64), generate


def _prefetch(_: Any, source: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, signature, arguments), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [pointer, _INT(0), _INT(2), _INT(1)])  # data, to be read, into the level 2 cache

    return types.void(source, types.intp), generate


# `(target, at, values)`: a tuple goes to four adjacent entries of a contiguous float64 array.
set_four, add_four = _four_at_once(False), _four_at_once(True)
# Of two floats that are never NaN. A running `min` or `max` would stay scalar. So would these, if a value to be
# passed over became an infinity: LLVM turns that into a choice. Put one of the other values in its place.
lesser, greater = _extreme("llvm.minnum"), _extreme("llvm.maxnum")
# Right to 1e-13. Unlike the library's it vectorizes; and it stays between 1e-308 and 1e308.
exp: Any = intrinsic(_exp)
# `(source, at)`: a hint, which may point beyond the array's end.
prefetch: Any = intrinsic(_prefetch)
