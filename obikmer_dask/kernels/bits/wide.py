"""Words of 128 bits, so that one kernel serves k-mers of one word and of two.

numba takes an array of `WIDE` for an array of LLVM's ``i128``, and compiles a kernel anew for it
at the first such call. A wide word has the bitwise operators, ``+``, ``-``, comparisons, `min` and
`max`, and ``uint64(word)`` is its low half. An ordinary integer that meets one is widened,
except that ``word & integer`` is a ``uint64``. A variable keeps one width: see `like`.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.numpy_support import FROM_DTYPE

Word = Any
"""A ``uint64`` or a wide word: the one that the kernel is being compiled for."""

WIDE = np.dtype("V16")
"""A little-endian integer of 128 bits. NumPy only moves these about and tests them for equality."""

_HALVES = np.dtype([("low", "<u8"), ("high", "<u8")])
_I64, _I128 = ir.IntType(64), ir.IntType(128)


def low_halves(words: np.ndarray) -> np.ndarray:
    """The lowest 64 bits of words of either width, as a view."""
    return words.view(_HALVES)["low"] if words.dtype == WIDE else words


def high_halves(words: np.ndarray) -> np.ndarray:
    """The highest 64 bits of wide words, as a view."""
    return words.view(_HALVES)["high"]


def sorting_order(words: np.ndarray) -> np.ndarray:
    """A stable ``argsort`` for words of either width."""
    if words.dtype == WIDE:
        return np.lexsort((low_halves(words), high_halves(words)))
    return np.argsort(words, kind="stable")


class _Wide(types.Integer):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Integer) else None


uint128 = _Wide("V16", 128, False)  # numba reads the dtype from the name
cast("dict[np.dtype, Any]", FROM_DTYPE)[WIDE] = uint128


@register_model(_Wide)
class _Model(models.PrimitiveModel):
    """Two halves in memory, since LLVM would count on an ``i128`` being aligned to 16 bytes."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _I128)

    def get_data_type(self) -> Any:
        return ir.ArrayType(_I64, 2)

    def as_data(self, builder: Any, value: Any) -> Any:
        data = builder.insert_value(self.get_data_type()(None), builder.trunc(value, _I64), 0)
        return builder.insert_value(data, builder.trunc(builder.lshr(value, _I128(64)), _I64), 1)

    def from_data(self, builder: Any, data: Any) -> Any:
        low, high = (builder.zext(builder.extract_value(data, half), _I128) for half in (0, 1))
        return builder.or_(low, builder.shl(high, _I128(64)))


def _define(functions: list[Any], result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach numba an operation on integers of which some are wide. It gets them all widened."""

    class Typing(AbstractTemplate):
        def generic(self, operands: Any, _keywords: Any) -> Any:
            if uint128 not in operands:
                return None
            if all(isinstance(kind, types.Integer) for kind in operands):
                return result(*operands)(*operands)
            return None

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        typed = zip(operands, signature.args, strict=True)
        value = emit(builder, *(context.cast(builder, *operand, uint128) for operand in typed))
        return builder.trunc(value, _I64) if signature.return_type == types.uint64 else value

    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        for kinds in ([_Wide], [_Wide, _Wide], [_Wide, types.Integer], [types.Integer, _Wide]):
            lower_builtin(function, *kinds)(generate)


def _wide(*_operands: Any) -> Any:
    return uint128


def _narrowest(first: Any, second: Any) -> Any:
    return uint128 if first == second else types.uint64


def _boolean(*_operands: Any) -> Any:
    return types.boolean


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, first, second: builder.icmp_unsigned(sign, first, second)


def _extreme(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, first: Any, second: Any) -> Any:
        value = builder.select(builder.icmp_unsigned(sign, first, second), first, second)
        value.set_metadata("unpredictable", builder.module.add_metadata([]))
        return value

    return emit


_define([operator.and_, operator.iand], _narrowest, ir.IRBuilder.and_)
_define([operator.or_, operator.ior], _wide, ir.IRBuilder.or_)
_define([operator.xor, operator.ixor], _wide, ir.IRBuilder.xor)
_define([operator.add, operator.iadd], _wide, ir.IRBuilder.add)
_define([operator.sub, operator.isub], _wide, ir.IRBuilder.sub)
_define([operator.lshift, operator.ilshift], _wide, ir.IRBuilder.shl)
_define([operator.rshift, operator.irshift], _wide, ir.IRBuilder.lshr)
_define([operator.invert], _wide, ir.IRBuilder.not_)
_define([operator.eq], _boolean, _comparison("=="))
_define([operator.ne], _boolean, _comparison("!="))
_define([operator.lt], _boolean, _comparison("<"))
_define([operator.le], _boolean, _comparison("<="))
_define([operator.gt], _boolean, _comparison(">"))
_define([operator.ge], _boolean, _comparison(">="))
_define([bool], _boolean, lambda builder, word: builder.icmp_unsigned("!=", word, _I128(0)))
_define([min], _wide, _extreme("<"))
_define([max], _wide, _extreme(">"))


def word_for(kind: Any) -> Any:
    """For an intrinsic: the type of word that goes with the type of a value or of an array."""
    return uint128 if getattr(kind, "dtype", kind) == uint128 else types.uint64


@intrinsic
def like(_typer: Any, model: Any, value: Any) -> Any:
    """`value` as a word of the width of `model`, which is a word or an array of them."""
    word = word_for(model)
    return word(model, word), lambda _context, _builder, _signature, arguments: arguments[1]


@intrinsic
def by_width(_typer: Any, model: Any, narrow: Any, wide: Any) -> Any:
    """One of two integers, by the width of a word or an array. The choice costs nothing."""
    chosen = 2 if word_for(model) == uint128 else 1
    return types.int64(model, types.int64, types.int64), lambda _c, _b, _s, args: args[chosen]


@intrinsic
def bits_in(_typer: Any, model: Any) -> Any:
    """64 or 128: the width of a word, or of those in an array, as a constant."""
    bits = 128 if word_for(model) == uint128 else 64
    return types.int64(model), lambda *_: _I64(bits)


@intrinsic
def ones_like(_typer: Any, model: Any, count: Any) -> Any:
    """A word as wide as `model` whose lowest `count` bits are set. They must not be all of them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_value_type(signature.return_type)(1)
        return builder.sub(builder.shl(one, arguments[1]), one)

    return word_for(model)(model, word_for(model)), generate
