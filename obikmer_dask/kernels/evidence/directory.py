"""A stored layer as kernels see it: the bytes of its files and the directory of its pieces.

A *piece* holds the k-mers of a range of cells and is indexed on its own. That keeps its tables in
cache while they are built, its pointers narrow, and the memory of a build bounded.

The directory is checksummed when a layer is opened. Whatever else is read from a file is clamped
before it is used as an index, so damage cannot lead a kernel outside the files.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import choose
from obikmer_dask.kernels.bits.wide import Word
from obikmer_dask.kernels.bits.words import signed
from obikmer_dask.kernels.evidence.ptrhash import MPHF
from obikmer_dask.kernels.jit import inline
from obikmer_dask.kernels.sequence.kmer import fold, mix

SPLIT_BITS = 16
"""The bits of a k-mer's own hash that share an oversized cell out among several pieces."""

PIECE = np.dtype(
    [
        ("key", "<i8"),  # the least cell << SPLIT_BITS | split that belongs here
        ("is_split", "<i8"),
        ("first_row", "<i8"),
        ("rows", "<i8"),
        ("paths", "<i8"),
        ("bases", "<i8"),  # this and the other sections are byte offsets
        ("starts", "<i8"),
        ("kmer_hash", MPHF),
        ("values", "<i8"),  # a pointer or a fingerprint for each slot of `kmer_hash`
        ("value_width", "<i8"),
        ("minimizer_hash", MPHF),
        ("anchors", "<i8"),
        ("anchor_width", "<i8"),
        ("anchor_count", "<i8"),
        ("more", "<i8"),
        ("shadowed", "<i8"),
        ("shadowed_count", "<i8"),
    ]
)


class LayerData(NamedTuple):
    """The directory, and the four files of a layer as bytes."""

    pieces: np.ndarray
    unitigs: np.ndarray
    starts: np.ndarray
    mphf: np.ndarray
    evidence: np.ndarray


@inline
def split_of(kmer: Word) -> int:
    """Where a canonical k-mer goes inside an oversized cell."""
    return signed(mix(fold(kmer, 0)) >> (64 - SPLIT_BITS))


@inline
def piece_of(pieces: np.ndarray, key: int) -> int:
    """The last piece whose key is at most `key`, or the first, by a search with no branch."""
    first, size = 0, len(pieces)
    while size > 1:
        half = size >> 1
        first = choose(pieces[uint64(first + half)]["key"] <= key, first + half, first)
        size -= half
    return first
