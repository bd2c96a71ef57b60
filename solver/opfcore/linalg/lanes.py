"""Sixteen floats that are worked on together, each lane for a problem of its own.

Lanes have +, -, * and /, with each other or with a number. A comparison gives a mask: an integer with a
bit for each lane. LLVM maps them to whatever vector instructions the processor has. No lane's result
depends on another lane. But for `empty_lanes`, these names work only in a kernel.
"""

import operator
import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 16
ALL = (1 << LANES) - 1

Lanes = Any  # a value in a kernel
LaneArray = NDArray[np.floating]  # its last axis is the lanes
Masks = NDArray[np.uint16]
# numba makes a float of a signed with an unsigned integer, and compiles a callee for each constant.
signed: Any = np.int64

_ALIGNMENT = 64  # bytes: a cache line
_FLUSH_BITS = 0x8040  # of x86's MXCSR: denormal results, and denormal operands, are zero
# With a flag of its own, an instruction is not given the kernel's, which would let sums be reordered.
_FLAGS = ("contract",)


def empty_lanes(rows: int, dtype: DTypeLike) -> LaneArray:
    size = np.dtype(dtype).itemsize
    room = np.empty(rows * LANES + _ALIGNMENT // size, dtype)
    skip = -room.ctypes.data % _ALIGNMENT // size
    return room[skip : skip + rows * LANES].reshape(rows, LANES)


class _LanesType(types.Type):
    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(name=f"opfcore.Lanes({number})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.number).get_value_type(), LANES))


def _common(*kinds: Any) -> Any:
    """The type of the lanes among these, if all others are numbers."""
    lanes = {kind for kind in kinds if not isinstance(kind, types.Number)}
    return kind if len(lanes) == 1 and isinstance(kind := lanes.pop(), _LanesType) else None


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    if given == kind:
        return value
    nothing, first = ir.Constant(context.get_value_type(kind), ir.Undefined), ir.IntType(32)(0)
    one = builder.insert_element(nothing, context.cast(builder, value, given, kind.number), first)
    return builder.shuffle_vector(one, nothing, ir.Constant(ir.VectorType(first.type, LANES), None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [_spread(context, builder, *pair, _common(*kinds)) for pair in zip(values, kinds, strict=True)]


def _define(symbol: Any, instruction: Any, result: Any = None) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda left, right: _common(left, right) and (result or _common(left, right))

    @lower_builtin(symbol, _LanesType, _LanesType)
    @lower_builtin(symbol, _LanesType, types.Number)
    @lower_builtin(symbol, types.Number, _LanesType)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return instruction(builder, *_operands(context, builder, signature.args, arguments))


def _arithmetic(name: str) -> Any:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=_FLAGS)


def _comparison(sign: str) -> Any:
    def compare(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(sign, left, right, flags=_FLAGS), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return compare


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_sign), types.int64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, context.get_value_type(kind).as_pointer()), [row])


@intrinsic
def get(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous `LaneArray`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, signature.return_type), align=4)

    return _LanesType(array.dtype)(array, row), emit


@intrinsic
def broadcast(_: Any, array: Any, place: Any) -> Any:
    """One number of a contiguous array, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments, array.dtype))
        return _spread(context, builder, number, array.dtype, signature.return_type)

    return _LanesType(array.dtype)(array, place), emit


@intrinsic
def filled(_: Any, array: Any, number: Any) -> Any:
    """A number in every lane, in the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[1], signature.args[1], signature.return_type)

    return _LanesType(array.dtype)(array, number), emit


@intrinsic
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = _LanesType(array.dtype)
        lanes = _spread(context, builder, arguments[2], signature.args[2], kind)
        builder.store(lanes, _address(context, builder, signature, arguments, kind), align=4)
        return context.get_dummy_value()

    return types.none(array, row, value), emit


@intrinsic
def increase(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, value)
        builder.store(builder.fadd(builder.load(address, align=4), arguments[2], flags=_FLAGS), address, 4)
        return context.get_dummy_value()

    return types.none(array, row, value), emit


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.trunc(arguments[0], ir.IntType(LANES))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(flags, *_operands(context, builder, signature.args[1:], arguments[1:]))

    return _common(chosen, other)(types.int64, chosen, other), emit


@intrinsic
def in_lane(_: Any, value: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return value.number(value, types.int64), emit


def _call(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature.args, arguments)
        vector, bits = operands[0].type, signature.return_type.number.bitwidth
        kind = ir.FunctionType(vector, [vector] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{bits}")
        return builder.call(function, operands)

    return emit


@intrinsic
def fused(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend, rounded in the same way wherever it stands."""
    return _common(left, right, addend)(left, right, addend), _call("fmuladd")


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    return value(value), _call("fabs")


@intrinsic
def greatest(_: Any, left: Any, right: Any) -> Any:
    """`right` where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature.args, arguments)
        return builder.select(builder.fcmp_ordered(">", *operands, flags=_FLAGS), *operands)

    return _common(left, right)(left, right), emit


@intrinsic
def flush_denormals(_: Any, on: Any) -> Any:
    """Set whether this thread takes denormals for zero, and give what was set. On x86 they are very slow."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return arguments[0]
        word = ir.IntType(32)
        place = cgutils.alloca_once(builder, word)
        address = builder.bitcast(place, cgutils.voidptr_t)
        read, write = (
            cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(ir.VoidType(), [address.type]), name
            )
            for name in ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr")
        )
        builder.call(read, [address])
        old, bits = builder.load(place), word(_FLUSH_BITS)
        others = builder.and_(old, builder.not_(bits))
        builder.store(builder.select(arguments[0], builder.or_(others, bits), others), place)
        builder.call(write, [address])
        return builder.icmp_unsigned("!=", old, others)

    return types.boolean(types.boolean), emit
