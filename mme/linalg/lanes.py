"""Several right-hand sides in one register.

An (unknowns, lanes) array is read and written a row at a time, as an LLVM vector: numba does not vectorise such short
loops itself. Kernels get the lanes as a tuple, whose length is known when they are compiled. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = (1, 4, 8)
Lanes = tuple[int, ...]


class _Row(types.Type):
    def __init__(self, count: int) -> None:
        self.count, self.vector = count, ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"Row{count}")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, row.vector)


def _spread(builder: Any, row: _Row, value: Any) -> Any:
    if value.type == row.vector:
        return value
    result = ir.Constant(row.vector, ir.Undefined)
    for k in range(row.count):
        result = builder.insert_element(result, value, cgutils.int32_t(k))
    return result


def _address(context: Any, builder: Any, row: _Row, kinds: Any, values: Any) -> Any:
    start = context.make_array(kinds[0])(context, builder, values[0]).data
    return builder.gep(
        builder.bitcast(start, row.vector.as_pointer()), [context.cast(builder, values[1], kinds[1], types.intp)]
    )


def _zeros(_: Any, lanes: Any) -> Any:
    row = _Row(len(lanes))
    return row(lanes), lambda *_: ir.Constant(row.vector, [0.0] * row.count)


def _load(_: Any, lanes: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.return_type, signature.args[1:], values[1:]), align=8)

    return _Row(len(lanes))(lanes, array, index), emit


def _store(_: Any, array: Any, index: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, row, signature.args, values), align=8)

    return types.void(array, index, row), emit


def _largest(_: Any, row: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return row(row, other), emit


zeros: Callable[[Lanes], Any] = intrinsic(_zeros)
load: Callable[[Lanes, Any, Any], Any] = intrinsic(_load)  # (lanes, array, row)
store: Callable[[Any, Any, Any], None] = intrinsic(_store)  # (array, row, value)
largest: Callable[[Any, Any], Any] = intrinsic(_largest)


def _define(plain: Any, in_place: Any, instruction: str) -> None:
    """Give rows an operator, with another row or with a float on the left."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_spread(builder, signature.return_type, value) for value in values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for function in (plain, in_place):
        type_callable(function)(lambda _: lambda left, right: right if isinstance(right, _Row) else None)
        lower_builtin(function, _Row, _Row)(emit)
        lower_builtin(function, types.float64, _Row)(emit)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
