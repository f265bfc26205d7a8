"""Super-kmer records: up to 21 consecutive k-mers with one minimizer, in two words.

``HEAD`` is the first k-mer. ``TAIL`` holds, from the top, the 20 bases that may follow it, the
number of k-mers (5 bits), and a tag (19 bits): the cell on the way to a partition, the sample once
there. Some arrays of records have a third word, ``EXTRA``: a weight, or as follows.

A *located* record is what a look-up takes. All its k-mers hold one occurrence of the minimizer,
whose base is in the tag above the cell. ``EXTRA`` has the minimizer's hash above the record's
*origin*: 32 bits that come back with its hits.
"""

import numpy as np
from numpy import int64, uint64

from obikmer_dask.kernels.bits.intrinsics import leading_zeros
from obikmer_dask.kernels.bits.words import THREE, ZERO, first_span, low_bits, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import BREAK, reverse_complement

HEAD, TAIL, EXTRA = 0, 1, 2
MAX_KMERS = 21
TAG_BITS = 19
TAG = uint64((1 << TAG_BITS) - 1)


@inline
def length_of(tail: uint64) -> int:
    """The number of k-mers."""
    return signed(tail >> TAG_BITS) & 31


@inline
def tag_of(tail: uint64) -> int:
    """The cell or the sample."""
    return signed(tail & TAG)


@inline
def locate_minimizer(occurrences: uint64, length: int) -> tuple[int, int]:
    """The last of the occurrences in a first k-mer, and how many k-mers hold it."""
    base = 63 - leading_zeros(occurrences)
    return base, min(length, base + 1)


def origins(records: np.ndarray) -> np.ndarray:
    """The origins of located records, as a view."""
    return records.view(np.uint32)[:, 2 * EXTRA]


@inline
def make_tail(bases: uint64, length: int) -> uint64:
    """An untagged tail, from the bases that follow the head, at the top of a word."""
    return bases & ~(~ZERO >> (2 * length - 2)) | uint64(length) << TAG_BITS


@inline
def kmer_of(head: uint64, tail: uint64, index: int, k: int) -> uint64:
    """One of the k-mers, as written."""
    return (head << 2 * index | tail >> 1 >> (63 - 2 * index)) & low_bits(2 * k)


@inline
def excerpt(head: uint64, tail: uint64, start: int, length: int, k: int) -> tuple[uint64, uint64]:
    """The untagged record of `length` k-mers, from number `start` on."""
    return kmer_of(head, tail, start, k), make_tail(tail << 2 * start, length)


@inline
def flip(head: uint64, tail: uint64, k: int) -> tuple[uint64, uint64]:
    """The untagged record of the other strand."""
    length = length_of(tail)
    bases = reverse_complement(head, k) << 1 << (63 - 2 * (length - 1))
    return reverse_complement(kmer_of(head, tail, length - 1, k), k), make_tail(bases, length)


@inline
def mmer_of(head: uint64, tail: uint64, position: int, k: int, m: int) -> uint64:
    """The m-mer at a base position, as written."""
    index = max(position + m - k, 0)
    return kmer_of(head, tail, index, k) >> 2 * (k - m - position + index) & low_bits(2 * m)


def lengths(records: np.ndarray) -> np.ndarray:
    """The number of k-mers in each record."""
    return (records[:, TAIL] >> uint64(TAG_BITS)).view(int64) & 31


@kernel
def _expand(records: np.ndarray, k: int, kmers: np.ndarray) -> None:
    mask, top, count = low_bits(2 * k), 2 * k - 2, 0
    for i in range(len(records)):
        forward, tail = records[i, HEAD], records[i, TAIL]
        reverse = reverse_complement(forward, k)
        for _ in range(length_of(tail)):
            kmers[uint64(count)] = min(forward, reverse)
            count += 1
            forward = (forward << 2 | tail >> 62) & mask
            reverse = reverse >> 2 | (~tail >> 62) << top
            tail <<= 2


def canonical_kmers(records: np.ndarray, k: int) -> np.ndarray:
    """The canonical k-mers of records, in order."""
    kmers = np.empty(lengths(records).sum(), uint64)
    _expand(records, k, kmers)
    return kmers


@kernel
def _spell(records: np.ndarray, k: int, codes: np.ndarray) -> None:
    at = 0
    for i in range(len(records)):
        head, tail = records[i, HEAD], records[i, TAIL]
        letters, extra = codes[at:], length_of(tail) - 1
        for j in range(k):
            letters[j] = head >> 2 * (k - 1 - j) & THREE
        for j in range(extra):
            letters[k + j] = tail >> (62 - 2 * j) & THREE
        letters[k + extra] = BREAK
        at += k + extra + 1


def spell(records: np.ndarray, k: int) -> np.ndarray:
    """The base codes of records, each followed by a break."""
    codes = np.empty(lengths(records).sum() + k * len(records), np.uint8)
    _spell(records, k, codes)
    return codes


@kernel
def _select(records: np.ndarray, keep: np.ndarray, k: int, selected: np.ndarray) -> int:
    at = made = 0
    for i in range(len(records)):
        head, tail, mask = records[i, HEAD], records[i, TAIL], ZERO
        for j in range(length_of(tail)):
            mask |= uint64(keep[at + j]) << j
        at += length_of(tail)
        while mask:
            start, length = first_span(mask)
            mask &= ~low_bits(start + length)
            selected[made, HEAD], selected[made, TAIL] = excerpt(head, tail, start, length, k)
            selected[made, TAIL] |= tail & TAG
            made += 1
    return made


def select(records: np.ndarray, keep: np.ndarray, k: int) -> np.ndarray:
    """The parts of records whose k-mers are marked in `keep`, in order and with their tags."""
    selected = np.empty((np.count_nonzero(keep), 2), uint64)
    return selected[: _select(records, keep, k, selected)]
