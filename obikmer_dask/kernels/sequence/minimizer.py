"""Minimizers: the hash that orders m-mers, and the route that it gives a k-mer.

Only the hash of a minimizer is ever used, so two m-mers with one hash count as one minimizer.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint32, uint64

from obikmer_dask.kernels.bits.words import low_bits
from obikmer_dask.kernels.jit import inline

CELL_BITS = 14
"""The bits of a route, after those of the partition, that tell a k-mer's cell."""

CORE = 16
"""The last bases of a canonical m-mer, which its route and its other bases give back."""

_HASH, _ROUTE, _FOLD = (0x2C1B3C6D, 0x297A2D39), (0x85EBCA6B, 0xC2B2AE35), 0x9E3779B1
_UNHASH, _UNROUTE = (tuple(pow(odd, -1, 1 << 32) for odd in pair) for pair in (_HASH, _ROUTE))


class Scheme(NamedTuple):
    """What decides where a k-mer belongs."""

    k: int
    m: int
    seed: int
    partition_bits: int


@inline
def _scramble(word: uint32, first: int, second: int) -> uint32:
    # Narrowing after every step lets LLVM keep eight lanes in a vector.
    word = uint32(word * uint32(first))
    return uint32(uint32(word ^ word >> 15) * uint32(second))


@inline
def hash_mmer(mmer: uint64, seed: int) -> uint32:
    """The hash of a canonical m-mer."""
    folded = uint32(uint32(mmer) ^ uint32(uint32(mmer >> 32) * uint32(_FOLD)))
    return _scramble(uint32(folded ^ uint32(seed)), *_HASH)


@inline
def route(minimizer: uint32) -> uint32:
    """Hash a minimizer's hash again: being a minimum, it is far from uniform."""
    return _scramble(minimizer, *_ROUTE)


@inline
def _unscramble(word: uint32, first_inverse: int, second_inverse: int) -> uint32:
    word = uint32(word * uint32(second_inverse))
    return uint32(uint32(word ^ word >> 15 ^ word >> 30) * uint32(first_inverse))


@inline
def core_of(route: uint32, beyond: uint64, scheme: Scheme) -> uint64:
    """The core of the minimizer that has a route, and the bases `beyond` before that core."""
    folded = _unscramble(_unscramble(route, *_UNROUTE), *_UNHASH) ^ uint32(scheme.seed)
    return uint64(uint32(folded ^ uint32(beyond) * uint32(_FOLD))) & low_bits(2 * scheme.m)


@inline
def cell_of(route: uint32, partition_bits: int) -> uint64:
    """The cell that a route leads to, inside its partition."""
    return uint64(route) >> (32 - partition_bits - CELL_BITS) & low_bits(CELL_BITS)


@inline
def pack_windows(
    codes: np.ndarray, count: int, quads: np.ndarray, forward: np.ndarray, reverse: np.ndarray
) -> None:
    """Give each position the 16 bases that start there, and their reverse complement."""
    ahead, behind = quads[0], quads[1]
    for i in range(count + 12):
        a, b, c, d = codes[i] & 3, codes[i + 1] & 3, codes[i + 2] & 3, codes[i + 3] & 3
        ahead[i] = uint8(a << 6 | b << 4 | c << 2 | d)
        behind[i] = uint8(~(d << 6 | c << 4 | b << 2 | a))
    for i in range(count):
        forward[i] = ahead[i] << 24 | ahead[i + 4] << 16 | ahead[i + 8] << 8 | ahead[i + 12]
        reverse[i] = behind[i + 12] << 24 | behind[i + 8] << 16 | behind[i + 4] << 8 | behind[i]


@inline
def hash_windows(
    forward: np.ndarray,
    reverse: np.ndarray,
    count: int,
    stride: int,
    scheme: Scheme,
    hashes: np.ndarray,
) -> None:
    """Hash the canonical m-mer that starts each window. The next base's is `stride` items on."""
    m, seed = scheme.m, scheme.seed
    mask = low_bits(2 * m)
    if m <= 16:
        shift = (32 - 2 * m) & 31
        for i in range(count):
            mmer = min(uint32(forward[i] >> shift), uint32(reverse[i] & uint32(mask)))
            hashes[i] = hash_mmer(uint64(mmer), seed)
    else:
        more_forward, more_reverse = forward[16 * stride :], reverse[16 * stride :]
        for i in range(count):
            ahead = (uint64(forward[i]) << 32 | uint64(more_forward[i])) >> (64 - 2 * m)
            behind = (uint64(more_reverse[i]) << 32 | uint64(reverse[i])) & mask
            hashes[i] = hash_mmer(min(ahead, behind), seed)


def hash_rows(positions: int) -> np.ndarray:
    """The rows that `window_minima` works in."""
    return np.zeros((3, positions), uint32)


@inline
def window_minima(hashes: np.ndarray, count: int, width: int) -> int:
    """Take the minimum of every `width` hashes in row 0. Return the row, 1 or 2, of the minima.

    Each pass doubles the width covered and is an element-wise minimum, which vectorises.
    """
    covered, row = 1, 0
    while covered < width:
        step = min(covered, width - covered)
        covered += step
        near, far, result = hashes[row], hashes[row, step:], hashes[1 + (row & 1)]
        for i in range(count + width - covered):
            result[i] = min(near[i], far[i])
        row = 1 + (row & 1)
    return row
