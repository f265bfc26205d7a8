"""K-mers as words: two bits a base, A < C < G < T, last base lowest.

Up to 31 bases, the word is a ``uint64``; above, it is wide. Either way its top two bits are clear.
"""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import byte_swap
from obikmer_dask.kernels.bits.wide import WIDE, Word, bits_in, like
from obikmer_dask.kernels.bits.words import ZERO, low_bits
from obikmer_dask.kernels.jit import inline, kernel

BREAK = 4
"""The code of anything that ends a stretch of k-mers; bases are 0 to 3."""

GOLDEN = uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio: one multiplication by it spreads a word over its top bits."""

_NIBBLES = uint64(0x0F0F0F0F0F0F0F0F)


def word_type(k: int) -> np.dtype:
    """The type of arrays of k-mers and of records. It is what selects the kernels' machine code."""
    return np.dtype(uint64) if k < 32 else WIDE


@inline
def reverse_complement(kmer: Word, k: int) -> Word:
    """The k-mer of the other strand."""
    word, bits = byte_swap(~kmer), bits_in(kmer)
    nibbles = like(word, _NIBBLES) << (bits - 64) | _NIBBLES
    pairs = nibbles ^ nibbles << 2
    word = (word >> 4) & nibbles | (word & nibbles) << 4
    word = (word >> 2) & pairs | (word & pairs) << 2
    return word >> (bits - 2 * k)


@inline
def canonical(kmer: Word, k: int) -> Word:
    """The smaller of a k-mer and its reverse complement."""
    return min(kmer, reverse_complement(kmer, k))


@inline
def mix(word: uint64) -> uint64:
    """A strong one-to-one hash: the finaliser of SplitMix64, less its last shift."""
    word = (word ^ word >> 30) * uint64(0xBF58476D1CE4E5B9)
    return (word ^ word >> 27) * uint64(0x94D049BB133111EB)


@inline
def fold(word: Word, seed: int) -> uint64:
    """64 bits to hash: a narrow word itself. Wide words that clash do so for one seed only."""
    return uint64(word) ^ mix(uint64(word >> 32 >> 32)) * uint64(2 * seed + 1)


@kernel
def encode_kmers(codes: np.ndarray, k: int, kmers: np.ndarray) -> int:
    """Read k-mers that each take k codes and a break. Return the first bad one, or -1."""
    for i in range(len(kmers)):
        letters = codes[i * (k + 1) : i * (k + 1) + k]
        kmer, seen = like(kmers, 0), ZERO
        for j in range(k):
            kmer = kmer << 2 | uint64(letters[j])
            seen |= uint64(letters[j])
        if seen > low_bits(2):
            return i
        kmers[i] = kmer
    return -1
