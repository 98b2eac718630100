"""An operation that Numba does not vectorize by itself, in LLVM's portable terms."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _add_four(_: Any, target: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        four = ir.VectorType(ir.DoubleType(), 4)
        data, vector = context.make_array(target)(context, builder, arguments[0]).data, four(None)
        for k in range(4):
            vector = builder.insert_element(vector, builder.extract_value(arguments[2], k), ir.IntType(32)(k))
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), four.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=8), vector), pointer, align=8)

    return types.void(target, types.intp, types.UniTuple(types.float64, 4)), generate


add_four: Any = intrinsic(_add_four)
"""`add_four(target, at, values)` adds a tuple to four of a contiguous float64 array's entries, unchecked."""
