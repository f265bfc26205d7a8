"""Operations on several items of an array at once."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

COPIED_BYTES = 32


def vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    """For an intrinsic: a pointer to so many items of an array, from an index on."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(ir.IntType(kind.dtype.bitwidth), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def change_mask(_typer: Any, array: Any, index: Any) -> Any:
    """A word whose bit i tells if ``array[index + i]`` differs from the next item."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, at = arguments
        these, following = (
            builder.load(vector_at(context, builder, array, values, start, 64), align=1)
            for start in (at, builder.add(at, at.type(1)))
        )
        return builder.bitcast(builder.icmp_unsigned("!=", these, following), ir.IntType(64))

    return types.uint64(array, types.int64), generate


@intrinsic
def copy_vector(_typer: Any, source: Any, at: Any, target: Any, to: Any) -> Any:
    """Copy `COPIED_BYTES` bytes from ``source[at]`` on to ``target[to]`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        read = vector_at(context, builder, source, arguments[0], arguments[1], COPIED_BYTES)
        written = vector_at(context, builder, target, arguments[2], arguments[3], COPIED_BYTES)
        builder.store(builder.load(read, align=1), written, align=1)
        return context.get_dummy_value()

    return types.void(source, types.int64, target, types.int64), generate
