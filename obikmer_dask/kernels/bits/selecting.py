"""Find the n-th set bit of a word: in two instructions on recent x86, else in about thirty."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import popcount, trailing_zeros
from obikmer_dask.kernels.bits.words import ONE, low_bits, signed
from obikmer_dask.kernels.jit import inline

_BYTES = uint64(0x0101010101010101)
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.uint8)
_SLOW_DEPOSIT = ("bdver4", "znver1", "znver2")  # these take hundreds of cycles


def _has_deposit(context: Any) -> bool:
    _, processor, features = context.codegen().magic_tuple()
    return "+bmi2" in features.split(",") and processor not in _SLOW_DEPOSIT


@intrinsic
def _can_deposit(_typer: Any) -> Any:
    return types.boolean(), lambda context, *_: ir.IntType(1)(_has_deposit(context))


@intrinsic
def _deposit(_typer: Any, bits: Any, mask: Any) -> Any:
    """Spread the low `bits` over the set bits of `mask`, if `_can_deposit`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if not _has_deposit(context):
            return arguments[0]
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.bmi.pdep.64")
        return builder.call(function, arguments)

    return types.uint64(types.uint64, types.uint64), generate


@inline
def select_by_bytes(word: uint64, skipped: int) -> int:
    """What `select` gives, on any processor (Vigna, 2008)."""
    counts = word - (word >> 1 & _BYTES * uint64(0x55))
    counts = (counts & _BYTES * uint64(0x33)) + (counts >> 2 & _BYTES * uint64(0x33))
    sums = (counts + (counts >> 4) & _BYTES * uint64(0x0F)) * _BYTES  # up to each byte
    shift = 8 * popcount((uint64(skipped | 0x80) * _BYTES - sums) & _BYTES << 7) & 63
    inside = skipped - signed(sums << 8 >> shift) & 7
    return shift + signed(_SET_BITS[word >> shift & low_bits(8), uint64(inside)])


@inline
def select(word: uint64, skipped: int) -> int:
    """Where the set bit is that has so many below it. If there is none, any place in the word."""
    if _can_deposit():
        return trailing_zeros(_deposit(ONE << skipped, word)) & 63
    return select_by_bytes(word, skipped)
