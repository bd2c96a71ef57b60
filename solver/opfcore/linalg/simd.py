"""Four floats in one register: a row of a 4x4 block.

numba vectorizes loops but not straight code, so the block products are written with this type.
LLVM maps it to whatever vector instructions the processor has. These names work only in a kernel.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="opfcore.Quad")


_QUAD = _QuadType()


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _pack(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _LANE(lane))
    return vector


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Elements 4 row to 4 row + 3 of a contiguous array of any shape."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _QUAD(array, row), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), emit


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pack(builder, arguments)

    return _QUAD(*[types.float64] * 4), emit


@intrinsic
def add_product(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor * vector, where the factor is one float or four."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = arguments[1] if signature.args[1] == _QUAD else _pack(builder, [arguments[1]] * 4)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), "llvm.fmuladd.v4f64"
        )
        return builder.call(fused, [factors, arguments[2], arguments[0]])

    return _QUAD(total, factor if factor == _QUAD else types.float64, vector), emit


@intrinsic
def add_to(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address, align=8), arguments[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), emit


@intrinsic
def sums(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of each argument's four elements."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(left: Any, right: Any, *masks: list[int]) -> Any:
            lanes = ir.VectorType(_LANE, 4)
            return builder.fadd(*(builder.shuffle_vector(left, right, lanes(mask)) for mask in masks))

        first = fold(arguments[0], arguments[1], [0, 4, 2, 6], [1, 5, 3, 7])
        second = fold(arguments[2], arguments[3], [0, 4, 2, 6], [1, 5, 3, 7])
        return fold(first, second, [0, 1, 4, 5], [2, 3, 6, 7])

    return _QUAD(a, b, c, d), emit


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """`max` for two floats that are not NaN. Unlike `max`, it lets a loop be vectorized."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(double, [double] * 2), "llvm.maxnum.f64"
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), emit
