"""K-mers as words: two bits a base, A < C < G < T, last base lowest."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import byte_swap
from obikmer_dask.kernels.bits.words import ZERO, low_bits
from obikmer_dask.kernels.jit import inline, kernel

BREAK = 4
"""The code of anything that ends a run of k-mers; bases are 0 to 3."""

GOLDEN = uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio: one multiplication by it spreads a word over its top bits."""

_PAIRS, _NIBBLES = uint64(0x3333333333333333), uint64(0x0F0F0F0F0F0F0F0F)


@inline
def reverse_complement(kmer: uint64, k: int) -> uint64:
    """The k-mer of the other strand."""
    word = byte_swap(~kmer)
    word = (word >> 4) & _NIBBLES | (word & _NIBBLES) << 4
    word = (word >> 2) & _PAIRS | (word & _PAIRS) << 2
    return word >> (64 - 2 * k)


@inline
def canonical(kmer: uint64, k: int) -> uint64:
    """The smaller of a k-mer and its reverse complement."""
    return min(kmer, reverse_complement(kmer, k))


@inline
def mix(word: uint64) -> uint64:
    """A strong one-to-one hash: the finaliser of SplitMix64, less its last shift."""
    word = (word ^ word >> 30) * uint64(0xBF58476D1CE4E5B9)
    return (word ^ word >> 27) * uint64(0x94D049BB133111EB)


@kernel
def encode_kmers(codes: np.ndarray, k: int, kmers: np.ndarray) -> int:
    """Read k-mers that each take k codes and a break. Return the first bad one, or -1."""
    for i in range(len(kmers)):
        letters = codes[i * (k + 1) : i * (k + 1) + k]
        kmer, seen = ZERO, ZERO
        for j in range(k):
            kmer = kmer << 2 | uint64(letters[j])
            seen |= uint64(letters[j])
        if seen > low_bits(2):
            return i
        kmers[i] = kmer
    return -1
