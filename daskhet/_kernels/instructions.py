"""Operations that Numba does not find by itself, in LLVM's portable terms. None checks its bounds."""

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
# `(source, at)`: a hint, which may point beyond the array's end.
prefetch: Any = intrinsic(_prefetch)
