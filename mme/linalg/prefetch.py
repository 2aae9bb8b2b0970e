"""Asking for memory ahead of its use, where the processor cannot guess the address."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mme.runtime.jit import inlined, intrinsic

AHEAD = 24  # records or animals: about as long as memory takes to answer
_LINE = 8  # numbers in a cache line


def _prefetch(_: Any, shape: Any, array: Any, row: Any) -> Any:
    slots, lanes = len(shape[0]), len(shape[1])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[1]).data
        first = builder.mul(context.cast(builder, values[2], row, types.intp), cgutils.intp_t(lanes))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        count = slots * lanes
        last = [count - 1] if count > _LINE // 2 and _LINE % count else []  # it often straddles one more line
        for offset in [*range(0, count, _LINE), *last]:
            number = builder.gep(data, [builder.add(first, cgutils.intp_t(offset))])
            address = builder.bitcast(number, cgutils.voidptr_t)
            builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, into every cache, as data

    return types.void(shape, array, row), emit


# (shape, array, row): bring the block that starts at a row of an (unknowns, lanes) array into the cache.
prefetch: Callable[[Any, Any, Any], None] = intrinsic(_prefetch, lambda shape, array, row: None)


@inlined
def prefetch_parents(shape: Any, vectors: Any, pairs: Any, animal: int) -> None:
    """In a sweep, ask for the blocks of an animal's parents. `pairs` is flat, and the animal may be past its ends."""
    first = 2 * min(max(animal, 0), len(pairs) // 2 - 1)
    prefetch(shape, vectors, pairs[np.uint64(first)])
    prefetch(shape, vectors, pairs[np.uint64(first + 1)])
