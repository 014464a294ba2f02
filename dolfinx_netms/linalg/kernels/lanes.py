"""One row of a block of vectors as one SIMD value, so that a kernel serves one load or many.

A row of a block is 64 bytes: 16 lanes of float32, or 8 of float64. LLVM maps such a value to
whatever registers the processor has. The row of a plain vector is a number. Numba does not
vectorise short loops over columns by itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

ROW_BYTES = 64

# An intrinsic is called without its first argument, which type checkers cannot follow.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class Lanes(types.Type):
    """Numba's type for a row of a block."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * ROW_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def _row_type(array: Any) -> Any:
    return array.dtype if array.ndim == 1 else Lanes(array.dtype)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], index_type, types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0))
    row_type = context.get_value_type(_row_type(array_type))
    return builder.gep(builder.bitcast(array.data, row_type.as_pointer()), [row])


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """``array[row]`` of a contiguous vector or block."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _row_type(array)(array, row), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """``array[row] = value``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return types.none(array, row, _row_type(array)), generate


@intrinsic
def prefetch(typing: Any, array: Any, entry: Any) -> Any:
    """Ask for an entry of a contiguous array ahead of its use. It may lie beyond the end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        whole = ir.IntType(32)
        hint = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")
        # For reading, into all levels of the data cache.
        builder.call(function, [address, whole(0), whole(3), whole(1)])

    return types.none(array, types.intp), generate


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if not isinstance(wanted, Lanes) or given == wanted:
        return context.cast(builder, value, given, wanted)
    number = context.cast(builder, value, given, wanted.dtype)
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), wanted.count), None)
    return builder.shuffle_vector(first, empty, everywhere)


@intrinsic
def zero_row(typing: Any, array: Any) -> Any:
    """Zero, of the type of an array's rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _row_type(array)(array), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Arithmetic lane by lane, where the left operand may be one number for all lanes."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            spread = _spread(context, builder, arguments[0], left, right)
            return getattr(builder, instruction)(spread, arguments[1], flags=["contract"])

        return right(left, right), generate

    def implementation(left, right):  # type: ignore[no-untyped-def]
        return apply(left, right)

    # Numba insists that both signatures agree, in their annotations too.
    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]
        return implementation if isinstance(right, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
