"""Write a word among bytes."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from obikmer_dask.kernels.bits.wide import word_for


@intrinsic
def store_word(_typer: Any, array: Any, index: Any, word: Any) -> Any:
    """Put all the bytes of a word of either width from ``array[index]`` on, at any alignment."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), arguments[2].type.as_pointer())
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, word_for(word)), generate
