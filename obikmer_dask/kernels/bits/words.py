"""Bit masks, bit-packed integers and bit vectors with rank.

Words are ``uint64`` and indices ``int64``. numba turns a mix of the two into a signed or even a
floating-point value, so every constant that meets a word is unsigned.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy import int64, uint64

from obikmer_dask.kernels.bits.intrinsics import load_word, popcount, trailing_zeros
from obikmer_dask.kernels.jit import inline, kernel

ZERO, ONE, THREE = uint64(0), uint64(1), uint64(3)

signed = cast("Callable[[Any], int]", int64)
"""Turn a word or a narrow integer into an index. Inside a kernel, `int` would leave it unsigned."""

# A ranked bit vector is blocks of five words: counts, then 256 bits. The counts word holds the
# ones before the block (32 bits), then for each of its four words the ones before it in the block.
_BLOCK_WORDS = 5


@inline
def low_bits(count: int) -> uint64:
    """A word whose lowest `count` bits are set, for a count below 64."""
    return (ONE << count) - ONE


@inline
def first_span(mask: uint64) -> tuple[int, int]:
    """The start and length of the lowest stretch of set bits."""
    start = trailing_zeros(mask)
    return start, trailing_zeros(~(mask >> start))


@inline
def read_packed(data: np.ndarray, offset: int, width: int, index: int) -> int:
    """Item `index` of the `width`-bit integers that start at byte `offset`."""
    bit = index * width
    return signed((load_word(data, offset + (bit >> 3)) >> (bit & 7)) & low_bits(width))


@kernel
def pack_into(values: np.ndarray, width: int, words: np.ndarray) -> int:
    """What `pack` does. Return the words filled; one more may be written, as zero."""
    word, used, filled = ZERO, 0, 0
    for i in range(len(values)):
        value = uint64(values[i])
        word |= value << used
        words[filled] = word
        used += width
        full = used >> 6
        used &= 63
        word = value >> (width - used) if full else word
        filled += full
    words[filled] = word
    return filled + (used > 0)


def pack(values: np.ndarray, width: int) -> np.ndarray:
    """Lay ``uint32`` values end to end, `width` bits each, in whole words."""
    words = np.empty(len(values) * width // 64 + 1, uint64)
    return words[: pack_into(values, width, words)]


@kernel
def _rank_blocks(ones: np.ndarray, blocks: np.ndarray) -> None:
    for position in ones:
        blocks[position >> 8, 1 + (position >> 6 & 3)] |= ONE << (position & 63)
    before = 0
    for block in range(len(blocks)):
        counts, inside = uint64(before), 0
        for word in range(4):
            counts |= uint64(inside) << (32 + 8 * word)
            inside += popcount(blocks[block, 1 + word])
        blocks[block, 0] = counts
        before += inside


def ranked_bits(ones: np.ndarray, length: int) -> np.ndarray:
    """A ranked bit vector of `length` bits, set at the ``int64`` positions `ones`."""
    blocks = np.zeros((-(-length // 256), _BLOCK_WORDS), uint64)
    _rank_blocks(ones, blocks)
    return blocks


@inline
def rank_block(offset: int, position: int) -> int:
    """The byte at which the block of a position starts."""
    return offset + (position >> 8) * (8 * _BLOCK_WORDS)


@inline
def rank_word(offset: int, position: int) -> int:
    """The byte at which the word of a position starts."""
    return rank_block(offset, position) + 8 + 8 * (position >> 6 & 3)


@inline
def rank(data: np.ndarray, offset: int, position: int) -> tuple[int, uint64]:
    """The ones before a position, and the bits from it to the end of its word."""
    counts = load_word(data, rank_block(offset, position))
    word = load_word(data, rank_word(offset, position))
    before = (counts & low_bits(32)) + ((counts >> (32 + 8 * (position >> 6 & 3))) & low_bits(8))
    return signed(before) + popcount(word & low_bits(position & 63)), word >> (position & 63)
