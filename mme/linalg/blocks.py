"""Small blocks of unknowns as vectors in the processor's registers.

A block is `slots` consecutive rows of an (unknowns, lanes) array: the traits of one effect, say, for each of several
right-hand sides. numba does not vectorise such short loops itself, so a block is an LLVM vector. A kernel gets the
block's `Shape` as two tuples, whose lengths are known when it is compiled. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from mme.linalg import plain_blocks
from mme.runtime.jit import intrinsic

LANES = (1, 4, 8)  # the numbers of right-hand sides that kernels are compiled for
Shape = tuple[tuple[int, ...], tuple[int, ...]]
Block = Any  # exists only inside kernels
_FUSED = ["contract"]  # lets a product and a sum be one instruction


def shape_of(slots: int, lanes: int) -> Shape:
    return (0,) * slots, (0,) * lanes


class _BlockType(types.Type):
    """With one lane, all the slots are one vector. With several, each slot is a vector of its lanes."""

    def __init__(self, slots: int, lanes: int) -> None:
        self.slots, self.lanes = slots, lanes
        self.vectors, self.length = (1, slots) if lanes == 1 else (slots, lanes)
        self.vector = ir.VectorType(ir.DoubleType(), self.length)
        self.llvm = ir.ArrayType(self.vector, self.vectors)
        super().__init__(f"Block{slots}x{lanes}")

    @classmethod
    def of(cls, shape: Any) -> "_BlockType":
        return cls(len(shape[0]), len(shape[1]))

    def split(self, builder: Any, block: Any) -> list[Any]:
        return cgutils.unpack_tuple(builder, block, self.vectors)

    def joined(self, builder: Any, vectors: list[Any]) -> Any:
        return cgutils.pack_array(builder, vectors, self.vector)

    def pointers(self, builder: Any, start: Any) -> list[Any]:
        """Point to each vector of a block in memory."""
        starts = (builder.gep(start, [cgutils.intp_t(i * self.length)]) for i in range(self.vectors))
        return [builder.bitcast(pointer, self.vector.as_pointer()) for pointer in starts]

    def by_slot(self, builder: Any, start: Any) -> list[Any]:
        """Read a number for each slot, of either precision, as vectors."""
        if self.lanes == 1:
            return [_doubles(builder, start, self.slots)]
        numbers = (_doubles(builder, builder.gep(start, [cgutils.intp_t(i)]), 1) for i in range(self.slots))
        return [_repeated(builder, number, self.lanes) for number in numbers]

    def by_lane(self, builder: Any, start: Any) -> Any:
        """Read a number for each lane, as one vector."""
        numbers = _doubles(builder, start, self.lanes)
        return _repeated(builder, numbers, self.slots) if self.lanes == 1 else numbers


@register_model(_BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _BlockType) -> None:
        super().__init__(manager, block, block.llvm)


def _row(context: Any, builder: Any, kinds: Any, values: Any, length: int) -> Any:
    """Point to row `values[1]` of the array `values[0]`, whose rows have this length."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.gep(data, [builder.mul(row, cgutils.intp_t(length))], inbounds=True)


def _doubles(builder: Any, start: Any, count: int) -> Any:
    vector = builder.load(builder.bitcast(start, ir.VectorType(start.type.pointee, count).as_pointer()), align=4)
    doubles = ir.VectorType(ir.DoubleType(), count)
    return vector if vector.type == doubles else builder.fpext(vector, doubles)


def _repeated(builder: Any, vector: Any, count: int) -> Any:
    """Return a vector's first element `count` times."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(cgutils.int32_t, count), [0] * count))


def _zeros(_: Any, shape: Any) -> Any:
    block = _BlockType.of(shape)
    return block(shape), lambda *_: ir.Constant(block.llvm, None)


def _load(_: Any, shape: Any, array: Any, row: Any) -> Any:
    block = _BlockType.of(shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _row(context, builder, signature.args[1:], values[1:], block.lanes)
        return block.joined(builder, [builder.load(pointer, align=8) for pointer in block.pointers(builder, start)])

    return block(shape, array, row), emit


def _store(_: Any, array: Any, row: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _row(context, builder, signature.args, values, block.lanes)
        for pointer, vector in zip(block.pointers(builder, start), block.split(builder, values[2]), strict=True):
            builder.store(vector, pointer, align=8)

    return types.void(array, row, block), emit


def _add_to(_: Any, array: Any, row: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _row(context, builder, signature.args, values, block.lanes)
        for pointer, vector in zip(block.pointers(builder, start), block.split(builder, values[2]), strict=True):
            builder.store(builder.fadd(builder.load(pointer, align=8), vector, flags=_FUSED), pointer, align=8)

    return types.void(array, row, block), emit


def _by_slot(_: Any, shape: Any, array: Any, row: Any) -> Any:
    block = _BlockType.of(shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _row(context, builder, signature.args[1:], values[1:], block.slots)
        return block.joined(builder, block.by_slot(builder, start))

    return block(shape, array, row), emit


def _by_lane(_: Any, shape: Any, array: Any) -> Any:
    block = _BlockType.of(shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(array)(context, builder, values[1]).data
        return block.joined(builder, [block.by_lane(builder, start)] * block.vectors)

    return block(shape, array), emit


def _transposed_times(_: Any, shape: Any, matrices: Any, index: Any, block: Any) -> Any:
    product = _BlockType.of(shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix = _row(context, builder, signature.args[1:], values[1:], block.slots * product.slots)
        in_memory = builder.bitcast(cgutils.alloca_once_value(builder, values[3]), ir.DoubleType().as_pointer())
        totals = [cgutils.alloca_once_value(builder, ir.Constant(product.vector, None)) for _ in range(product.vectors)]
        # A loop over the matrix's rows keeps the code of a wide block short; LLVM unrolls a narrow one.
        with cgutils.for_range(builder, cgutils.intp_t(block.slots)) as loop:
            row = builder.gep(matrix, [builder.mul(loop.index, cgutils.intp_t(product.slots))])
            slot = builder.gep(in_memory, [builder.mul(loop.index, cgutils.intp_t(block.lanes))])
            factor = product.by_lane(builder, slot)
            for total, elements in zip(totals, product.by_slot(builder, row), strict=True):
                term = builder.fmul(elements, factor, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        return product.joined(builder, [builder.load(total) for total in totals])

    return product(shape, matrices, index, block), emit


def _indices(_: Any, like: Any, array: Any, start: Any) -> Any:
    if not isinstance(like, types.BaseTuple):
        pointer = types.CPointer(array.dtype)
        return pointer(like, array, start), lambda c, builder, s, values: _row(c, builder, s.args[1:], values[1:], 1)
    # One more than is read, since numba cannot index an empty tuple.
    indices = types.UniTuple(array.dtype, len(like) + 1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _row(context, builder, signature.args[1:], values[1:], 1)
        loaded = [builder.load(builder.gep(first, [cgutils.intp_t(k)])) for k in range(len(like))]
        return context.make_tuple(builder, indices, [*loaded, context.get_constant(array.dtype, 0)])

    return indices(like, array, start), emit


def _largest(_: Any, block: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(block.split(builder, values[0]), block.split(builder, values[1]), strict=True)
        return block.joined(builder, [builder.select(builder.fcmp_ordered(">", a, b), a, b) for a, b in pairs])

    return block(block, other), emit


zeros: Callable[[Shape], Block] = intrinsic(_zeros, plain_blocks.zeros)
# (shape, array, row): the block that starts at a row of an (unknowns, lanes) array.
load: Callable[[Shape, Any, Any], Block] = intrinsic(_load, plain_blocks.load)
store: Callable[[Any, Any, Block], None] = intrinsic(_store, plain_blocks.store)
add_to: Callable[[Any, Any, Block], None] = intrinsic(_add_to, plain_blocks.add_to)
# (shape, array, row): a row of an (n, slots) array, the same in every lane.
by_slot: Callable[[Shape, Any, Any], Block] = intrinsic(_by_slot, plain_blocks.by_slot)
# (shape, array): a value for each lane, the same in every slot.
by_lane: Callable[[Shape, Any], Block] = intrinsic(_by_lane, plain_blocks.by_lane)
# (shape of the product, matrices, i, block): matrices[i]' · block, for C-ordered matrices of either precision.
transposed_times: Callable[[Shape, Any, Any, Block], Block] = intrinsic(
    _transposed_times, plain_blocks.transposed_times
)
# (like, array, start): some indices in a row. If `like` is a tuple, as many are read at once, into registers: a store
# whose index is still to be read holds up every load after it.
indices: Callable[[Any, Any, Any], Any] = intrinsic(_indices, plain_blocks.indices)
largest: Callable[[Block, Block], Block] = intrinsic(_largest, plain_blocks.largest)


def _define(plain: Any, in_place: Any, instruction: str) -> None:
    """Give blocks an operator, element by element, with another block or with a float on the left."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = signature.return_type
        if signature.args[0] == block:
            left = block.split(builder, values[0])
        else:
            first = builder.insert_element(ir.Constant(block.vector, ir.Undefined), values[0], cgutils.int32_t(0))
            left = [_repeated(builder, first, block.length)] * block.vectors
        pairs = zip(left, block.split(builder, values[1]), strict=True)
        return block.joined(builder, [getattr(builder, instruction)(a, b, flags=_FUSED) for a, b in pairs])

    for function in (plain, in_place):
        type_callable(function)(lambda _: lambda left, right: right if isinstance(right, _BlockType) else None)
        lower_builtin(function, _BlockType, _BlockType)(emit)
        lower_builtin(function, types.float64, _BlockType)(emit)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
