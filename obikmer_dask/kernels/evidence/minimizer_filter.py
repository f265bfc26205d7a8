"""A Bloom filter of a layer's minimizers, which turns most super-kmers away with one load."""

import numpy as np
from numpy import uint32, uint64

from obikmer_dask.kernels.bits.words import ONE
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import mix

_KEYS_PER_WORD = 8  # about 3% of other minimizers then pass


@inline
def _marks(minimizer: uint32, words: int) -> tuple[uint64, uint64]:
    """A minimizer's word, and its four bits in it."""
    hashed = mix(uint64(minimizer))
    bits = ONE << (hashed >> 8 & 63) | ONE << (hashed >> 14 & 63)
    bits |= ONE << (hashed >> 20 & 63) | ONE << (hashed >> 26 & 63)
    return (hashed >> 32) * uint64(words) >> 32, bits


@inline
def may_hold(words: np.ndarray, minimizer: uint32) -> bool:
    """False only for a minimizer that was not put in."""
    word, bits = _marks(minimizer, len(words))
    return words[word] & bits == bits


@kernel
def _insert(minimizers: np.ndarray, words: np.ndarray) -> None:
    for minimizer in minimizers:
        word, bits = _marks(minimizer, len(words))
        words[word] |= bits


def build_filter(minimizers: np.ndarray) -> np.ndarray:
    """The words of the filter of some ``uint32`` minimizers, which may recur."""
    words = np.zeros(np.count_nonzero(np.diff(np.sort(minimizers))) // _KEYS_PER_WORD + 1, uint64)
    _insert(minimizers, words)
    return words
